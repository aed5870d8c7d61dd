"""Commits that run side by side, each on a connection of its own."""

import asyncio
import contextlib
import itertools
import random

import pytest
from msgspec.structs import replace

from perdure.store.operations import Departure, Refusal
from perdure.store.records import LATE_ARRIVALS
from tests.store.test_contract import Driver, creation, post
from tests.support.stores import opened, sql

pytestmark = pytest.mark.postgres

KEYS, ROUNDS = 4, 60


async def test_mail_is_not_stranded_while_its_streams_move_on(store):
    chance, numbers = random.Random(6), itertools.count()
    sent, read, keys = [], [], []

    async def send(sender):
        while keys:
            posts = [post(it, f"m{next(numbers)}") for it in chance.choices(keys, k=3)]
            posts = posts[: chance.choice([1, 3])]
            results = await sender.commit(posts)
            assert {*results} <= {None, Refusal.CLOSED}
            sent.extend(it.message.id for it in posts)

    async def move_on(db, key):
        write = await db.next_write(key)
        name = replace(write.identity, generation=write.identity.generation + 1)
        heir = replace(creation(key, wake_at=None), identity=name)
        departures = [None, Departure(), Departure(closed=True, successor=heir)]
        write.departure = chance.choice([*departures, Departure(closed=True)])
        if chance.random() < 0.5:
            write.consumed = await db.mail(key)
            read.extend(write.consumed)
        return write

    async with contextlib.AsyncExitStack() as stack:
        own, *others = [await stack.enter_async_context(opened(store)) for _ in range(4)]
        db = Driver(own)
        await db.join("a")
        await db.do(creation(LATE_ARRIVALS, wake_at=None, route="~system"))
        async with asyncio.TaskGroup() as group:
            for turn in range(ROUNDS):
                new = [f"k{turn}.{it}" for it in range(chance.choice([1, KEYS]))]
                await own.commit([creation(it, "a") for it in new])
                keys[:] = new
                for sender in others if turn == 0 else ():
                    group.create_task(send(sender))
                writes = await asyncio.gather(*(move_on(db, it) for it in new))
                assert {*map(type, await own.commit(writes))} == {int}
            keys.clear()

    unread = sql(store, "SELECT recipient, message_id FROM perdure_inbox")
    assert sorted([*read, *(id.split()[-1] for _, id in unread)]) == sorted(sent)
    due = sql(store, "SELECT key FROM perdure_streams WHERE wake_at IS NOT NULL AND NOT closed")
    assert {(key,) for key, _ in unread} - {*due} == set()
