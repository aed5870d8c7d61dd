"""The codec that a command is given, and payloads that it cannot open."""

import contextlib
import os
import sys
from typing import TypeVar

from msgspec import Raw, Struct

from perdure.cli import output, targets
from perdure.cli.options import KEYS_VARIABLE
from perdure.encryption import Encryption
from perdure.errors import CodecError
from perdure.journal.events import ExecutionStarted
from perdure.journal.failures import Failure
from perdure.journal.sealing import PayloadCodec, Sealer, is_sealed
from perdure.runtime import inspection
from perdure.store.port import Store
from perdure.store.records import StreamRecord

S = TypeVar("S", bound=Struct)

SEALED = "(sealed)"
HOW_TO_OPEN = f"Set {KEYS_VARIABLE}, or name the codec with --codec."


def load_codec(name: str | None) -> PayloadCodec | None:
    if name is None:
        return Encryption.from_env(KEYS_VARIABLE) if KEYS_VARIABLE in os.environ else None
    with contextlib.redirect_stdout(sys.stderr):
        return targets.load_codec(name)


async def require_codec(store: Store, record: StreamRecord, codec: PayloadCodec | None) -> None:
    """Refuse to go near a sealed execution without its codec.

    What was sent to it would be stored in the clear, and running it would only get it held.
    """
    first = await inspection.event_at(store, record, 0)
    if isinstance(first, ExecutionStarted) and is_sealed(first.input):
        if codec is None:
            raise CodecError(f"The payloads of {record.identity.key!r} are sealed. {HOW_TO_OPEN}")
        Sealer(codec).open_value(first.input)


def text_of(payload: Raw | Failure) -> str:
    if is_sealed(payload):
        return SEALED
    return bytes(payload).decode(errors="replace") if isinstance(payload, Raw) else str(payload)


class Opener:
    """For views, which show what they can open and say why the rest stays sealed."""

    def __init__(self, codec: PayloadCodec | None) -> None:
        self._sealer = Sealer(codec)
        self._why: str | None = None

    def __call__(self, holder: S) -> S:
        try:
            return self._sealer.open(holder)
        except CodecError as error:
            self._why = self._why or (HOW_TO_OPEN if self._sealer.codec is None else str(error))
            return holder

    def explain(self) -> None:
        if self._why is not None:
            output.note(("Some payloads are sealed. ", "yellow"), self._why)
