"""What the engine relies on from any store."""

import asyncio

import pytest
from msgspec.structs import replace

from perdure.store.operations import (
    Claim,
    Departure,
    Join,
    Leave,
    Post,
    Reap,
    Refusal,
    Release,
    Renew,
    Write,
)
from perdure.store.records import (
    LATE_ARRIVALS,
    ORPHANED,
    READY,
    SUSPECT,
    SUSPECT_AFTER,
    Chunk,
    Head,
    Hold,
    Identity,
    Message,
)
from tests.support.stores import opened

ROUTES = ["job@1"]
NOW = 1_000_000


class Driver:
    def __init__(self, store):
        self.store = store

    async def do(self, operation):
        (result,) = await self.store.commit([operation])
        return result

    async def join(self, node, lease_ms=60_000):
        await self.do(Join(node, lease_ms, 1, ROUTES, ["mismatch"]))

    async def lapse(self, node):
        await self.do(Renew(node, 0, 1))
        await asyncio.sleep(0.005)

    async def record(self, key):
        return next(iter(await self.store.find([key])), None)

    async def next_write(self, key, hlc=10, **changes):
        record = await self.record(key)
        length = record.head.length
        head = Head(length + 1, 0, b"hash-%d" % length, hlc, "open")
        chunks = [Chunk(length, b"entry-%d" % length)]
        write = Write(record.identity, record.row, record.owner, record.epoch, length, chunks, head)
        return replace(write, **changes)

    async def bodies(self, key):
        page = await self.store.page((await self.record(key)).row, -1)
        return [chunk.body for chunk in page.chunks]

    async def mail(self, key):
        return [message.id for message in (await self.store.inbox(key, 99)).messages]

    async def claim(self, node, limit=10, suspect=False):
        return await self.do(Claim(node, ROUTES, NOW, limit, suspect))


def creation(key, owner=None, wake_at=READY, route="job@1"):
    departure = None if owner else Departure(wake_at)
    head, chunks = Head(1, 7, b"first-" + key.encode(), 5, "open"), [Chunk(0, b"entry-0")]
    identity = Identity(key, "test", route)
    return Write(identity, None, owner, 1 if owner else 0, 0, chunks, head, departure=departure)


def post(key, message_id, urgent=False, hlc=7):
    return Post(Message(message_id, key, hlc, b'"\\u0000"', urgent))


@pytest.fixture
async def db(store):
    async with opened(store) as opened_store:
        driver = Driver(opened_store)
        await driver.join("a")
        await driver.join("b")
        await driver.do(creation(LATE_ARRIVALS, wake_at=None, route="~system"))
        await driver.do(creation("k", owner="a"))
        yield driver


async def test_appends_come_back_in_order(db):
    for _ in range(3):
        await db.do(await db.next_write("k"))
    assert await db.bodies("k") == [b"entry-0", b"entry-1", b"entry-2", b"entry-3"]
    row = (await db.record("k")).row
    assert await db.store.chunk(row, 2) == Chunk(2, b"entry-2")
    assert [chunk.sequence for chunk in (await db.store.page(row, 1)).chunks] == [2, 3]


async def test_a_large_stream_is_read_in_pages(db):
    for sequence in (1, 2, 3):
        await db.do(await db.next_write("k", chunks=[Chunk(sequence, bytes(700_000))]))
    row = (await db.record("k")).row
    first = await db.store.page(row, -1)
    last = await db.store.page(row, first.chunks[-1].sequence)
    assert (first.more, last.more) == (True, False)
    assert [chunk.sequence for chunk in first.chunks + last.chunks] == [0, 1, 2, 3]


async def test_a_key_is_created_once(db):
    assert await db.do(creation("k", owner="b")) is Refusal.EXISTS
    assert (await db.record("k")).owner == "a"


async def test_a_stranger_cannot_create_a_stream_as_its_own(db):
    assert await db.do(creation("other", owner="nobody")) is Refusal.FENCED
    assert await db.record("other") is None


