"""What queues and schedules rely on from any store."""

import itertools

import pytest
from msgspec.structs import replace

from perdure.journal.events import Placement
from perdure.store.locations import is_postgres
from perdure.store.operations import (
    Claim,
    Declare,
    Departure,
    Join,
    Leave,
    Pause,
    Post,
    Refusal,
    Taken,
    Tick,
    Unschedule,
    Write,
)
from perdure.store.records import (
    READY,
    Chunk,
    Gate,
    Head,
    Identity,
    Message,
    QueueInfo,
    RateLimit,
)
from tests.store.measuring import meter
from tests.support.stores import opened

NOW = 1_000_000
ROUTE = "job@1"


def gate(queue="q", routes=(ROUTE,), **limits):
    return Gate(queue, routes, **limits)


def creation(key, route=ROUTE, queue="q", **placement):
    head, chunks = Head(1, 7, key.encode(), 5, "open"), [Chunk(0, b"entry-0")]
    write = Write(Identity(key, "test", route), None, None, 0, 0, chunks, head, created_at=NOW)
    return replace(write, placement=Placement(queue, **placement))


class Driver:
    def __init__(self, store):
        self.store = store

    async def do(self, operation):
        (result,) = await self.store.commit([operation])
        return result

    async def add(self, keys, **placement):
        """With `partition=True`, a key's first letter is its partition."""
        by_letter = placement.pop("partition", False)
        await self.store.commit(
            [creation(it, partition=it[0] * by_letter, **placement) for it in keys.split()]
        )

    async def survey(self, *gates, node="a", now=NOW):
        return await self.store.survey(node, [r for it in gates for r in it.routes], gates, now)

    async def claim(self, *gates, node="a", now=NOW, limit=100):
        """The keys that the node gains, sorted and joined by spaces."""
        before = await self.survey(node=node)
        routes = [route for it in gates for route in it.routes]
        count = await self.do(Claim(node, routes, now, limit, gates=gates))
        gained = [it for it in (await self.survey(node=node)).flagged if it not in before.flagged]
        assert count == len(gained)
        return " ".join(sorted(it.identity.key for it in gained))

    async def one_by_one(self, *gates):
        keys = []
        while key := await self.claim(*gates, limit=1):
            keys.append(key)
        return " ".join(keys)

    async def give_up(self, key, departure):
        (it,) = await self.store.find([key])
        write = Write(it.identity, it.row, it.owner, it.epoch, 1, [], it.head, departure=departure)
        assert await self.do(write) == it.row

    async def end(self, keys):
        for key in keys.split():
            await self.give_up(key, Departure(closed=True))

    async def restart(self, node):
        await self.store.commit([Leave(node), Join(node, 60_000, 1, [], [])])


@pytest.fixture
async def db(store):
    async with opened(store) as opened_store:
        await opened_store.commit([Join(node, 60_000, 1, [], []) for node in "ab"])
        yield Driver(opened_store)


async def test_the_lowest_priority_number_goes_first_and_then_the_oldest(db):
    await db.add("c a", priority=1)
    await db.add("z y")
    await db.add("m", priority=-5)
    assert await db.one_by_one(gate()) == "m z y c a"


async def test_concurrency_holds_over_all_nodes_and_only_an_end_frees_a_place(db):
    await db.add("1 2 3 4")
    two = gate(concurrency=2)
    assert await db.claim(two) == "1 2"
    await db.give_up("1", Departure(wake_at=NOW + 5))
    assert await db.claim(two, node="b") == ""
    assert (await db.survey(two, node="b")).next_wake == NOW + 5
    await db.end("2")
    assert (await db.survey(two, node="b")).next_wake == READY
    assert await db.claim(two, node="b") == "3"
    assert await db.store.queues() == [QueueInfo("q", delayed=0, waiting=1, running=2)]


async def test_worker_concurrency_also_bounds_what_a_node_takes_over(db):
    await db.add("1 2 3 4 5")
    each = gate(worker_concurrency=2)
    assert [await db.claim(each), await db.claim(each, node="b")] == ["1 2", "3 4"]
    await db.do(Leave("a"))
    assert (await db.survey(each, node="b")).next_wake is None
    assert await db.claim(each, node="b") == ""
    await db.end("3")
    assert await db.claim(each, node="b") == "1"


