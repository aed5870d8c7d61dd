import asyncio
from collections import Counter
from dataclasses import dataclass
from typing import Annotated

import msgspec
import typer

from perdure.cli import exits, inputs, options, output, progress, stores, wording
from perdure.engine.history import describe
from perdure.engine.system import SYSTEM
from perdure.errors import StoreError, UsageError
from perdure.journal import exchange
from perdure.journal.entries import Problem
from perdure.runtime import inspection
from perdure.workflows.kind import EXECUTION

_LARGEST_FILE = 16 * 1024**3


@dataclass(frozen=True)
class _Findings:
    subject: str
    entries: int
    problems: list[tuple[str | None, Problem]]
    """Each with its stream's key, which a file does not have."""


def verify(
    key: Annotated[
        str | None, typer.Argument(metavar="KEY", help="Check only this execution.")
    ] = None,
    file: Annotated[
        str | None,
        typer.Option(
            "--file",
            metavar="FILE",
            help="Check what `journal --json` printed, with no store. - reads standard input.",
        ),
    ] = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Check journals: their hash chains, stamps and invariants.

    By default it checks the whole store. It exits with 3 if it finds any problem.
    """
    if file is not None and key is not None:
        raise UsageError("Give either a KEY or --file, not both.")
    if file is not None:
        found = _check_file(file)
    else:
        found = asyncio.run(_check_store(store) if key is None else _check_execution(store, key))
    for stream, problem in found.problems:
        if as_json:
            output.emit({"key": stream, **msgspec.structs.asdict(problem)})
        else:
            aside = " (quarantined)" if problem.quarantined else ""
            words = wording.one_line(describe(problem))
            output.say((stream or found.subject, "bold"), f": {words}{aside}")
    scope = f"{wording.count(found.entries, 'entry', 'entries')} of {found.subject}"
    if found.problems:
        output.note(
            (f"Found {wording.count(len(found.problems), 'problem')}", "red"), f" in {scope}."
        )
        raise typer.Exit(exits.Code.BAD_STORE)
    (output.note if as_json else output.say)(("Verified", "green"), f" {scope}: no problems.")


def _check_file(path: str) -> _Findings:
    name = inputs.name_of(path)
    text = inputs.read_text(path, f"The journal from {name}", _LARGEST_FILE)
    entries, problems = exchange.verify_lines(text)
    return _Findings(name, entries, [(None, problem) for problem in problems])


async def _check_execution(location: str, key: str) -> _Findings:
    async with stores.reading(location) as store:
        history = await inspection.history_of(store, await inspection.find_execution(store, key))
    return _Findings(repr(key), len(history.entries), [(key, it) for it in history.problems])


async def _check_store(location: str) -> _Findings:
    kinds: Counter[str] = Counter()
    entries = 0
    problems: list[tuple[str | None, Problem]] = []
    try:
        async with stores.reading(location) as store:
            with progress.bar("Verifying entries", await store.count()) as advance:
                async for record in inspection.records(store):
                    history = await inspection.history_of(store, record)
                    kinds[record.identity.kind] += 1
                    entries += len(history.entries)
                    problems += [(record.identity.key, it) for it in history.problems]
                    advance(len(history.entries))
    except stores.NoStore as error:
        raise StoreError(str(error)) from None
    executions = wording.count(kinds[EXECUTION.name], "execution")
    others = wording.count(kinds[SYSTEM.name], "system stream")
    return _Findings(f"{executions} and {others}", entries, problems)