@pytest.mark.guarantee("EI-1", "EI-5")
@pytest.mark.parametrize("stale", [{"epoch": 0}, {"owner": "b"}, {"start": 0}])
async def test_a_fenced_write_changes_nothing(db, stale):
    await db.do(post("k", "m"))
    effects = [creation("child"), post(LATE_ARRIVALS, "x")]
    write = await db.next_write(
        "k", consumed=["m"], effects=effects, departure=Departure(closed=True)
    )
    before = await db.record("k")
    assert await db.do(replace(write, **stale)) is Refusal.FENCED
    assert await db.record("k") == before
    assert await db.bodies("k") == [b"entry-0"]
    assert (await db.mail("k"), await db.mail(LATE_ARRIVALS)) == (["m"], [])
    assert await db.record("child") is None


async def test_one_refusal_does_not_spoil_its_batch(db):
    good = await db.next_write("k")
    results = await db.store.commit([replace(good, epoch=9), good, creation("other")])
    assert results[0] is Refusal.FENCED
    assert results[1:] == [good.row, (await db.record("other")).row]


@pytest.mark.parametrize("departure", [None, Departure(NOW), Departure(closed=True, yields=True)])
async def test_a_commit_sent_twice_lands_once(db, departure):
    batch = [
        creation("owned", owner="a"),
        creation("unowned"),
        post("unowned", "m"),
        await db.next_write("k", effects=[creation("child")], departure=departure),
    ]
    assert await db.store.commit(batch) == await db.store.commit(batch)
    assert await db.bodies("k") == [b"entry-0", b"entry-1"]
    assert await db.bodies("owned") == await db.bodies("child") == [b"entry-0"]
    assert await db.mail("unowned") == ["m"]


async def test_claims_take_what_is_due_and_served_in_order(db):
    await db.store.commit(
        [
            creation("due", wake_at=NOW),
            creation("ready"),
            creation("later", wake_at=NOW + 1),
            creation("asleep", wake_at=None),
            creation("foreign", route="other@1"),
        ]
    )
    for expected in (["ready"], ["due", "ready"]):
        assert await db.claim("b", limit=1) == 1
        survey = await db.store.survey("b", ROUTES)
        assert sorted(record.identity.key for record in survey.flagged) == expected
    assert await db.claim("b") == 0
    assert survey.next_wake == NOW + 1
    assert (await db.record("due")).epoch == 1


@pytest.mark.guarantee("EI-5")
async def test_of_two_nodes_that_saw_the_same_work_only_one_gets_it(db):
    await db.do(creation("free"))
    assert [(await db.store.survey(node, ROUTES)).next_wake for node in "ab"] == [READY, READY]
    assert (await db.claim("b"), await db.claim("a")) == (1, 0)
    assert (await db.store.survey("a", ROUTES)).flagged == []


async def test_mail_flags_its_stream_until_it_is_all_consumed(db):
    await db.store.commit([post("k", "m1"), post("k", "m2")])
    for message_id, flagged in (("m1", 1), ("m2", 0)):
        assert (await db.mail("k"))[0] == message_id
        await db.do(await db.next_write("k", consumed=[message_id]))
        assert len((await db.store.survey("a", ROUTES)).flagged) == flagged


async def test_mail_wakes_a_stream_even_if_it_comes_as_that_is_given_up(db):
    leaving = await db.next_write("k", departure=Departure(NOW + 99))
    await db.store.commit([post("k", "m"), leaving])
    assert await db.claim("b") == 1


async def test_mail_for_nobody_is_refused(db):
    assert await db.do(post("missing", "m")) is Refusal.UNKNOWN


async def test_mail_that_a_closed_stream_never_read_goes_to_the_late_arrivals(db):
    await db.do(post("k", "before"))
    await db.do(await db.next_write("k", departure=Departure(closed=True, yields=True)))
    assert await db.do(post("k", "after")) is Refusal.CLOSED
    assert (await db.mail("k"), await db.mail(LATE_ARRIVALS)) == ([], ["k\nbefore", "k\nafter"])
    assert (await db.record(LATE_ARRIVALS)).wake_at == READY


async def test_urgent_mail_overtakes_an_ending(db):
    await db.store.commit([post("k", "plain"), post("k", "urgent", urgent=True)])
    ending = await db.next_write("k", departure=Departure(closed=True, yields=True))
    assert await db.do(ending) is Refusal.FENCED
    record = await db.record("k")
    assert (record.closed, record.owner, record.wake_at) == (False, None, READY)
    assert await db.mail("k") == ["urgent", "plain"]


