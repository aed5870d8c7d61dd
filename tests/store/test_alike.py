"""The same random operations give the same results, and leave the same reads, on both stores."""

import itertools
import random

import msgspec
import pytest
from msgspec.structs import replace

from perdure.clock import first_stamp
from perdure.journal.events import Placement
from perdure.store import operations as op
from perdure.store.records import (
    INCIDENT,
    LATE_ARRIVALS,
    TAP,
    Chunk,
    DeadLetter,
    Gate,
    Head,
    Hold,
    Identity,
    Message,
    Note,
    Publication,
    RateLimit,
    Selection,
    Source,
    Subscription,
)
from tests.support.stores import opened

pytestmark = pytest.mark.postgres

SEEDS, COMMITS = 4, 250
NODES = ["a", "b", "c"]
KEYS = ["k", "k~1", "k~1.2", "K", "é\\'", "long" * 800, *(f"n{it}" for it in range(14))]
NAMES = ["x", "Y", "é"]
TOPICS = ["t", "u"]
QUEUES = {"plain@1": "", "plain@2": "", "job@1": "q", "job@2": "q", "rated@1": "r"}
GATES = [
    Gate("", ("plain@1", "plain@2")),
    Gate("q", ("job@1", "job@2"), concurrency=3, worker_concurrency=2, partition_concurrency=2),
    Gate("r", ("rated@1",), rate=RateLimit(3, 400), partition_rate=RateLimit(1, 150)),
]
SELECTIONS = [
    Selection(),
    Selection(current=True, unfinished=True, newest_first=True),
    Selection(statuses=("held", "queued")),
    Selection(name="job", labels=(("x", "Y"),)),
]
FOREVER_MS = 3_600_000


