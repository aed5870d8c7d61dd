"""The arguments and options that several commands share."""

from typing import Annotated

from typer import Argument, Option

DEFAULT_STORE = "perdure.db"
STORE_VARIABLE = "PERDURE_STORE"
KEYS_VARIABLE = "PERDURE_KEYS"
DEFAULT_LEASE_S = 15.0

Store = Annotated[
    str,
    Option(
        "--store",
        envvar=STORE_VARIABLE,
        metavar="PATH|URL",
        help="A SQLite file, or a postgresql:// URL.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON, one object a line.")]
Key = Annotated[str, Argument(metavar="KEY", help="The execution's key.")]
Codec = Annotated[
    str | None,
    Option(
        "--codec",
        envvar="PERDURE_CODEC",
        metavar="MODULE:NAME",
        help=f"The payload codec. By default, encryption with the keys in {KEYS_VARIABLE}, if set.",
    ),
]
DryRun = Annotated[bool, Option("--dry-run", help="Say what would happen, and change nothing.")]
Modules = Annotated[
    list[str],
    Argument(metavar="MODULE...", help="Python files, modules' names, or BPMN and CACAO files."),
]
Payload = Annotated[
    str, Argument(metavar="JSON", help="The payload: JSON, @FILE, or @- for standard input.")
]

Target = Annotated[
    str,
    Argument(
        metavar="TARGET",
        help="file.py:name, module:name, or a BPMN or CACAO file. "
        "With only one workflow there, :name is optional.",
    ),
]
Input = Annotated[
    str | None,
    Option(
        "--input",
        metavar="JSON|@FILE",
        help="The arguments by name, or a process's variables, as a JSON object. "
        "@- reads standard input.",
    ),
]
NewKey = Annotated[
    str | None,
    Option(
        "--key",
        metavar="KEY",
        help="Names the execution: the same key is the same execution. By default one is made up.",
    ),
]
NewLabel = Annotated[
    list[str] | None,
    Option("--label", metavar="NAME=VALUE", help="A label to find it by. May be repeated."),
]
Priority = Annotated[
    int | None, Option("--priority", metavar="N", help="In its queue, lower numbers start first.")
]
Partition = Annotated[
    str | None,
    Option("--partition", metavar="NAME", help="Whose work it is. Partitions take turns."),
]
Dedupe = Annotated[
    str | None,
    Option("--dedupe", metavar="ID", help="Refuse it while its queue has work with this id."),
]
Delay = Annotated[
    str | None, Option("--delay", metavar="DURATION", help="Start no sooner, as in 90s or 2h.")
]
Timeout = Annotated[
    str | None,
    Option("--timeout", metavar="DURATION", help="Cancel it this long after its code first runs."),
]

Process = Annotated[
    str | None,
    Option("--process", metavar="ID", help="Which process of the file. FILE:ID does the same."),
]
Handlers = Annotated[
    str | None,
    Option(
        "--handlers",
        metavar="MODULE",
        help="Does a process's tasks: a dict called handlers, or functions named after them.",
    ),
]
Calls = Annotated[
    list[str] | None,
    Option("--calls", metavar="FILE", help="A file whose processes it calls. May be repeated."),
]
OnFailure = Annotated[
    str | None,
    Option(
        "--on-failure",
        metavar="hold|fail",
        help="Whether a failed task raises an incident, as by default, or ends the process.",
    ),
]
AllowHost = Annotated[
    list[str] | None,
    Option("--allow-host", metavar="HOST", help="A playbook may reach it. May be repeated."),
]
AllowCommand = Annotated[
    list[str] | None,
    Option(
        "--allow-command",
        metavar="TYPE",
        help="bash, sh, powershell or ssh: run these once they are approved. May be repeated.",
    ),
]
AllowSecret = Annotated[
    list[str] | None,
    Option(
        "--allow-secret",
        metavar="NAME",
        help="A playbook may read this environment variable. May be repeated.",
    ),
]
Trust = Annotated[
    list[str] | None,
    Option(
        "--trust",
        metavar="KEYFILE",
        help="Accept only playbooks that this public key has signed. May be repeated.",
    ),
]

Status = Annotated[
    list[str] | None,
    Option(
        "--status",
        metavar="STATUS",
        help="running, blocked, cancelling, completed, failed, cancelled, held or queued. "
        "Repeat it for any of several.",
    ),
]
Workflow = Annotated[str | None, Option("--workflow", metavar="NAME", help="Of this workflow.")]
Version = Annotated[
    str | None, Option("--version", metavar="VERSION", help="Of this version of that workflow.")
]
Since = Annotated[
    str | None,
    Option(
        "--since", metavar="TIME", help="Started then or later: an ISO time, or an age like 2h."
    ),
]
Until = Annotated[str | None, Option("--until", metavar="TIME", help="Started before then.")]
Label = Annotated[
    list[str] | None,
    Option("--label", metavar="NAME=VALUE", help="With this label. Repeat it for all of several."),
]

Lease = Annotated[
    float, Option("--lease", metavar="SECONDS", help="How long a frozen worker keeps its work.")
]
Drain = Annotated[
    float,
    Option("--drain", metavar="SECONDS", help="How long steps in flight get to end, on stopping."),
]
Limit = Annotated[
    list[str] | None,
    Option("--limit", metavar="NAME=VALUE", help="Set one of perdure.Limits. May be repeated."),
]
