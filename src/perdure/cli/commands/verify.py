import asyncio
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated

import msgspec
import typer

from perdure.cli import exits, inputs, options, output, progress, stores, wording
from perdure.engine.history import describe
from perdure.engine.sources import Sources
from perdure.engine.system import SYSTEM
from perdure.errors import StoreError, UsageError
from perdure.journal import exchange, heads
from perdure.journal.entries import Problem
from perdure.journal.heads import NotedHead
from perdure.runtime import inspection, upkeep
from perdure.workflows.kind import EXECUTION, JOB


@dataclass
class Findings:
    subject: str
    entries: int
    problems: list[tuple[str | None, int | None, Problem]]
    """Each with its stream's key and generation, which a file does not have."""
    heads: list[NotedHead] = field(default_factory=list)

    @property
    def scope(self) -> str:
        return f"{wording.count(self.entries, 'entry', 'entries')} of {self.subject}"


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
    digest: Annotated[
        bool, typer.Option("--digest", help="Print a digest of all chain heads, to keep elsewhere.")
    ] = False,
    against: Annotated[
        str | None,
        typer.Option(
            "--against", metavar="FILE", help="Also check that nothing in this digest has changed."
        ),
    ] = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Check journals: their hash chains, stamps and invariants.

    By default it checks the whole store. It exits with 3 if it finds any problem.
    """
    if (key is not None) + (file is not None) + (digest or against is not None) > 1:
        raise UsageError("Give either a KEY or --file, not both. Digests cover the whole store.")
    noted = [] if against is None else heads.read(inputs.read_export(against, "digest"))
    if file is not None:
        found = _check_file(file)
    else:
        found = asyncio.run(check_store(store, noted) if key is None else _check_one(store, key))
    exit_on_problems(found, as_json, beside_result=digest)
    tell = output.note if as_json or digest else output.say
    if digest:
        for line in (*found.heads, heads.seal(found.heads)):
            output.emit(line)
    tell(("Verified", "green"), f" {found.scope}: no problems.")
    if against is not None:
        name = heads.seal(noted).digest
        tell(f"The store passes through every head of digest {name}, or records its pruning.")
    if digest:
        tell(f"Digest: {heads.seal(found.heads).digest}")


def exit_on_problems(found: Findings, as_json: bool, beside_result: bool = False) -> None:
    """List them and exit with 3, if there are any."""
    for stream, generation, problem in found.problems:
        if as_json:
            output.emit(
                {"key": stream, "generation": generation, **msgspec.structs.asdict(problem)}
            )
        else:
            aside = " (quarantined)" if problem.quarantined else ""
            words = wording.one_line(describe(problem))
            tell = output.note if beside_result else output.say
            which = f" (generation {generation})" if generation else ""
            tell((stream or found.subject, "bold"), f"{which}: {words}{aside}")
    if found.problems:
        count = wording.count(len(found.problems), "problem")
        output.note((f"Found {count}", "red"), f" in {found.scope}.")
        raise typer.Exit(exits.Code.BAD_STORE)


def _check_file(path: str) -> Findings:
    entries, problems = exchange.verify_lines(inputs.read_export(path, "journal"))
    return Findings(inputs.name_of(path), entries, [(None, None, it) for it in problems])


async def _check_one(location: str, key: str) -> Findings:
    """Each of its generations that has not been pruned."""
    found, checked = Findings(repr(key), 0, []), 0
    async with stores.reading(location) as store:
        record = await inspection.find_workspace(store, key)
        record = record or await inspection.find_execution(store, key)
        sources = Sources(store)
        while record is not None:
            history, generation = (
                await inspection.history_of(store, record),
                record.identity.generation,
            )
            checked, found.entries = checked + 1, found.entries + len(history.entries)
            problems = history.problems + await upkeep.check_source(sources, history)
            found.problems[:0] = [(key, generation, it) for it in problems]
            record = await store.generation(key, generation - 1)
    if checked > 1:
        found.subject = f"{wording.count(checked, 'generation')} of {key!r}"
    return found


async def check_store(location: str, noted: Sequence[NotedHead] = ()) -> Findings:
    kinds: Counter[str | None] = Counter()
    found, executions = Findings("", 0, []), set[str | None]()
    try:
        async with stores.reading(location) as store:
            with progress.bar("Verifying entries", await store.count()) as advance:
                async for verdict in upkeep.verify_store(store, noted):
                    kinds[verdict.kind] += 1
                    found.entries += verdict.entries
                    if verdict.kind == EXECUTION.name:
                        executions.add(verdict.key)
                    stream = (
                        verdict.key or stores.shown(location),
                        verdict.head.generation if verdict.head else None,
                    )
                    found.problems += [(*stream, problem) for problem in verdict.problems]
                    found.heads += [verdict.head] if verdict.head else []
                    advance(verdict.entries)
    except stores.NoStore as error:
        raise StoreError(str(error)) from None
    rarer = {"earlier generation": kinds[EXECUTION.name] - len(executions), "job": kinds[JOB.name]}
    rarer["workspace"] = kinds[inspection.WORKSPACE_KIND]
    counts = [wording.count(len(executions), "execution")]
    counts += [wording.count(number, noun) for noun, number in rarer.items() if number]
    found.subject = f"{', '.join(counts)} and {wording.count(kinds[SYSTEM.name], 'system stream')}"
    return found
