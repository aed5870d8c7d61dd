from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer

from perdure.cli import exits, options, output, setups, wording
from perdure.errors import InvalidProcess, UsageError

if TYPE_CHECKING:
    from perdure.processes.problems import Problem, Reading

_STYLES = {"error": "bold red", "warning": "yellow"}
_PYTHON = "This is Python, not BPMN or CACAO. To check workflows' code, use `perdure replay`."


def check(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="BPMN or CACAO files.")],
    process: options.Process = None,
    trust: options.Trust = None,
    svg: Annotated[
        bool, typer.Option("--svg", help="Print the diagram of one file, as SVG.")
    ] = False,
    store: Annotated[str, typer.Option("--store", hidden=True)] = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Check BPMN processes and CACAO playbooks, and run nothing.

    Each problem comes with its line, its element and its fix. It exits with 2 if there is an
    error. What a handler or another file could supply is only a warning.
    """
    from perdure.processes import diagram
    from perdure.processes.problems import Problem
    from perdure.processes.reading import main_process, problems_of, read_file

    if svg and (as_json or len(files) > 1):
        raise UsageError("--svg draws one file. Give no other, and leave out --json.")
    keys, tally = setups.trusted_keys(trust), Counter[str]()
    for target in files:
        file, chosen = setups.process_file(target) or (target, None)
        reading, main = read_file(file, keys), None
        if file.endswith(".py") and not reading.processes:
            reading.problems = [Problem("error", None, None, _PYTHON)]
        try:
            main = main_process(reading, chosen or process) if reading.processes else None
        except InvalidProcess as error:
            reading.problems.append(Problem("error", None, None, str(error)))
        problems = problems_of(reading, main)
        counts = Counter(it.severity for it in problems)
        tally.update([*counts.elements(), "unfit" if counts["error"] else "runnable"])
        if as_json:
            output.emit(_as_object(file, reading, problems))
        else:
            _print(file, reading, problems, beside_result=svg)
        if svg and reading.drawing is not None:
            output.document(diagram.svg(reading.drawing, main.id if main else "", diagram.Marks()))
    if len(files) > 1 and not as_json:
        output.say(
            (f"Checked {len(files):,} files", "red" if tally["unfit"] else "green"),
            f": {tally['runnable']:,} can run, {tally['unfit']:,} cannot; {_totals(tally)}.",
        )
    if tally["unfit"]:
        raise typer.Exit(exits.Code.BAD_USAGE)


def _as_object(file: str, reading: "Reading", problems: "list[Problem]") -> dict[str, object]:
    return {
        "file": file.encode(errors="replace").decode(),
        "runnable": all(it.severity != "error" for it in problems),
        "nodes": reading.nodes,
        "flows": reading.flows,
        "processes": [it.id for it in reading.processes],
        "problems": [
            {name: getattr(it, name) for name in ("severity", "element", "line", "message")}
            for it in problems
        ],
    }


def _print(file: str, reading: "Reading", problems: "list[Problem]", beside_result: bool) -> None:
    tell = output.note if beside_result else output.say
    for it in problems:
        place = f"{file}:{it.line}" if it.line else file
        words = wording.one_line(f"{it.element}: {it.message}" if it.element else it.message)
        tell((place, "bold"), ": ", (it.severity, _STYLES[it.severity]), f": {words}")
    errors = [it for it in problems if it.severity == "error"]
    verdict = ("cannot run", "red") if errors else ("can run", "green")
    flows = f", {wording.count(reading.flows, 'flow')}" if reading.flows else ""
    size = f" ({wording.count(reading.nodes, 'node')}{flows})"
    totals = _totals(Counter(it.severity for it in problems))
    walkable = errors and all(it.guessable for it in errors)
    hint = " `perdure run --dry-run` can walk it." if walkable else ""
    tell((file, "bold"), size if reading.nodes else "", " ", verdict, f": {totals}.{hint}")


def _totals(counts: Counter[str]) -> str:
    found = [wording.count(counts[it], it) for it in _STYLES if counts[it]]
    return ", ".join(found) or "no problems"
