"""Who gets a message. Each operation here is committed twice, as after a lost answer."""

import itertools

import pytest

from perdure.clock import first_stamp
from perdure.store.locations import is_postgres
from perdure.store.operations import (
    Accept,
    Departure,
    Enrol,
    Join,
    Publish,
    Refusal,
    Subscribe,
    Unsubscribe,
    Write,
)
from perdure.store.records import Chunk, Head, Identity, Publication, Subscription
from tests.store.measuring import meter
from tests.support.stores import opened, sql

NOW, TTL = 1_000_000, 60_000
MANY = 10_000


def creation(key, owner=None):
    head, chunks = Head(1, 7, key.encode(), 5, "open"), [Chunk(0, b"entry")]
    departure = None if owner else Departure()
    return Write(Identity(key, "test", "r"), None, owner, 1, 0, chunks, head, departure=departure)


class Board:
    """A message's id is its body, and its topic is `t`."""

    def __init__(self, store, path):
        self.store, self.path, self.now = store, path, NOW
        self._counter = itertools.count()

    async def do(self, *operations):
        first = await self.store.commit(operations)
        before = self.dump()
        again = await self.store.commit(operations)
        assert self.dump() == before
        assert again == first or isinstance(operations[0], Write)
        return first[-1]

    def sql(self, query):
        return sql(self.path, query)

    def dump(self):
        tables = ("subscriptions", "published", "receipts", "inbox", "streams")
        return [set(self.sql(f"SELECT * FROM perdure_{table}")) for table in tables]

    def publishing(self, id, correlation="", ttl=TTL, **more):
        stamp, expiry = first_stamp(self.now) + next(self._counter), ttl and self.now + ttl
        publication = Publication(id, "t", correlation, stamp, id.encode(), expiry, **more)
        return Publish(publication, id, self.now + 10 * TTL)

    def subscription(self, key, correlation="", name="s", **more):
        return Subscription(key, name, "t", correlation, since=self.now, **more)

    async def publish(self, *args, **more):
        return await self.do(self.publishing(*args, **more))

    async def subscribe(self, key, *args, **more):
        await self.do(creation(key), Subscribe(self.subscription(key, *args, **more)))

    async def unsubscribe(self, key, name="s"):
        await self.do(Unsubscribe(key, name, self.now))

    async def enrol(self, key, *names):
        starts = [self.subscription(key, name=it, mode="start", broadcast=False) for it in names]
        await self.do(Enrol(creation(key), starts, self.now))

    async def next_write(self, key, **more):
        (it,) = await self.store.find([key])
        head, chunks = Head(2, 9, b"next", first_stamp(self.now), "open"), [Chunk(1, b"next")]
        return Write(it.identity, it.row, it.owner, it.epoch, 1, chunks, head, **more)

    def mail(self):
        found, order = {}, "position" if is_postgres(self.path) else "id"
        for key, body in self.sql(f"SELECT recipient, body FROM perdure_inbox ORDER BY {order}"):
            found.setdefault(key, []).append(body.decode())
        return found

    def buffered(self):
        query = "SELECT publication FROM perdure_published WHERE key IS NULL ORDER BY hlc"
        return [id for (id,) in self.sql(query)]


@pytest.fixture
async def board(store):
    async with opened(store) as it:
        await it.commit([Join("node", 60_000, 1, [], [])])
        yield Board(it, store)
        assert await it.audit() == []


async def test_a_message_goes_by_correlation_then_to_anyone_then_to_every_start(board):
    await board.enrol("start-1", "v1")
    await board.enrol("start-2", "v1")
    for key, correlation in [("any", ""), ("other", "y"), ("old", "x"), ("new", "x")]:
        await board.subscribe(key, correlation)
    assert [await board.publish(id, "x") for id in "abcd"] == [1, 1, 1, 2]
    assert board.mail() == {
        "old": ["a"],
        "new": ["b"],
        "any": ["c"],
        "start-1": ["d"],
        "start-2": ["d"],
    }


