"""Links as an operator sees them. The store knows those that send, by their outboxes."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

from perdure.bus import relay
from perdure.bus.link import Link
from perdure.bus.translation import RELAY
from perdure.engine.engine import Engine
from perdure.engine.patience import persevere
from perdure.errors import NotFound, UsageError
from perdure.store.operations import Departure, Write
from perdure.store.records import READY, TAP

_PAGE = 1000


@dataclass(frozen=True)
class LinkInfo:
    name: str
    send: tuple[str, ...]
    outbox: int
    """Events that wait in the store to be sent."""
    here: bool = False
    """This runtime has the link. The rest is only known then, and counts from when it opened."""
    receive: tuple[str, ...] = ()
    outage: str | None = None
    """Why it is down."""
    sent: int = 0
    received: int = 0
    duplicates: int = 0
    dead_letters: int = 0
    skew_ms: int | None = None
    """Of the last event that had a stamp."""
    skew_alerts: int = 0


async def enrolled(engine: Engine) -> dict[str, list[str]]:
    """What each link sends, by its name."""
    found: dict[str, list[str]] = {}
    for tap in await persevere(engine.store.subscriptions, TAP):
        found.setdefault(tap.key.removeprefix(RELAY), []).append(tap.name)
    return found


async def listed(engine: Engine, own: Mapping[str, Link]) -> list[LinkInfo]:
    sending, found = await enrolled(engine), []
    for name in sorted({*sending, *own}):
        stored = (
            name,
            tuple(sending.get(name, ())),
            await persevere(engine.store.unread, RELAY + name),
        )
        if (link := own.get(name)) is None:
            found.append(LinkInfo(*stored))
        else:
            found.append(LinkInfo(*stored, True, tuple(link.receive), **asdict(link.tally)))
    return found


async def remove(engine: Engine, name: str, own: Mapping[str, Link]) -> int:
    """Safe to repeat, if it was cut off."""
    key = f"{RELAY}{name}"
    record = await engine.find(key)
    waiting = await persevere(engine.store.unread, key)
    if record is None or not (waiting or name in await enrolled(engine)):
        raise NotFound(
            f"No link named {name!r} has an outbox. `perdure links` lists those that do."
        )
    if record.owner is not None or (name in own and own[name].send):
        raise _in_use(name)
    await engine.submit(relay.enrolment(engine, name, []))
    dropped = 0
    while page := (await persevere(engine.store.inbox, key, _PAGE)).messages:
        record = await engine.find(key)
        if record is None or record.owner is not None:
            raise _in_use(name)
        write = Write(record.identity, record.row, None, record.epoch, 0, [], record.head)
        write.consumed = [message.id for message in page]
        write.departure = Departure(READY)
        if isinstance(await engine.submit(write), int):
            dropped += len(page)
    return dropped


def _in_use(name: str) -> UsageError:
    return UsageError(
        f"A worker has the link {name!r}. Restart the workers without it, and then remove it."
    )
