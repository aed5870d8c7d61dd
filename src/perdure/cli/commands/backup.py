import asyncio
from pathlib import Path
from typing import Annotated

import typer

from perdure.cli import options, output, stores, wording
from perdure.cli.commands.verify import Findings, check_store, exit_on_problems
from perdure.errors import StoreError, UsageError
from perdure.store.locations import is_postgres, is_url


def backup(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A path that does not exist yet.")],
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Copy the store while work goes on, and verify the copy.

    It is the store as it was at one instant. If the copy has problems, it is kept and the exit
    code is 3. For a store on PostgreSQL, use pg_dump.
    """
    asyncio.run(_copy(store, file))
    found = asyncio.run(check_store(file))
    if found.problems:
        output.note(f"{file} is written, but the store that it copies has problems.")
    exit_on_problems(found, as_json)
    _report("Backed up", found, file, as_json)


def restore(
    file: Annotated[str, typer.Argument(metavar="FILE", help="What `backup` wrote.")],
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Verify a backup, and make it the store.

    Move the old store away first. Steps that finished after the backup will run again, with the
    same idempotency keys.
    """
    if is_postgres(store):
        raise UsageError("A PostgreSQL store is restored with pg_restore, from what pg_dump wrote.")
    if not Path(file).is_file():
        raise UsageError(
            f"There is no file {stores.shown(file)}. Name one that `perdure backup` wrote."
        )
    found = asyncio.run(check_store(file))
    # A worker would run a stream with quarantined entries, so they do not spoil a backup.
    if not all(problem.quarantined for *_, problem in found.problems):
        output.note("Nothing was restored. To use this backup as it is, copy the file yourself.")
        exit_on_problems(found, as_json)
    asyncio.run(_copy(file, store))
    _report("Restored", found, store, as_json)


async def _copy(source: str, destination: str) -> None:
    if destination in ("", stores.MEMORY) or is_url(destination):
        raise UsageError(f"The copy must go to a file, not to {stores.shown(destination)!r}.")
    try:
        async with stores.reading(source) as store:
            await store.backup(Path(destination))
    except stores.NoStore as error:
        raise StoreError(str(error)) from None


def _report(verb: str, found: Findings, path: str, as_json: bool) -> None:
    size = Path(path).stat().st_size
    if as_json:
        output.emit({"file": path, "bytes": size, "entries": found.entries})
    else:
        output.say((verb, "green"), f" {found.scope} to {path} ({wording.count(size, 'byte')}).")