async def test_waiting_messages_are_taken_oldest_first_by_whom_they_fit(board):
    for id, correlation in [("a", ""), ("b", "x"), ("c", "y"), ("d", "x"), ("e", "")]:
        assert await board.publish(id, correlation) == 0
    await board.subscribe("x", "x")
    await board.subscribe("any")
    await board.subscribe("signals", broadcast=True)
    await board.subscribe("all", mode="each")
    assert board.mail() == {"x": ["b"], "any": ["a"], "all": ["c", "d", "e"]}
    assert board.buffered() == []


@pytest.mark.parametrize(("late", "mail"), [(TTL - 1, {"k": ["a"]}), (TTL, {})])
async def test_a_message_waits_for_its_ttl_and_no_longer(board, late, mail):
    await board.publish("a")
    await board.publish("gone", ttl=0)
    board.now += late
    await board.subscribe("k", mode="each")
    assert (board.mail(), board.buffered()) == (mail, [])


async def test_a_broadcast_reaches_all_who_listen_now_except_its_sender(board):
    await board.subscribe("sender")
    await board.subscribe("both")
    await board.subscribe("signals", broadcast=True, mode="each")
    await board.subscribe("messages", broadcast=False)
    await board.subscribe("correlated", "x")
    assert await board.publish("a", ttl=0, broadcast=True, not_to="sender") == 2
    assert await board.publish("b", ttl=0, broadcast=True, not_to="sender") == 1
    await board.subscribe("late")
    assert board.mail() == {"both": ["a"], "signals": ["a", "b"]}


async def test_a_private_message_stays_in_its_conversation(board):
    await board.enrol("start", "v1")
    await board.subscribe("stranger", conversation="2")
    await board.subscribe("partner", conversation="1")
    assert [await board.publish(id, conversation="1") for id in "ab"] == [1, 0]
    await board.subscribe("late stranger", conversation="2")
    await board.subscribe("late partner", conversation="1")
    assert board.mail() == {"partner": ["a"], "late partner": ["b"]}


async def test_a_receipt_stops_a_repeat_until_it_expires(board):
    await board.subscribe("k", mode="each")
    assert [await board.publish("a"), await board.publish("a")] == [1, 1]
    assert board.sql("SELECT count(*) FROM perdure_published") == [(1,)]
    await board.do(Accept("k", "s", "a"), Unsubscribe("k", "s", board.now))
    board.now += 10 * TTL
    assert (await board.publish("a"), board.buffered()) == (0, ["a"])


async def test_what_was_not_accepted_goes_to_the_next_and_then_waits_in_its_place(board):
    await board.subscribe("first")
    await board.subscribe("second")
    await board.publish("a")
    await board.unsubscribe("first")
    await board.publish("b")
    assert board.mail() == {"second": ["a"]}
    await board.unsubscribe("second")
    assert (board.mail(), board.buffered()) == ({}, ["a", "b"])


async def test_what_was_accepted_is_not_offered_again(board):
    await board.subscribe("k")
    await board.publish("a")
    await board.do(Accept("k", "s", "a"), Unsubscribe("k", "s", board.now))
    assert board.dump()[:2] == [set(), set()]


@pytest.mark.parametrize("ttl", [0, TTL])
async def test_what_comes_back_expired_is_only_for_those_who_came_in_time(board, ttl):
    await board.subscribe("first")
    await board.subscribe("in time")
    await board.publish("a", ttl=ttl)
    board.now += TTL
    await board.subscribe("too late")
    await board.unsubscribe("first")
    assert board.mail() == {"in time": ["a"]}
    await board.unsubscribe("in time")
    assert (board.mail(), board.buffered()) == ({}, [])


async def test_a_stream_that_ends_passes_its_messages_to_others_and_not_to_itself(board):
    await board.subscribe("ending", name="one")
    await board.subscribe("ending", name="two")
    await board.subscribe("other")
    await board.publish("a")
    await board.do(await board.next_write("ending", departure=Departure(closed=True)))
    assert board.mail() == {"other": ["a"]}
    assert board.sql("SELECT key FROM perdure_subscriptions") == [("other",)]


