"""Run every contestant in turn, several rounds over, and hold the medians against the targets."""

import argparse
import json
import re
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict

from rich.console import Console
from rich.table import Table

from tests.support.servers import Postgres

DATABASE = "the URL of a new database"
CONTESTANTS = {
    "machine": ["machine"],
    "perdure": ["on_perdure"],
    "DBOS": ["on_dbos"],
    "DBOS, WAL": ["on_dbos", "wal"],
    "processes": ["processes"],
    "SpiffWorkflow": ["on_spiff"],
    "workspaces": ["workspaces"],
    "perdure, PG": ["on_postgres", DATABASE],
    "DBOS, PG": ["on_dbos", DATABASE],
}
ONCE = {  # most of these take minutes
    "restart": ["restart"],
    "queues": ["queues"],
    "DBOS queue": ["dbos_queue"],
    "DBOS queue, WAL": ["dbos_queue", "wal"],
    "endless": ["endless"],
    "PG costs": ["postgres_costs", DATABASE],
}
WORKLOADS = {
    "chain": "chain of 1,000 steps, steps/s",
    "latency": "3-step workflow, median ms",
    "concurrent": "100 in flight x 10 steps, steps/s",
}
OTHERS = {
    ("machine", "commits"): "Bare SQLite commits a second",
    ("processes", "instances"): "BPMN instances a second",
    ("SpiffWorkflow", "instances"): "The same in SpiffWorkflow",
    ("workspaces", "envelopes"): "Acknowledged envelopes a second",
    ("workspaces", "between workflows"): "The same between agents that are workflows",
    ("workspaces", "1,000 ms"): "Recovering 1,000 workspaces, ms",
    ("workspaces", "10,000 ms"): "Recovering 10,000, ms",
    ("perdure, PG", "commit"): "A bare PostgreSQL commit, ms",
    ("perdure, PG", "signal"): "A signal to another worker, ms",
    ("perdure, PG", "step"): "The same, until its next step runs",
}
# What is compared, its figure, the figure that it is divided by, and the bound.
TARGETS = [
    ("chain against DBOS", ("perdure", "chain"), ("DBOS", "chain"), ">=", 5),
    ("latency against DBOS", ("perdure", "latency"), ("DBOS", "latency"), "<=", 0.25),
    ("100 in flight against DBOS", ("perdure", "concurrent"), ("DBOS", "concurrent"), ">=", 25),
    ("fan-out of 10,000 against 1,000", ("perdure", "fan_out"), None, "<=", 12),
    ("import perdure against asyncio", ("machine", "import"), None, "<=", 3),
    ("verifying against writing", ("perdure", "verified"), ("perdure", "written"), ">=", 1),
    ("restart time, full against empty", ("restart", "full ms"), ("restart", "empty ms"), "<=", 2),
    ("restart memory", ("restart", "full memory"), ("restart", "empty memory"), "<=", 1.5),
    ("slowest takeover, seconds", ("restart", "takeover"), None, "<=", 1),
    ("draining a queue against DBOS", ("queues", "drain"), ("DBOS queue", "drain"), ">=", 10),
    ("the same, DBOS in WAL mode", ("queues", "drain"), ("DBOS queue, WAL", "drain"), ">=", 10),
    ("one job, long backlog to short", ("queues", "long ms"), ("queues", "short ms"), "<=", 1.25),
    ("endless memory", ("endless", "late memory"), ("endless", "early memory"), "<=", 1.25),
    ("endless resume time", ("endless", "late ms"), ("endless", "early ms"), "<=", 1.25),
    ("BPMN against Spiff", ("processes", "instances"), ("SpiffWorkflow", "instances"), ">=", 5),
    ("multi-instance, 10,000 against 1,000", ("processes", "multi-instance"), None, "<=", 12),
    ("envelopes against steps", ("workspaces", "envelopes"), ("perdure", "concurrent"), ">=", 0.25),
    ("recovering 10x as many", ("workspaces", "10,000 ms"), ("workspaces", "1,000 ms"), "<=", 12),
    ("PG: chain", ("perdure, PG", "chain"), ("DBOS, PG", "chain"), ">=", 3),
    ("PG: latency", ("perdure, PG", "latency"), ("DBOS, PG", "latency"), "<=", 0.333),
    ("PG: 100 in flight", ("perdure, PG", "concurrent"), ("DBOS, PG", "concurrent"), ">=", 15),
    ("PG: signal, in bare commits", ("perdure, PG", "signal"), ("perdure, PG", "commit"), "<=", 10),
    ("PG: idle queries a second", ("perdure, PG", "idle"), None, "<=", 2),
]


