"""The `perdure` program: its commands, and the way in."""

from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from perdure.cli import exits, output
from perdure.cli.commands import (
    ask,
    backup,
    cancel,
    check,
    dead_letters,
    fork,
    init,
    journal,
    keygen,
    links,
    listing,
    prune,
    publish,
    published,
    queues,
    reindex,
    release,
    replay,
    run,
    schedules,
    show,
    signal,
    start,
    tasks,
    verify,
    worker,
    workspaces,
)

_PANELS: dict[str, dict[str, Callable[..., None]]] = {
    "Run": {"run": run.run, "start": start.start, "worker": worker.worker, "check": check.check},
    "Talk to an execution": {
        "signal": signal.signal,
        "ask": ask.ask,
        "publish": publish.publish,
        "tasks": tasks.tasks,
        "state": published.state,
        "output": published.emitted,
    },
    "Look": {
        "list": listing.listing,
        "show": show.show,
        "journal": journal.journal,
        "queues": queues.queues,
        "workspaces": workspaces.workspaces,
    },
    "Operate": {
        "cancel": cancel.cancel,
        "terminate": cancel.terminate,
        "release": release.release,
        "fork": fork.fork,
        "schedules": schedules.schedules,
        "links": links.links,
        "dead-letters": dead_letters.dead_letters,
        "replay": replay.replay,
    },
    "Keep the store": {
        "init": init.init,
        "verify": verify.verify,
        "prune": prune.prune,
        "reindex": reindex.reindex,
        "backup": backup.backup,
        "restore": backup.restore,
        "keygen": keygen.keygen,
    },
}


class _Panelled(TyperGroup):
    """Typer groups commands only when it draws boxes."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for panel, names in _PANELS.items():
            with formatter.section(panel):
                formatter.write_dl(
                    [(it.ljust(width), self.commands[it].get_short_help_str(100)) for it in names]
                )


app = typer.Typer(
    cls=_Panelled,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # no boxes, and brackets in what people typed stay brackets
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 done; 1 the execution failed, was cancelled or is held; "
    "2 bad usage or input; 3 the store is damaged or unreachable.",
)
for _commands in _PANELS.values():
    for _name, _command in _commands.items():
        _has_payload = _command in (signal.signal, ask.ask, publish.publish)
        _parsing = signal.PARSING if _has_payload else None
        app.command(_name, context_settings=_parsing)(_command)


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
