import asyncio
import contextlib
import dataclasses
import linecache
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from typing import Annotated

import typer

from perdure.cli import exits, inputs, options, output, payloads, stores, wording
from perdure.cli.contents import AnyWorkflow
from perdure.cli.setups import Setup
from perdure.cli.targets import load_modules
from perdure.engine.history import History, describe
from perdure.errors import BadValue, CodecError, StoreError, UsageError
from perdure.journal import exchange
from perdure.journal.sealing import PayloadCodec
from perdure.runtime import inspection
from perdure.runtime.replay import Replayed, Replayer, replayer
from perdure.store.records import Selection
from perdure.workflows.kind import EXECUTION

_TALLIES = {
    "fits": ("fits", "fit"),
    "differs": ("differs", "differ"),
    "no-version": ("has lost its version", "have lost their version"),
    "unknown": ("has no workflow here", "have no workflow here"),
    "damaged": ("is damaged", "are damaged"),
}


def replay(
    modules: options.Modules,
    keys: Annotated[
        list[str] | None,
        typer.Option("--key", metavar="KEY", help="Check only this execution. May be repeated."),
    ] = None,
    files: Annotated[
        list[str] | None,
        typer.Option(
            "--file",
            metavar="FILE",
            help="Check only what `journal --json` printed. May be repeated. "
            "- reads standard input.",
        ),
    ] = None,
    finished: Annotated[
        bool, typer.Option("--finished", help="Check the store's finished executions too.")
    ] = False,
    handlers: options.Handlers = None,
    calls: options.Calls = None,
    on_failure: options.OnFailure = None,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Check new code against journals, before it is deployed.

    By default it checks every unfinished execution in the store. No step runs and nothing is
    written. It exits with 1 if the code does not fit one, or no longer has its version.
    """
    output.reserve_stdout()
    workflows = load_modules(modules, Setup(None, handlers, calls, on_failure)).workflows
    if not workflows:
        raise UsageError("These modules have only steps. Name the modules of the workflows.")
    check = _Check(store, as_json, named=bool(keys or files))
    asyncio.run(check.run(workflows, payloads.load_codec(codec), keys or [], files or [], finished))
    check.summarise(finished)
    if check.verdicts["damaged"]:
        raise typer.Exit(exits.Code.BAD_STORE)
    if check.verdicts.total() > check.verdicts["fits"]:
        raise typer.Exit(exits.Code.UNSUCCESSFUL)


class _Check:
    def __init__(self, location: str, as_json: bool, named: bool) -> None:
        self.verdicts: Counter[str] = Counter()
        self._skipped: Counter[str] = Counter()
        self._location = location
        self._as_json = as_json
        self._named = named

    async def run(
        self,
        workflows: Sequence[AnyWorkflow],
        codec: PayloadCodec | None,
        keys: list[str],
        files: list[str],
        finished: bool,
    ) -> None:
        subject = ""
        try:
            async with contextlib.AsyncExitStack() as stack:
                pinned = None  # the store has the earlier versions of a process's file
                if any(it.source for it in workflows):
                    with contextlib.suppress(stores.NoStore):
                        pinned = await stack.enter_async_context(stores.reading(self._location))
                checker = await stack.enter_async_context(replayer(workflows, codec, store=pinned))
                for path in dict.fromkeys(files):
                    subject = inputs.name_of(path)
                    self._report(await _exported(checker, path), subject)
                if keys or not files:
                    async for history in self._stored(keys, finished):
                        subject = repr(history.record.identity.key)
                        self._report(await checker.stored(history), None)
        except CodecError as error:
            why = f"Its payloads are sealed. {payloads.HOW_TO_OPEN}" if codec is None else error
            raise CodecError(f"Cannot replay {subject}. {why}") from None

    def summarise(self, finished: bool) -> None:
        tell = output.note if self._as_json else output.say
        if total := self.verdicts.total():
            tallies = (
                wording.count(self.verdicts[verdict], *words)
                for verdict, words in _TALLIES.items()
                if self.verdicts[verdict]
            )
            heading = f"Checked {wording.count(total, 'journal')}"
            style = "green" if total == self.verdicts["fits"] else "red"
            tell((heading, style), f": {', '.join(tallies)}.")
        else:
            which = "executions" if finished else "unfinished executions"
            store = stores.shown(self._location)
            tell(("Checked nothing", "yellow"), f": {store} has no {which} of this code.")
        if self._skipped:
            names = wording.names(self._skipped)
            tell(f"Skipped {self._skipped.total():,} whose code is not in these modules ({names}).")

    async def _stored(self, keys: list[str], finished: bool) -> AsyncIterator[History]:
        try:
            async with stores.reading(self._location) as store:
                for record in [
                    await inspection.find_execution(store, it) for it in dict.fromkeys(keys)
                ]:
                    if record.identity.kind != EXECUTION.name:
                        raise UsageError(
                            f"{record.identity.key!r} is a queued step. "
                            "Replay the execution that called it."
                        )
                    yield await inspection.history_of(store, record)
                if not keys:
                    selection = Selection(kind=EXECUTION.name, unfinished=not finished)
                    async for history in inspection.histories(store, selection):
                        yield history
        except stores.NoStore as error:
            raise StoreError(str(error)) from None

    def _report(self, found: Replayed, file: str | None) -> None:
        # What was asked for by name must be checked. The rest may be other workers', or history.
        no_concern = found.verdict == "unknown" or (
            found.verdict == "no-version" and found.finished
        )
        skipped = no_concern and not self._named
        if skipped:
            self._skipped[found.workflow] += 1
        else:
            self.verdicts[found.verdict] += 1
        path, _, number = (found.source or "").rpartition(":")
        line = linecache.getline(path, int(number)).strip() if number.isdecimal() else None
        if self._as_json:
            output.emit(
                dataclasses.asdict(found) | {"line": line, "file": file, "skipped": skipped}
            )
        elif not skipped and found.verdict != "fits":
            about = [found.workflow] if found.workflow else []
            about += [f"generation {found.generation}"] if found.generation else []
            about += [f"in {file}"] if file and found.key else []
            output.say((found.key or file or "", "bold"), f" ({', '.join(about)})" if about else "")
            output.say("  ", wording.one_line(found.message))
            if found.source is not None:
                output.say("  ", (found.source, "cyan"), f"\n    {line}" if line else "")
        output.flush()


async def _exported(checker: Replayer, path: str) -> Replayed:
    text = inputs.read_export(path, "journal")
    try:
        if not text.strip():
            raise BadValue("It is empty. Write it with `perdure journal KEY --json`.")
        if problems := exchange.verify_lines(text)[1]:
            why = f"Its journal is damaged ({describe(problems[0])})."
            return Replayed("", 0, "", False, "damaged", why)
        return await checker.exported(text)
    except BadValue as error:
        raise BadValue(f"Cannot replay {inputs.name_of(path)}. {error}") from None
