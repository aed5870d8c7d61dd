"""Writes that go to the database together have the effects that SQLite gives them one by one."""

import itertools

import pytest
from msgspec.structs import replace

from perdure.clock import first_stamp
from perdure.journal.events import Placement
from perdure.store import operations as op
from perdure.store.operations import Refusal
from perdure.store.postgres.plain import Plain
from perdure.store.records import LATE_ARRIVALS, TAP, Gate, Publication, Subscription
from tests.store.test_alike import FOREVER_MS, Side
from tests.store.test_contract import NOW, ROUTES, Driver, creation, post
from tests.support.stores import opened

pytestmark = pytest.mark.postgres

KEYS = ["x", "y", "z"]
ROW = "a row"


class Twins:
    def __init__(self, sqlite, postgres):
        self.sides = Side(sqlite), Side(postgres)
        self.db = Driver(postgres)
        self._stamps = itertools.count(first_stamp(NOW))

    async def do(self, *operations):
        expected, results = [await side.commit(operations) for side in self.sides]
        assert results == expected
        expected, found = [await it.reads(NOW, [*KEYS, "new", LATE_ARRIVALS]) for it in self.sides]
        assert found == expected
        return results

    async def plainly(self, *writes):
        assert not Plain(writes).rest
        return await self.do(*writes)

    async def append(self, key, **changes):
        write = await self.db.next_write(key, next(self._stamps), **changes)
        return replace(write, row=write.identity)

    async def close(self, key, saying=None, yields=False):
        effects = [self.publish(saying, broadcast=True)] if saying else []
        return await self.append(
            key, effects=effects, departure=op.Departure(closed=True, yields=yields)
        )

    async def subscribe(self, key, topic="t", correlation="", mode="each"):
        subscribe = op.Subscribe(Subscription(key, "s", topic, correlation, mode))
        await self.do(await self.append(key, effects=[subscribe]))

    def publish(self, topic, id="word", **more):
        return op.Publish(Publication(id, topic, "", next(self._stamps), b"1", **more))


@pytest.fixture
async def twins(store, tmp_path):
    async with opened(tmp_path / "twin.db") as sqlite, opened(store) as postgres:
        both = Twins(sqlite, postgres)
        late = creation(LATE_ARRIVALS, wake_at=None, route="~system")
        join = op.Join("a", FOREVER_MS, 1, ROUTES, [])
        await both.do(join, late, *(creation(key, "a") for key in KEYS))
        yield both


async def test_a_batch_that_is_sent_again_counts_once(twins):
    await twins.subscribe("z")
    batch = creation("new", "a"), await twins.append("x"), await twins.close("y", saying="t")
    for _ in range(2):
        assert await twins.plainly(*batch) == [ROW] * 3
    assert await twins.db.mail("z") == ["word s"]


@pytest.mark.parametrize("wrong", [{"epoch": 7}, {"owner": "b"}], ids=["epoch", "owner"])
@pytest.mark.parametrize("kind", ["append", "close"])
async def test_a_fenced_write_spoils_no_other(twins, kind, wrong):
    fenced = replace(await getattr(twins, kind)("y"), **wrong)
    assert await twins.plainly(fenced) == [Refusal.FENCED]
    batch = creation("new", "a"), await twins.append("x"), fenced, await twins.close("z")
    assert await twins.plainly(*batch) == [ROW, ROW, Refusal.FENCED, ROW]


async def test_a_refused_creation_spoils_no_other(twins):
    taken = replace(creation("y", "a"), epoch=2)
    assert await twins.plainly(taken, await twins.append("x")) == [Refusal.EXISTS, ROW]
    assert await twins.plainly(creation("new", "gone"), await twins.append("x")) == [
        Refusal.FENCED,
        ROW,
    ]


@pytest.mark.parametrize("order", [*itertools.permutations(KEYS)], ids="".join)
async def test_an_end_yields_to_urgent_mail(twins, order):
    await twins.do(post("y", "cancel", urgent=True))
    batch = [await twins.close(key, yields=True) for key in order]
    assert await twins.plainly(*batch) == [Refusal.FENCED if it == "y" else ROW for it in order]
    assert await twins.db.mail("y") == ["cancel"]


async def test_mail_that_an_end_leaves_is_late(twins):
    await twins.do(post("x", "signal"), post("y", "cancel", urgent=True))
    await twins.plainly(await twins.close("x", yields=True), await twins.close("y"))
    assert await twins.db.mail(LATE_ARRIVALS) == ["x\nsignal", "y\ncancel"]


@pytest.mark.parametrize("mode", ["once", "each"])
async def test_a_message_that_an_end_leaves_goes_to_the_next(twins, mode):
    for key in KEYS:
        await twins.subscribe(key, mode=mode)
    await twins.do(twins.publish("t", expires_at=2 * NOW))
    await twins.plainly(await twins.close("x"), await twins.close("y"))
    assert await twins.db.mail("z") == ["word s"]
    assert await twins.db.mail(LATE_ARRIVALS) == []


async def test_an_end_removes_a_subscription_that_has_been_served(twins):
    await twins.subscribe("x", mode="once")
    await twins.do(twins.publish("t", expires_at=2 * NOW))
    await twins.do(await twins.append("x", consumed=["word s"]))
    await twins.plainly(await twins.close("x"), await twins.append("y"))
    await twins.subscribe("z")
    assert await twins.db.mail("z") == ["word s"]


async def test_an_end_frees_its_place_in_a_queue(twins):
    claim = op.Claim("a", ROUTES, NOW, 9, gates=[Gate("q", (*ROUTES,), concurrency=1)])
    queued = [replace(creation(it), departure=None, placement=Placement("q")) for it in "vw"]
    assert await twins.do(*queued, claim, claim) == [ROW, ROW, 1, 0]
    await twins.plainly(await twins.close("v"), await twins.append("x"))
    assert await twins.do(claim) == [1]


@pytest.mark.parametrize("hearing", [("t", ""), (TAP, "t")], ids=["subscription", "tap"])
async def test_a_last_broadcast_is_heard(twins, hearing):
    await twins.subscribe("z", *hearing)
    await twins.plainly(await twins.close("x", saying="other"), await twins.close("y", saying="t"))
    assert await twins.db.mail("z") == ["word s"]


async def test_a_broadcast_does_not_sweep_away_a_cancel_in_the_same_batch(twins):
    await twins.subscribe("y")
    await twins.do(post("y", "cancel", urgent=True))
    batch = await twins.close("x", saying="t"), await twins.close("y", yields=True)
    assert await twins.plainly(*batch) == [ROW, Refusal.FENCED]
    assert await twins.db.mail("y") == ["cancel", "word s"]


async def test_other_operations_keep_their_places_among_plain_ones(twins):
    first = await twins.append("x")
    batch = [
        *(creation("new", "a"), await twins.close("z"), post("z", "late"), post("new", "early")),
        *(first, replace(first, epoch=9), post("y", "cancel", urgent=True)),
        *(await twins.close("y", yields=True), op.Renew("a", FOREVER_MS, 2)),
    ]
    assert len(Plain(batch).rest) == len(batch) - 3
    fenced = Refusal.FENCED
    assert await twins.do(*batch) == [ROW, ROW, Refusal.CLOSED, None, ROW, fenced, None, fenced, 1]
    assert await twins.do(op.Leave("a"), await twins.append("x")) == [None, fenced]
