"""What a dead letter holds. All of it is sealed, since a reason may quote a payload."""

from hashlib import sha256
from typing import Literal

import msgspec
from msgspec import Raw, Struct

from perdure.errors import StoreDamaged
from perdure.journal import failures
from perdure.journal.sealing import Sealer
from perdure.store.operations import Bury
from perdure.store.records import DeadLetter, Message
from perdure.workflows import messages

Stage = Literal["receive", "start", "send"]

_LONGEST_REASON = 1000


class Letter(Struct, omit_defaults=True):
    stage: Stage
    by: str
    """The link that refused it, or the workflow that it could not start."""
    topic: str
    reason: str
    at: int
    event_id: str = ""
    body: bytes = b""
    """As it came over the wire, or else the payload."""
    headers: dict[str, str] = {}
    receive: list[str] = []
    remember_ms: int = 0
    """These two are the link's, which a replay may not have."""
    message: Message | None = None
    """If it was mail, what a replay posts again. Its body lacks the payload."""


def bury(name: str, letter: Letter, sealer: Sealer) -> Bury:
    """Letters with the same `name` replace each other, so a redelivery adds none."""
    letter.reason = failures.storable(letter.reason[:_LONGEST_REASON])
    letter_id = sha256(messages.encode([letter.stage, letter.by, name])).hexdigest()[:16]
    return Bury(DeadLetter(letter_id, bytes(sealer.seal_value(Raw(messages.encode(letter))))))


def bury_mail(
    stage: Stage, by: str, message: Message, reason: str, now: int, sealer: Sealer
) -> Bury:
    """For a publication in an inbox. Send it with the write that consumes the message."""
    mail = messages.read(message, sealer)
    assert isinstance(mail, messages.Published)
    event_id = mail.foreign.id if mail.foreign else mail.id
    letter = Letter(stage, by, mail.topic, reason, now, event_id, bytes(mail.payload))
    mail.payload = Raw(b"null")
    letter.message = msgspec.structs.replace(message, body=messages.encode(mail))
    return bury(mail.id, letter, sealer)


def read(stored: DeadLetter, sealer: Sealer) -> Letter:
    try:
        return msgspec.json.decode(sealer.open_value(Raw(stored.body)), type=Letter)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise StoreDamaged(f"The dead letter {stored.id} cannot be read ({error}).") from None


def mail_in(letter: Letter, sealer: Sealer) -> Message:
    assert letter.message is not None
    mail = msgspec.structs.replace(messages.read(letter.message), payload=Raw(letter.body))
    return msgspec.structs.replace(letter.message, body=messages.encode(sealer.seal(mail)))
