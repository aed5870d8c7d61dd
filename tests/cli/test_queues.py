"""Queues, schedules and the options of a start."""

import json
import re

import pytest

STEPS = """
import perdure
ovens = perdure.Queue("ovens")
@perdure.step(queue=ovens)
def bake() -> str: return "bread"
"""
TICKING = """
import asyncio, perdure
@perdure.workflow(schedule=perdure.Cron("* * * * * *"))
async def tick() -> None: ...
@perdure.workflow
async def plain() -> None: ...
"""


def test_the_options_of_a_start_reach_the_journal_and_the_views(shell):
    terms = ["--priority", "-3", "--partition", "acme", "--dedupe", "x", "--label", "a=b=c"]
    shell("start", "plant:order", "--key", "k", *terms, "--delay", "2h", "--timeout", "90")
    assert "'k' is in the queue with the same id" in shell.refusal("start", "plant:order", *terms)
    shown = shell("show", "k").stdout
    assert "Status    queued" in shown
    assert "Labels    a=b=c" in shown
    assert "Queue     'orders', partition 'acme', priority -3, dedupe id 'x'" in shown
    assert "Timeout   1 min 30 s" in shown
    assert "Waiting   its start time, in " in shown
    assert re.search(r"order@1 \(queue 'orders'.*; not before ", shell("journal", "k").stdout)
    assert shell.object("queues") == {"name": "orders", "delayed": 1, "waiting": 0, "running": 0}


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["start", "plant:nap", "--priority", "1"], "priority needs a queue"),
        (["run", "plant:nap", "--timeout", "soon"], "--timeout takes a duration"),
        (["worker", "plant", "--queue", "press"], "'presses'? Their queues: orders, presses."),
        (["schedules", "pause"], "perdure schedules pause NAME"),
        (["schedules", "backfill", "leap"], "needs --since"),
    ],
)
def test_bad_options_are_refused_before_a_store_is_made(shell, words, complaint):
    assert complaint in shell.refusal(*words)
    assert not shell.store.exists()


def test_run_serves_queued_steps_and_every_view_tells_where_they_are(shell):
    terminal = shell.terminal()
    words = ("run", "plant:batch", "--key", "k", "--input", '{"numbers": [-2, 3]}')
    process = shell.spawn(*words, stderr=terminal.device)
    terminal.wait_for("2 in queue 'presses' (press)")
    shell.wait_for_entry("InvokeStarted", "k~0:1")
    shown = shell("show", "k").stdout
    assert "step press, attempt 1, runs from queue 'presses' (job k~0:1)" in shown
    assert "step press, attempt 1, waits in queue 'presses' (job k~1:1)" in shown
    assert shell("queues").stdout.split()[4:] == ["presses", "0", "1", "1"]
    shell.write("open", "")
    assert shell.finish(process).stdout == "[4,9]\n"
    assert "goes to queue 'presses' as job k~1:1" in shell("journal", "k").stdout
    assert "step press as a job of k" in shell("journal", "k~1:1").stdout
    assert shell.object("show", "k~1:1")["result"] == 9


def test_a_delayed_run_says_what_it_waits_for_and_resumes_without_its_options(shell):
    terminal = shell.terminal()
    process = shell.spawn("run", "plant:order", "--delay", "1h", stderr=terminal.device)
    terminal.wait_for("waiting for its start time, in ")
    shell.stop(process, code=143)
    terminal.wait_for("run plant:order --key order-")
    assert b"--delay" not in terminal.shown


def test_a_run_that_times_out_says_so(shell):
    done = shell("run", "plant:nap", "--timeout", "50ms", "--key", "k", "--json", code=1)
    assert json.loads(done.stdout)["cancel_cause"] == "timeout"
    assert "Execution 'k' timed out" in done.stderr


def test_workers_divide_the_queues_and_one_may_have_only_steps(shell):
    shell.write("steps.py", STEPS)
    shell.write(
        "shop.py",
        "import perdure, plant, steps\n"
        "@perdure.workflow\nasync def breakfast() -> str: return await steps.bake()",
    )
    _, serves = shell.worker("shop", "--queue", "orders")
    assert (serves["queues"], serves["steps"]) == (["orders"], [])
    assert {"greet@1", "greet@2", "breakfast@1"} <= set(serves["workflows"])
    shell("start", "shop:breakfast", "--key", "k")
    shell.wait_for_entry("ovens", "k")
    assert shell.object("queues")["waiting"] == 1
    _, serves = shell.worker("steps")
    assert (serves["workflows"], serves["steps"]) == ([], ["bake"])
    shell.wait_for_entry('"result":"bread"', "k")


def test_run_resumes_the_version_that_a_key_is_pinned_to(shell):
    shell("start", "plant:greet@1", "--key", "k")
    assert shell("run", "plant:greet@2", "--key", "k").stdout == '"hello"\n'


def test_run_declares_no_schedule_and_runs_a_scheduled_target_once(shell):
    shell.write("ticking.py", TICKING)
    shell("run", "ticking:plain")
    assert re.search(r"\+0[12]:00$", shell.object("run", "plant:leap")["result"])
    assert shell.sql("SELECT * FROM perdure_schedules") == []


def test_a_schedule_is_listed_paused_resumed_backfilled_and_removed(shell):
    worker, serves = shell.worker("plant")
    assert serves["schedules"] == ["leap"]
    assert re.search(
        r"^leap +1 +0 3 29 2 \* +Europe/Paris +\d{4}-", shell("schedules").stdout, re.M
    )
    assert shell("schedules", "pause", "leap").stdout == "Paused 'leap'.\n"
    assert shell.object("schedules").items() >= {"paused": True, "next_tick": None}.items()
    assert shell.object("schedules", "resume", "leap")["next_tick"].endswith("-02-29T02:00:00Z")
    backfill = ("schedules", "backfill", "leap", "--since", "2019-01-01", "--until", "2023-01-01")
    assert shell(*backfill).stdout == "leap@2020-02-29T02:00:00Z\n"
    assert "no tick without an execution" in shell.refusal(*backfill, code=0)
    shell.wait_for_entry('"result":"2020-02-29T03:00:00+01:00"', "leap@2020-02-29T02:00:00Z")
    shell.stop(worker)
    assert shell.object("schedules", "remove", "leap") == {"name": "leap", "removed": True}
    assert "No schedule is named 'leap'" in shell.refusal("schedules", "pause", "leap")


def test_skipping_time_follows_generations_in_memory_by_default(shell):
    outcome = shell.object("run", "plant:nap", "--skip-time", "--input", '{"again": 2}')
    assert (outcome["result"], outcome["generation"]) == (30, 2)
    assert not shell.store.exists()


def test_a_store_that_began_with_skipped_time_may_skip_more(shell):
    shell.environment["PERDURE_STORE"] = "perdure.db"
    for _ in range(2):
        assert shell("run", "plant:nap", "--skip-time").stdout == "30\n"
    assert len(shell.objects("list", "--label", "skip-time=true")) == 2


def test_time_is_not_skipped_in_a_store_with_real_work(used):
    before = used.sql("SELECT * FROM perdure_clock")
    refusal = used.refusal("run", "plant:nap", "--skip-time", "--store", "perdure.db")
    assert "Use --store :memory: or a new store" in refusal
    assert used.sql("SELECT * FROM perdure_clock") == before
