"""Listing, replaying and discarding dead letters. None of it needs the link, or a worker."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import datetime

from perdure.bus import events, outboxes, translation
from perdure.bus.link import REMEMBER_S
from perdure.bus.patterns import Patterns
from perdure.clock import to_datetime
from perdure.engine.engine import Engine
from perdure.engine.patience import persevere
from perdure.errors import BadValue, NotFound
from perdure.journal import ids
from perdure.store import records
from perdure.store.operations import Exhume, Post, Publish
from perdure.workflows import letters
from perdure.workflows.letters import Letter, Stage


@dataclass(frozen=True)
class DeadLetter:
    id: str
    stage: Stage
    by: str
    """The link that could not receive or send it, or the workflow that it could not start."""
    topic: str
    event_id: str
    reason: str
    at: datetime
    headers: dict[str, str]
    body: bytes
    """As it came over the wire if it could not be received, and otherwise its payload."""


async def listed(engine: Engine) -> AsyncIterator[DeadLetter]:
    after = 0
    while page := await persevere(engine.store.dead_letters, after):
        for stored in page:
            yield _opened(engine, stored)
        after = page[-1].row


async def find(engine: Engine, letter_id: str) -> DeadLetter:
    return _opened(engine, await _stored(engine, letter_id))


async def replay(engine: Engine, letter_id: str) -> None:
    letter = letters.read(await _stored(engine, letter_id), engine.sealer)
    try:
        effect = await (_mail if letter.message else _event)(engine, letter)
    except BadValue as error:
        raise BadValue(f"The dead letter {letter_id} cannot be replayed. {error}") from None
    await engine.submit(Exhume(letter_id, [effect]))


async def discard(engine: Engine, letter_id: str) -> None:
    await _stored(engine, letter_id)  # what `Exhume` gives is wrong if its commit is sent again
    await engine.submit(Exhume(letter_id))


async def _mail(engine: Engine, letter: Letter) -> Post | Publish:
    if letter.stage == "send":
        patterns = (await outboxes.enrolled(engine)).get(letter.by, [])
        if not Patterns(patterns, "send").match(letter.topic):
            raise BadValue(f"The link {letter.by!r} no longer sends {letter.topic!r}.")
    return Post(letters.mail_in(letter, engine.sealer))


async def _event(engine: Engine, letter: Letter) -> Post | Publish:
    event = events.decode(events.Wire(letter.headers, letter.body))
    topic = letter.topic or translation.topic_of(event, Patterns(letter.receive, "receive"))
    remember_ms = letter.remember_ms or REMEMBER_S * 1000
    operation = translation.incoming(engine, letter.by, topic, event, remember_ms)
    if isinstance(operation, Post):  # as an effect, it would be refused in silence
        if (record := await engine.find(key := operation.message.to)) is None:
            raise translation.unknown_key(key)
        if record.closed:
            raise translation.finished_key(key)
    return operation


async def _stored(engine: Engine, letter_id: str) -> records.DeadLetter:
    found = await persevere(engine.store.dead_letters, 0, ids.check_name(letter_id, "An id"))
    if not found:
        raise NotFound(
            f"No dead letter has the id {letter_id!r}. `perdure dead-letters` lists them."
        )
    return found[0]


def _opened(engine: Engine, stored: records.DeadLetter) -> DeadLetter:
    it = letters.read(stored, engine.sealer)
    return DeadLetter(
        *(stored.id, it.stage, it.by, it.topic, it.event_id, it.reason),
        *(to_datetime(it.at), it.headers, it.body),
    )