def collect(options: argparse.Namespace, progress: Console) -> dict[tuple[str, str], list]:
    samples = defaultdict(list)
    with Postgres() as server:
        for number in range(1, options.rounds + 1):
            due = CONTESTANTS if options.quick or number < options.rounds else CONTESTANTS | ONCE
            for name in (it for it in due if re.search(options.only, it)):
                progress.print(f"round {number} of {options.rounds}: {name}")
                for figure, value in run(due[name], options.directory, server).items():
                    samples[name, figure].append(value)
    return samples


def run(contestant: list[str], parent: str, server: Postgres) -> dict[str, float]:
    module, *arguments = contestant
    if arguments == [DATABASE]:
        server.sql("DROP DATABASE IF EXISTS bench WITH (FORCE)")
        server.sql("CREATE DATABASE bench")
        arguments = [f"{server.url.rpartition('/')[0]}/bench"]
    with tempfile.TemporaryDirectory(prefix="perdure-bench-", dir=parent) as directory:
        command = [sys.executable, "-m", f"bench.contestants.{module}", directory, *arguments]
        return json.loads(subprocess.check_output(command).splitlines()[-1])


def spread(values: list[float]) -> str:
    def number(value: float) -> str:
        return f"{value:,.0f}" if value >= 100 else f"{value:.2f}"

    return f"{number(statistics.median(values))} ({number(min(values))}-{number(max(values))})"


def report(samples: dict[tuple[str, str], list], console: Console) -> bool:
    runtimes = [name for name in CONTESTANTS if (name, "chain") in samples]
    figures = Table("workload", *runtimes, title="median (lowest-highest)")
    for figure, label in WORKLOADS.items():
        figures.add_row(label, *(spread(samples[name, figure]) for name in runtimes))
    console.print(figures)
    for figure, label in OTHERS.items():
        if figure in samples:
            console.print(f"{label}: {spread(samples[figure])}")
    for name in ONCE:
        measured = [f"{what} {it[0]:,.2f}" for (who, what), it in samples.items() if who == name]
        if measured:
            console.print(f"{name}: {'; '.join(measured)}")

    targets, all_met = Table("ratio", "measured", "target", ""), True
    for label, figure, divisor, relation, bound in TARGETS:
        if figure not in samples or (divisor is not None and divisor not in samples):
            continue
        ratio = statistics.median(samples[figure])
        if divisor is not None:
            ratio /= statistics.median(samples[divisor])
        met = ratio >= bound if relation == ">=" else ratio <= bound
        all_met &= met
        targets.add_row(label, f"{ratio:.2f}", f"{relation} {bound}", "met" if met else "MISSED")
    console.print(targets)
    return all_met


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench", description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--directory", default=".", help="where the stores go; it should be on a real disk"
    )
    parser.add_argument("--quick", action="store_true", help="leave out what takes minutes")
    parser.add_argument("--only", default="", help="a pattern for contestants' names, such as PG")
    samples = collect(parser.parse_args(), Console(stderr=True))
    return 0 if report(samples, Console(width=150, highlight=False)) else 1


if __name__ == "__main__":
    sys.exit(main())