async def test_limits_by_partition_and_worker_hold_over_many_polls_and_a_restart(db):
    await db.add(" ".join(f"{key}{n:02}" for key in "xy" for n in range(50)), partition=True)
    limits = gate(partition_concurrency=2, worker_concurrency=3)
    for _ in range(2):
        assert [await db.claim(limits) for _ in range(20)] == ["x00 x01 y00"] + [""] * 19
        await db.restart("a")
    assert await db.claim(limits) == "x00 x01 y00"
    assert [await db.claim(limits, node="b") for _ in range(2)] == ["y01", ""]


async def test_partitions_take_turns_and_a_newcomer_joins_the_back(db):
    await db.add("x1 x2 x3 x4 y1 y2", partition=True)
    assert await db.claim(gate(), limit=3) == "x1 x2 y1"
    await db.add("z1 z2", partition=True)
    assert await db.one_by_one(gate()) == "y2 x3 z1 x4 z2"


async def test_priority_outranks_turns_but_not_a_full_partition(db):
    await db.add("x1 y1", partition=True)
    await db.add("z1 z2 z3", partition=True, priority=-1)
    assert await db.one_by_one(gate(partition_concurrency=2)) == "z1 z2 x1 y1"


async def test_the_routes_of_a_queue_share_its_order_its_turns_and_its_limits(db):
    for key, route in [("x1", "v2"), ("x2", "v1"), ("x3", "v2"), ("y1", "v1"), ("w1", "v3")]:
        await db.add(key, route=route, partition=True)
    assert await db.one_by_one(gate(routes=("v1", "v2"), concurrency=3)) == "x1 y1 x2"
    assert await db.claim(gate(routes=("v3",), concurrency=3), node="b") == ""
    await db.end("x1")
    assert await db.claim(gate(routes=("v3",), concurrency=3), node="b") == "w1"


async def test_a_rate_is_a_sliding_window_over_all_nodes(db):
    rated = gate(rate=RateLimit(3, 1000))
    await db.add("1")
    assert await db.claim(rated) == "1"
    await db.add("2 3 4 5 6 7")
    assert await db.claim(rated, node="b", now=NOW + 600) == "2 3"
    await db.end("1 2 3")
    assert (await db.survey(rated, now=NOW + 700)).next_wake == NOW + 1000
    found = [await db.claim(rated, now=NOW + it) for it in (999, 1000, 1599, 1600)]
    assert found == ["", "4", "", "5 6"]


async def test_a_partition_rate_holds_back_only_its_own_partition(db):
    rated = gate(partition_rate=RateLimit(1, 5000), rate=RateLimit(10, 100))
    await db.add("x1 x2", partition=True)
    assert await db.claim(rated) == "x1"
    await db.add("y1 y2", partition=True)
    assert await db.claim(rated, now=NOW + 2000) == "y1"
    assert (await db.survey(rated, now=NOW + 2000)).next_wake == NOW + 5000
    assert [await db.claim(rated, now=NOW + it) for it in (4999, 5000, 7000)] == ["", "x2", "y2"]


@pytest.mark.parametrize("queue", ["q", ""])
async def test_a_delayed_stream_waits_for_its_time_and_holds_up_no_other(db, queue):
    await db.add("late", queue=queue, not_before=NOW + 50)
    await db.add("soon", queue=queue, not_before=NOW + 10)
    assert (await db.survey(gate(queue))).next_wake == NOW + 10
    found = [await db.claim(gate(queue), now=NOW + it) for it in (9, 10, 49, 50)]
    assert found == ["", "soon", "", "late"]


async def test_a_dedupe_id_is_taken_in_its_own_queue_until_the_end(db):
    first = creation("1", dedupe="id")
    row = await db.do(first)
    assert await db.do(first) == row
    assert await db.do(creation("2", dedupe="id", partition="other")) == Taken("1")
    assert isinstance(await db.do(creation("3", "other@1", "other", dedupe="id")), int)
    assert await db.claim(gate()) == "1"
    assert await db.do(creation("2", dedupe="id")) == Taken("1")
    await db.end("1")
    assert isinstance(await db.do(creation("2", dedupe="id")), int)
    assert await db.do(creation("1", dedupe="new")) is Refusal.EXISTS


async def test_only_urgent_mail_takes_a_stream_out_of_a_full_queue(db):
    full = gate(concurrency=1, worker_concurrency=1)
    await db.add("1 2 3")
    assert await db.claim(full) == "1"
    await db.do(Post(Message("signal", "2", 7, b"0")))
    assert await db.claim(full) == ""
    await db.do(Post(Message("cancel", "2", 8, b"0", urgent=True)))
    assert await db.claim(full) == "2"
    assert [it.id for it in (await db.store.inbox("2", 9)).messages] == ["cancel", "signal"]
    assert await db.store.queues() == [QueueInfo("q", delayed=0, waiting=1, running=1)]


