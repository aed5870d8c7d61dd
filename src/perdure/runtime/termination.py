"""Ending an execution with no clean-up. It works with no worker, and with no code that fits."""

import asyncio
import contextlib
import logging
from typing import cast

from perdure.engine.engine import Engine
from perdure.engine.history import Kind
from perdure.engine.patience import persevere
from perdure.engine.tail import Tail
from perdure.errors import NotFound, StoreDamaged
from perdure.runtime import inspection
from perdure.store.operations import Departure, Reap, Write
from perdure.store.records import Message, StreamRecord
from perdure.workflows import endings

log = logging.getLogger("perdure")

_FIRST_PAUSE_S = 0.005
_LONGEST_PAUSE_S = 0.25


async def see_through(engine: Engine, key: str) -> None:
    """Wait until a key that has been sent a terminate has ended, and all that it started.

    An owner does the ending itself. Where there is none, this does.
    """
    keys = await _until_ended(engine, key)
    for dependant in keys:
        try:
            keys += await _until_ended(engine, dependant)
        except StoreDamaged as error:
            if engine.failure is not None:
                raise
            log.warning("%r was terminated, but not all that it started. %s", key, error)


async def _until_ended(engine: Engine, key: str) -> list[str]:
    """Gives the keys that the terminate was passed on to."""
    pause = _FIRST_PAUSE_S
    with contextlib.suppress(NotFound):  # it has ended and been pruned
        while (record := await engine.find(key)) is not None:
            if record.closed:
                history = await inspection.history_of(engine.store, record)
                return [] if history.damage is not None else endings.dependants(history.sound)
            mail = (await persevere(engine.store.inbox, key, 1)).messages
            if not mail or not endings.is_terminate(mail[0]):
                if await engine.find(key) == record:
                    break  # the key has been pruned, and is another execution's now
            elif record.owner is None:
                await _end(engine, record, mail[0])
            else:
                await engine.submit(Reap(record.owner))  # which does nothing to a live one
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE_S)
    return []


async def _end(engine: Engine, record: StreamRecord, message: Message) -> None:
    """It writes nothing if a worker has been at the stream since `record` was read."""
    history = await inspection.verified_history(engine.store, record)
    if history.record != record:
        return
    engine.clock.observe(max(record.head.hlc, message.hlc))
    tail = Tail(
        cast(Kind, inspection.kind_named(record.identity.kind)),
        engine.clock,
        engine.sealer,
        record.head,
    )
    ending, posts = endings.cut_short(tail, history.sound, message, engine.clock.now())
    start, chunks = tail.cut()
    write = Write(record.identity, record.row, None, record.epoch, start, chunks, tail.head)
    write.consumed, write.effects, write.departure = [message.id], posts, Departure(closed=True)
    if isinstance(await engine.submit(write), int):
        engine.watchers.notify(record.identity.key, ending)