async def test_a_write_publishes_once_and_not_at_all_if_it_is_fenced(board):
    await board.do(creation("k", "node"))
    write = await board.next_write("k", effects=[Publish(board.publishing("a").publication)])
    await board.do(write)
    write.epoch, write.effects = 0, [Publish(board.publishing("b").publication)]
    assert await board.do(write) is Refusal.FENCED
    assert board.buffered() == ["a"]


async def test_a_new_version_takes_over_what_waited_for_the_old_however_long(board):
    await board.do(creation("edited", "node"))
    await board.enrol("edited", "v1")
    await board.enrol("other", "v1")
    await board.publish("a")
    await board.do(Accept("other", "v1", "a"))
    await board.subscribe("catcher")
    begun = await board.next_write("edited", effects=[creation("instance")])
    board.now += 2 * TTL
    await board.enrol("edited", "v2")
    assert board.sql("SELECT key, name FROM perdure_published") == [("edited", "v2")]
    assert await board.do(begun) is Refusal.FENCED


async def test_a_start_that_vanishes_gives_its_messages_back(board):
    await board.enrol("edited", "v1")
    await board.publish("a")
    await board.enrol("edited")
    assert (board.mail(), board.buffered()) == ({}, ["a"])


async def test_later_publications_clear_away_what_has_expired(board):
    await board.do(*(board.publishing(f"old {n}") for n in range(40)))
    board.now += 10 * TTL
    await board.store.commit([board.publishing(id) for id in "abc"])
    assert board.buffered() == ["a", "b", "c"]
    assert board.sql("SELECT count(*) FROM perdure_receipts") == [(3,)]


async def test_a_key_lists_its_own_subscriptions_and_its_descendants(board):
    family = ["a", "a~1", "a~2.3~0"]
    for key in [*family, "ab", "a~1x", "a~"]:
        await board.subscribe(key)
    assert [it.key for it in await board.store.subscriptions("t", key="a")] == family


CROWDS = {
    "subscribers": lambda b, n: Subscribe(b.subscription("k", name=f"n{n}")),
    "correlated": lambda b, n: Subscribe(b.subscription("k", f"c{n}", f"n{n}")),
    "partners": lambda b, n: Subscribe(b.subscription("k", name=f"n{n}", conversation=f"c{n}")),
    "messages": lambda b, n: b.publishing(f"m{n}", ttl=9 * TTL),
    "correlated messages": lambda b, n: b.publishing(f"m{n}", f"c{n}", ttl=9 * TTL),
    "private messages": lambda b, n: b.publishing(f"m{n}", ttl=9 * TTL, conversation=f"c{n}"),
    "expired messages": lambda b, n: b.publishing(f"m{n}", ttl=1),
}


@pytest.mark.parametrize("crowd", CROWDS)
@pytest.mark.fresh
async def test_no_operation_walks_through_a_crowded_topic(board, store, crowd):
    gauge, numbers = meter(board.store, store), itertools.count()

    async def use():
        for correlation, talk in itertools.product(["", "new"], ["", "new"]):
            n, subscription = next(numbers), board.subscription("k", correlation, conversation=talk)
            operations = [
                Subscribe(subscription),
                board.publishing(f"a{n}", correlation, conversation=talk),
                Unsubscribe("k", "s", board.now),
                board.publishing(f"b{n}", correlation, conversation=talk),
                Accept("k", "n0", f"b{n}"),
            ]
            await board.store.commit(operations)

    await board.store.commit([creation("k")])
    await use()
    board.now += 10 * TTL
    await gauge.fill([CROWDS[crowd](board, n) for n in range(MANY)])
    board.now += TTL
    await board.store.commit([Subscribe(board.subscription("k", "first", "first"))])
    if is_postgres(store):
        await use()  # the first to pass a deleted row marks it, so that no other need look
    for plans in gauge.plans():
        async with gauge.counting():
            await use()
        assert 0 < gauge.work < (MANY / 5 if is_postgres(store) else 2 * MANY), plans