class Chance:
    """Makes operations such as workers and clients send. It names a stream by its identity."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.now = 1_000_000
        self.streams = []
        self.mail = {}
        self._numbers = itertools.count()

    def maybe(self, value, odds=0.3):
        return value if self.random.random() < odds else None

    def stamp(self):
        return first_stamp(self.now) + next(self._numbers)

    def unique(self):
        return f"u{next(self._numbers)}"

    def batch(self):
        """Like the committer's, it has at most one write for each stream."""
        self.now += self.pick([0, 1, 10, 60])
        self._writable = [it for it in self.streams if it.owner]
        self.random.shuffle(self._writable)
        makers = [self.append] * 8 + [self.create, self.post, self.claim, self.publish] * 2
        makers += [self.membership, self.upkeep, self.schedule, self.enrol]
        made = [self.pick(makers)() for _ in range(self.pick([1, 1, 2, 5]))]
        return made + (self.maybe(self.death(), 0.1) or [])

    def death(self):
        node = self.pick(NODES)
        lapse = op.Renew(node, -FOREVER_MS, self.stamp())
        return [lapse, op.Reap(node), op.Join(node, FOREVER_MS, self.stamp(), [], [])]

    def create(self, identity=None, owner=None):
        name = identity or Identity(self.pick(KEYS), "test", self.pick([*QUEUES]))
        head = Head(1, 5, self.unique().encode(), self.stamp(), "open")
        write = op.Write(name, None, owner, 1, 0, [Chunk(0, b"first")], head, created_at=self.now)
        write.labels = self.maybe({self.pick(NAMES): self.pick(NAMES)})
        if identity is not None:
            write.departure = None if owner else op.Departure()
        elif QUEUES[name.route] or self.maybe(True):
            write.placement = Placement(
                QUEUES[name.route],
                partition=self.pick(NAMES),
                priority=self.pick([0, 0, 1, -1]),
                not_before=self.now + self.pick([-1, 0, 100]),
                dedupe=self.maybe(self.pick(NAMES)),
            )
        elif self.maybe(True, 0.5):
            write.owner = self.pick(NODES)
        else:
            write.departure = op.Departure(wake_at=0)
        return write

    def append(self):
        if not self._writable:
            return self.claim()
        it = self._writable.pop()
        key, length = it.identity.key, it.head.length
        head = Head(length + 1, it.head.size + 2, self.unique().encode(), self.stamp(), "busy")
        epoch = it.epoch - bool(self.maybe(True, 0.1))
        write = op.Write(
            it.identity, it.row, it.owner, epoch, length, [Chunk(length, b"\0\xff")], head
        )
        if self.maybe(True, 0.7):
            write.consumed = self.maybe(self.mail.get(key, [])[: self.pick([0, 1, 9])], 0.5)
            write.effects = [self.effect(key) for _ in range(self.pick([0, 1, 3]))]
            write.departure = self.maybe(self.departure(it), 0.5)
            write.progressed = bool(self.maybe(True))
        return write

    def departure(self, it):
        following = replace(it.identity, generation=it.identity.generation + 1)
        hold = Hold(self.pick([INCIDENT, "mismatch"]), "why")
        wake_at = self.maybe(self.now + self.pick([0, 50]), 0.8)
        return self.pick(
            [
                op.Departure(wake_at),
                op.Departure(wake_at, hold),
                op.Departure(closed=True),
                op.Departure(closed=True, yields=True),
                op.Departure(closed=True, successor=self.create(following, it.owner)),
            ]
        )

    def effect(self, key):
        name, topic = self.pick(NAMES), self.pick(["state", "output"])
        given = [it.split() for it in self.mail.get(key, []) if " " in it] or [["none", name]]
        publication, taker = self.pick(given)
        return self.pick(
            [
                op.Keep(Note(key, topic, name, self.unique().encode(), self.pick([0, None]))),
                op.Subscribe(self.subscription(key, self.pick(["once", "each"]))),
                op.Subscribe(self.subscription(key, "once")),
                op.Subscribe(Subscription(key, name, TAP, "t", "each", since=self.now)),
                op.Unsubscribe(key, name, self.now),
                op.Accept(key, taker, publication),
                op.Publish(self.publish().publication),
                op.Post(self.post().message),
                op.Deposit(Source(name, name.encode())),
                self.create(),
            ]
        )

    def subscription(self, key, mode):
        return Subscription(
            *(key, self.pick(NAMES), self.pick(TOPICS), self.pick(["", "", "c"]), mode),
            broadcast=False if mode == "start" else self.pick([None, False, True]),
            conversation="" if mode == "start" else self.pick(["", "talk"]),
            since=self.now,
        )

    def post(self):
        id, to = self.maybe(self.pick(NAMES)) or self.unique(), self.pick(KEYS)
        urgent, final = self.pick([(False, False)] * 4 + [(True, False), (True, True)])
        message = Message(id, to, self.stamp(), id.encode(), urgent, final)
        opening = self.maybe(self.create(Identity(to, "test", "plain@1")), 0.1)
        return op.Post(message, once=self.pick([False, True]), opening=opening)

    def publish(self):
        id, broadcast = self.unique(), bool(self.maybe(True))
        publication = Publication(
            *(id, self.pick(TOPICS), self.pick(["", "c"]), self.stamp(), id.encode()),
            expires_at=0 if broadcast else self.now + self.pick([0, 50, 2000]),
            broadcast=broadcast,
            conversation=self.pick(["", "", "talk"]),
            not_to=self.maybe(self.pick(KEYS)) or "",
        )
        return op.Publish(publication, self.pick([id, *NAMES]), self.now + 200)

    def enrol(self):
        starts = [self.subscription("starter", "start") for _ in range(self.pick([0, 0, 1]))]
        return op.Enrol(self.create(Identity("starter", "test", "start")), starts, self.now)

    def claim(self):
        gates = self.random.sample(GATES, self.pick([1, 3, 3]))
        routes = [route for gate in gates for route in gate.routes]
        limit, suspect = self.pick([1, 2, 9]), bool(self.maybe(True, 0.1))
        return op.Claim(self.pick(NODES), routes, self.now, limit, suspect, gates)

    def membership(self):
        node = self.pick(NODES)
        join = op.Join(node, FOREVER_MS, self.stamp(), [*QUEUES], ["mismatch"], GATES)
        renew = op.Renew(node, self.pick([FOREVER_MS, -FOREVER_MS]), self.stamp())
        return self.pick([join, join, join, renew, renew, op.Reap(node), op.Leave(node)])

    def upkeep(self):
        it, name = self.pick(self.streams), self.pick(NAMES)
        ended = [it for it in self.streams if it.closed]
        if ended and self.maybe(True, 0.6):
            return op.Prune(self.pick(ended).row)
        return self.pick(
            [
                op.Release(self.pick([it for it in self.streams if it.hold] or [it]).identity.key),
                op.Reload(it.row, it.owner or "a"),
                op.Reindex(it.row, it.head.length, "mended", it.closed, labels={name: name}),
                op.Opening(it.identity.key),
                op.Bury(DeadLetter(name, self.unique().encode())),
                op.Exhume(name, [self.post()]),
            ]
        )

    def schedule(self):
        name, times = self.pick(NAMES[:2]), [100, 200]
        return self.pick(
            [
                op.Declare(name, self.pick(NAMES), self.unique().encode(), self.pick(times)),
                op.Tick(name, self.pick(times), 200, [self.create()], self.maybe(name)),
                op.Pause(name, bool(self.maybe(True)), self.pick(times)),
                op.Unschedule(name),
            ]
        )


