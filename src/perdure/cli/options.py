"""The arguments and options that several commands share."""

from typing import Annotated

from typer import Argument, Option

DEFAULT_STORE = "perdure.db"
STORE_VARIABLE = "PERDURE_STORE"
DEFAULT_LEASE_S = 15.0

Store = Annotated[
    str, Option("--store", envvar=STORE_VARIABLE, metavar="PATH", help="The store's file.")
]
Json = Annotated[bool, Option("--json", help="Print JSON, one object a line.")]
Key = Annotated[str, Argument(metavar="KEY", help="The execution's key.")]

Target = Annotated[
    str,
    Argument(
        metavar="TARGET",
        help="file.py:name or module:name. With only one workflow there, :name is optional.",
    ),
]
Input = Annotated[
    str | None,
    Option(
        "--input",
        metavar="JSON|@FILE",
        help="The arguments by name, as a JSON object. @- reads standard input.",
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