async def test_a_stream_taken_out_of_a_full_queue_stays_out_when_its_owner_leaves(db):
    full = gate(worker_concurrency=1)
    await db.add("1 2")
    assert await db.claim(full) == "1"
    await db.do(Post(Message("cancel", "2", 8, b"0", urgent=True)))
    assert await db.claim(full) == "2"
    await db.restart("a")
    assert await db.claim(full) == "1 2"


async def test_a_node_that_has_left_admits_nothing(db):
    await db.add("1")
    await db.do(Leave("a"))
    assert await db.claim(gate()) == ""


@pytest.mark.parametrize("partitions", [1, 7, 10**9], ids=["one", "some", "each its own"])
@pytest.mark.fresh
async def test_the_work_of_a_claim_does_not_grow_with_the_backlog(db, store, partitions):
    busy = gate(concurrency=1000, partition_concurrency=500, rate=RateLimit(1000, 1))
    quiet, gauge = gate("quiet", ("quiet@1",)), meter(db.store, store)
    rounds = itertools.count(1)

    async def fill(*span):
        await gauge.fill([creation(f"{n}", partition=f"{n % partitions}") for n in range(*span)])

    async def cost():
        now = NOW + 10 * next(rounds)
        await db.add(f"lone{now}", route="quiet@1", queue="quiet")
        async with gauge.counting():
            assert (await db.survey(quiet, busy)).next_wake == READY
            taken = await db.claim(quiet, busy, limit=11, now=now)
        assert taken.split()[10:] == [f"lone{now}"]
        await db.end(taken)
        return gauge.work

    await fill(0, 200)
    small = await cost()
    await fill(200, 10_000 if is_postgres(store) else 100_000)
    for plans in gauge.plans():
        assert 0 < await cost() < small * 1.5, plans


@pytest.mark.fresh
async def test_partitions_that_have_used_up_their_rate_are_not_walked_again(db, store):
    hourly, gauge = gate(partition_rate=RateLimit(1, 3_600_000)), meter(db.store, store)

    async def fill(*span):
        for name in ("first", "second"):
            await gauge.fill([creation(f"{name}{n}", partition=f"{n}") for n in range(*span)])
        while (await db.survey(hourly)).next_wake == READY:
            await db.end(await db.claim(hourly))

    async def cost():
        async with gauge.counting():
            assert (await db.survey(hourly)).next_wake == NOW + 3_600_000
        return gauge.work

    await fill(0, 50)
    small = await cost()
    await fill(50, 1000)
    for plans in gauge.plans():
        assert 0 < await cost() < small * 1.5 + gauge.slack, plans
    assert await db.claim(hourly, now=NOW + 3_599_999) == ""
    assert len((await db.claim(hourly, now=NOW + 3_600_000)).split()) == 100


async def schedule(db):
    (record,) = await db.store.schedules()
    return record


async def test_a_tick_starts_its_work_only_if_it_moves_the_cursor(db):
    await db.do(Declare("s", "hourly", b"spec", 100))
    tick = Tick("s", 100, 200, [creation("first")], "first")
    rival = Tick("s", 100, 300, [creation("rival")], "rival")
    assert await db.store.commit([tick, tick, rival]) == [True, False, False]
    assert [it.identity.key for it in await db.store.find(["first", "rival"])] == ["first"]
    assert ((await schedule(db)).cursor, (await schedule(db)).last_key) == (200, "first")


async def test_only_a_new_timing_moves_the_cursor_and_never_back(db):
    cursors = []
    for timing, now in [("hourly", 100), ("hourly", 200), ("daily", 300), ("weekly", 250)]:
        await db.do(Declare("s", timing, b"%d" % now, now))
        cursors.append((await schedule(db)).cursor)
    assert (cursors, (await schedule(db)).spec) == ([100, 100, 300, 300], b"250")


async def test_a_paused_or_removed_schedule_refuses_ticks(db):
    declare = Declare("s", "hourly", b"spec", 100)
    await db.store.commit([declare, Pause("s", True, 150), declare])
    assert not await db.do(Tick("s", 100, 200, [], None))
    await db.store.commit([Pause("s", False, 500), Pause("s", False, 900)])
    assert (await schedule(db)).cursor == 500
    gone = [Unschedule("s"), Tick("s", 500, 600, [], None), Pause("s", True, 0), Unschedule("s")]
    assert await db.store.commit(gone) == [True, False, False, False]
