"""What an execution's inbox can hold."""

import msgspec
from msgspec import Raw, Struct

from perdure.journal.events import Outcome


class Signal(Struct, tag=True):
    name: str
    payload: Raw


class Cancel(Struct, tag=True):
    reason: str


class Result(Struct, tag=True):
    """A child's outcome, for its parent."""

    promise_id: str
    result: Outcome


Mail = Signal | Cancel | Result

encode = msgspec.json.Encoder().encode
decoder: "msgspec.json.Decoder[Mail]" = msgspec.json.Decoder(Mail)
