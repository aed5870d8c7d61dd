import secrets
from datetime import UTC, datetime
from typing import Annotated

import typer

from perdure.cli import options, output
from perdure.encryption import Encryption


def keygen(
    key_id: Annotated[
        str | None,
        typer.Option("--id", metavar="ID", help="Names the key. By default one is made up."),
    ] = None,
    store: Annotated[str, typer.Option("--store", hidden=True)] = "",  # every command takes it
    as_json: options.Json = False,
) -> None:
    """Make an encryption key, as id:key for PERDURE_KEYS.

    It is not stored anywhere. To rotate, put it first in PERDURE_KEYS, and keep the older keys
    after it with commas between.
    """
    name = f"{datetime.now(UTC):%Y%m%d}-{secrets.token_hex(2)}" if key_id is None else key_id
    key = Encryption.generate_key()
    Encryption({name: key})  # refuses a bad id, and names the package if that is missing
    if as_json:
        output.emit({"id": name, "key": key})
    else:
        output.say(f"{name}:{key}")