class Side:
    """One of the stores. Each numbers its rows in its own way, so rows are given as identities."""

    def __init__(self, store):
        self.store = store
        self.rows = {}

    async def commit(self, operations):
        own = [
            replace(it, row=self.rows[it.row]) if getattr(it, "row", None) else it
            for it in operations
        ]
        results = await self.store.commit(own)
        return [
            "a row" if type(it) is op.Write and type(result) is int else result
            for it, result in zip(operations, results, strict=True)
        ]

    async def streams(self, selection=SELECTIONS[0]):
        found = await self.store.scan(selection, None, 1000)
        self.rows |= {it.identity: it.row for it in found}
        return _unnumbered(found)

    async def reads(self, now, keys):
        store = self.store
        found = {"floor": await store.floor(), "count": await store.count()}
        found |= {"queues": await store.queues(), "schedules": await store.schedules()}
        found["letters"] = [(it.id, it.body) for it in await store.dead_letters()]
        found["latest"] = {*_unnumbered(await store.find(KEYS))}
        for selection in SELECTIONS:
            found[selection] = await self.streams(selection)
        for node in NODES:
            survey = await store.survey(node, [*QUEUES], GATES, now)
            found["survey", node] = replace(
                survey, flagged=_unnumbered(survey.flagged), lapsed=sorted(survey.lapsed)
            )
        for topic, key in itertools.product(TOPICS, [None, "k"]):
            found["subscriptions", topic, key] = await store.subscriptions(topic, key=key)
        for name in NAMES:
            found["source", name] = await store.source(name)
        for key in keys:
            found["inbox", key] = await store.inbox(key, 1000)
            found["state", key] = await store.notes(key, "state", None, 0)
            found["output", key] = await store.notes(key, "output", NAMES[0], 0)
            for it in await store.find([key]):
                found["chunks", key] = (await store.page(it.row, -1)).chunks
        return found


def _unnumbered(records):
    return [replace(it, row=it.identity) for it in records]


@pytest.mark.parametrize("seed", range(SEEDS))
async def test_both_stores_answer_alike(store, tmp_path, seed):
    chance, answers = Chance(seed), set()
    async with opened(tmp_path / "twin.db") as sqlite, opened(store) as postgres:
        one, other = Side(sqlite), Side(postgres)
        batch = [op.Join(it, FOREVER_MS, 1, [], []) for it in NODES]
        batch.append(chance.create(Identity(LATE_ARRIVALS, "system", "late")))
        for number in range(COMMITS):
            said = f"commit {number}: {msgspec.json.encode(batch).decode()}"
            for _ in range(chance.pick([1, 1, 1, 2])):  # as after a lost answer
                results = await one.commit(batch)
                assert await other.commit(batch) == results, said
            answers |= {it for it in results if isinstance(it, op.Refusal)}
            answers |= {type(it) for it, result in zip(batch, results, strict=True) if result}
            chance.streams = await one.streams()
            assert await other.streams() == chance.streams, said
            for key in {it.identity.key for it in chance.streams if it.owner}:
                chance.mail[key] = [it.id for it in (await sqlite.inbox(key, 9)).messages]
            if number % 10 == 9:
                asked = (chance.now, [*KEYS, "starter", LATE_ARRIVALS])
                expected, found = await one.reads(*asked), await other.reads(*asked)
                for name in expected:
                    assert found[name] == expected[name], f"{name} after {said}"
            batch = chance.batch()
        assert await postgres.audit() == await sqlite.audit()
    assert answers >= {*op.Refusal, op.Claim, op.Publish, op.Reap}, "the operations had no effect"
