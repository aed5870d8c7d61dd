"""The `perdure` program: its commands, and the way in."""

from typing import Annotated

import typer

from perdure.cli import exits, output
from perdure.cli.commands import (
    backup,
    cancel,
    journal,
    listing,
    reindex,
    release,
    run,
    show,
    signal,
    start,
    verify,
    worker,
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # no boxes, and brackets in what people typed stay brackets
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 done; 1 the execution failed, was cancelled or is held; "
    "2 bad usage or input; 3 the store is damaged or unreachable.",
)
app.command()(run.run)
app.command()(worker.worker)
app.command()(start.start)
app.command(context_settings=signal.PARSING)(signal.signal)
app.command()(cancel.cancel)
app.command()(release.release)
app.command("list")(listing.listing)
app.command()(show.show)
app.command()(journal.journal)
app.command()(verify.verify)
app.command()(reindex.reindex)
app.command()(backup.backup)
app.command()(backup.restore)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version  # slow to import, and rarely needed

        output.say(f"perdure {version('perdure')}")
        raise typer.Exit


@app.callback()
def _perdure(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Durable execution for Python: the machine dies, the work carries on."""


def main() -> None:
    with exits.explained(), output.opened():
        app(prog_name="perdure")