async def test_a_held_stream_keeps_its_mail_and_sleeps_until_released(db):
    hold = Hold("damaged", "why")
    await db.do(await db.next_write("k", departure=Departure(hold=hold)))
    await db.do(post("k", "m"))
    await db.join("c")
    assert await db.claim("c") == 0
    assert (await db.record("k")).hold == hold
    assert (await db.do(Release("k")), await db.do(Release("k"))) == (True, False)
    assert await db.claim("c") == 1
    assert await db.mail("k") == ["m"]


async def test_a_joining_node_takes_over_the_holds_that_it_may_cure(db):
    await db.do(await db.next_write("k", departure=Departure(hold=Hold("mismatch", "why"))))
    await db.join("c")
    (record,) = (await db.store.survey("c", ROUTES)).flagged
    assert (record.identity.key, record.hold, record.epoch) == ("k", None, 2)


@pytest.mark.guarantee("EI-5", "EI-6")
async def test_a_node_is_replaced_only_after_its_lease(db):
    stale = await db.next_write("k", hlc=500)
    assert await db.do(Reap("a")) is None
    await db.lapse("a")
    assert (await db.store.survey("b", ROUTES)).lapsed == ["a"]
    assert await db.do(Reap("a")) is not None
    record = await db.record("k")
    assert (record.owner, record.epoch, record.wake_at, record.crashes) == (None, 2, ORPHANED, 1)
    assert await db.do(stale) is Refusal.FENCED
    assert await db.do(Renew("a", 60_000, 1)) is False
    assert await db.claim("a") == 0


async def test_a_lapsed_lease_can_be_renewed_until_someone_acts_on_it(db):
    await db.lapse("a")
    assert await db.do(Renew("a", 60_000, 1)) is True
    assert await db.do(Reap("a")) is None


async def test_leaving_frees_streams_without_blame(db):
    await db.do(Leave("a"))
    assert await db.claim("b") == 1
    assert (await db.record("k")).crashes == 0


async def test_a_stream_whose_owners_keep_dying_is_claimed_alone(db):
    await db.do(creation("other", owner="a"))
    for _ in range(SUSPECT_AFTER):
        await db.claim("a")
        await db.lapse("a")
        await db.do(Reap("a"))
        await db.join("a")
    assert (await db.record("k")).wake_at == SUSPECT
    assert (await db.store.survey("a", ROUTES)).suspects
    assert (await db.claim("a"), await db.claim("a", suspect=True)) == (0, 1)
    await db.do(await db.next_write("k", progressed=True))
    assert (await db.record("k")).crashes == 0


async def test_many_suspects_come_back_by_halves_and_the_last_alone(db):
    for number in range(15):
        await db.do(creation(f"other{number}", owner="a"))
    for _ in range(SUSPECT_AFTER):
        await db.claim("a", limit=100)
        await db.lapse("a")
        await db.do(Reap("a"))
        await db.join("a")
    assert [await db.claim("a", limit=100, suspect=True) for _ in range(6)] == [8, 4, 2, 1, 1, 0]


@pytest.mark.guarantee("CLK-7", "REC-7")
async def test_the_floor_is_the_highest_stamp_wherever_that_is(db):
    await db.do(await db.next_write("k", hlc=100))
    assert await db.store.floor() == 100
    await db.do(Leave("a"))
    assert await db.store.floor() == 100
    await db.do(post("k", "m", hlc=200))
    assert await db.store.floor() == 200
    await db.claim("b")
    await db.do(await db.next_write("k", hlc=300, departure=Departure(closed=True)))
    assert await db.store.floor() == 300


async def test_another_connections_commit_gives_a_hint(db, store):
    await db.store.changed()
    hint = asyncio.create_task(db.store.changed())
    async with opened(store) as other:
        await other.commit([post("k", "m")])
    await asyncio.wait_for(hint, 10)
    assert await db.mail("k") == ["m"]


async def test_an_incident_does_not_hold_a_stream_whose_cancel_is_unread(db):
    await db.join("a")
    await db.do(creation("k", "a"))
    await db.do(Post(Message("cancel", "k", 9, b"", urgent=True)))
    await db.do(await db.next_write("k", departure=Departure(hold=Hold("incident", "it failed"))))
    record = await db.record("k")
    assert (record.hold, record.owner, record.wake_at) == (None, None, READY)
