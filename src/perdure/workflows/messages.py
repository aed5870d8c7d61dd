"""What an execution's inbox can hold."""

import msgspec
from msgspec import Raw, Struct

from perdure.engine.node import Node
from perdure.errors import StoreDamaged
from perdure.journal.events import Outcome
from perdure.journal.sealing import Sealer
from perdure.journal.system import LateArrival
from perdure.store.records import Message


class Signal(Struct, tag=True, omit_defaults=True):
    name: str
    payload: Raw
    request: bool = False
    """The sender waits for a reply, under the message's id."""


class Cancel(Struct, tag=True, omit_defaults=True):
    reason: str
    terminate: bool = False
    quiet: bool = False
    """The parent sent it, and waits for no result."""


class Result(Struct, tag=True, omit_defaults=True):
    """The outcome of a child or of a job, for its parent."""

    promise_id: str
    result: Outcome
    attempt: int = 0
    """The last attempt that a job made."""
    retryable: bool = False
    refused: bool = False
    """It was never created, since its key or its `dedupe` id was taken."""


class Foreign(Struct, frozen=True):
    """What a publication was called as the CloudEvent that a link brought in."""

    id: str
    source: str
    type: str
    time: str


class Published(Struct, tag=True, omit_defaults=True):
    id: str
    payload: Raw
    sender: str = ""
    """The name of the workflow that published it."""
    conversation: str = ""
    """That execution's correlation id."""
    cause: str = ""
    """The id of the entry that published it."""
    foreign: Foreign | None = None
    # The rest is for links, and `topics.publishing` fills it in.
    topic: str = ""
    correlation: str = ""
    ttl_ms: int | None = None
    """A broadcast has none."""
    at: int = 0
    """The time of its publication, which its stamp may be ahead of."""

    def subscription_in(self, message_id: str) -> str:
        return message_id[len(self.id) + 1 :]


Mail = Signal | Cancel | Result | Published
RETRY = "~retry"
"""The signal that comes with the release of an incident, with the variables to set."""

encode = msgspec.json.Encoder().encode
decoder: "msgspec.json.Decoder[Mail]" = msgspec.json.Decoder(Mail)


def message(message_id: str, to: str, stamp: int, mail: Mail, sealer: Sealer) -> Message:
    body = encode(sealer.seal(mail))
    if isinstance(mail, Cancel):
        final = mail.terminate or mail.quiet  # only a job is cancelled quietly, and has no clean-up
        return Message(message_id, to, stamp, body, urgent=True, final=final)
    return Message(message_id, to, stamp, body)


def read(message: Message, sealer: Sealer | None = None) -> Mail:
    """Without a sealer, its payload is left as it is stored."""
    try:
        mail = decoder.decode(message.body)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise StoreDamaged(f"The message {message.id!r} cannot be read ({error}).") from None
    return mail if sealer is None else sealer.open(mail)


def record_late(node: Node, key: str, result: Result) -> None:
    """Keep an outcome that came when its execution no longer waited for it."""
    node.system.record(LateArrival(key, Raw(encode(node.engine.sealer.seal(result)))))
