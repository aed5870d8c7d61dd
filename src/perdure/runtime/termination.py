"""Ending an execution with no clean-up. It works with no worker, and with no code that fits."""

import asyncio

from perdure.engine.engine import Engine
from perdure.engine.history import describe
from perdure.engine.patience import persevere
from perdure.engine.tail import Tail
from perdure.errors import NotFound
from perdure.runtime import inspection
from perdure.store.operations import Departure, Reap, Write
from perdure.store.records import StreamRecord
from perdure.workflows import endings

_FIRST_PAUSE_S = 0.005
_LONGEST_PAUSE_S = 0.25


async def see_through(engine: Engine, key: str) -> None:
    """Wait until a key that has been sent a terminate has ended, and all that it started.

    An owner does the ending itself. Where there is none, this does.
    """
    keys = [key]
    for key in keys:
        pause = _FIRST_PAUSE_S
        while (record := await engine.find(key)) is not None and not record.closed:
            if record.owner is not None:
                await engine.submit(Reap(record.owner))  # which does nothing to a live one
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE_S)
            elif not await _end(engine, record):
                break
        if record is not None and record.closed:
            keys += await _dependants(engine, record)


async def _end(engine: Engine, record: StreamRecord) -> bool:
    """False if no terminate is waiting for it."""
    history = await inspection.history_of(engine.store, record)
    if history.damage is not None:
        raise inspection.damaged(record, describe(history.damage))
    inbox = await persevere(engine.store.inbox, record.identity.key, 1)
    if history.record != record or await engine.find(record.identity.key) != record:
        return True  # a worker has been at it meanwhile, so look again
    if not inbox.messages or not endings.is_terminate(message := inbox.messages[0]):
        return False
    engine.clock.observe(max(record.head.hlc, message.hlc))
    tail = Tail(inspection.KINDS[record.identity.kind], engine.clock, engine.sealer, record.head)
    ending, posts = endings.cut_short(tail, history.sound, message, engine.clock.now())
    start, chunks = tail.cut()
    write = Write(record.identity, record.row, None, record.epoch, start, chunks, tail.head)
    write.consumed, write.effects, write.departure = [message.id], posts, Departure(closed=True)
    if isinstance(await engine.submit(write), int):
        engine.watchers.notify(record.identity.key, ending)
    return True


async def _dependants(engine: Engine, record: StreamRecord) -> list[str]:
    try:
        history = await inspection.history_of(engine.store, record)
    except NotFound:
        return []
    return [] if history.damage is not None else endings.dependants(history.sound)
