"""What an execution publishes for its clients: state, output, replies and heartbeats."""

from typing import TypeVar

import msgspec
from msgspec import Raw, Struct

from perdure.journal.sealing import Sealer
from perdure.store.operations import Keep
from perdure.store.records import Note, Topic

T = TypeVar("T")


class Emitted(Struct, omit_defaults=True):
    value: Raw
    step: str | None = None
    attempt: int | None = None


def keep(sealer: Sealer, key: str, topic: Topic, name: str, value: Raw | Struct) -> Keep:
    sealed = bytes(sealer.seal_value(Raw(msgspec.json.encode(value))))
    return Keep(Note(key, topic, name, sealed, position=None if topic == "output" else 0))


def read(sealer: Sealer, note: Note, form: type[T]) -> T:
    return msgspec.json.decode(sealer.open_value(Raw(note.value)), type=form)
