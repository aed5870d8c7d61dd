"""What must hold whatever the faults. It looks at the store directly, not through any node."""

import json
from collections import Counter

from perdure.clock import parse_time
from perdure.journal import events, ids
from perdure.journal.entries import HASH_LENGTH
from perdure.journal.system import LateArrival
from perdure.runtime import inspection
from perdure.store.operations import Refusal, Write
from perdure.workflows.kind import EXECUTION, JOB
from perdure.workspaces.kind import WORKSPACE
from perdure.workspaces.mail import SIGNAL_NAME
from tests.simulation import trails, workloads


class Checker:
    def __init__(self, connection):
        self.violations = []
        self.signals = {}
        """Whether each signal's payload was acknowledged, refused (False), or is unknown (None)."""
        self.published = set()
        """The payloads of the publications that a client had acknowledged."""
        self.cancels = set()
        """The keys whose cancellation was accepted."""
        self.outcomes = {}
        """The statuses that callers were told, by key."""
        self.calls = {}
        """Whether the agent's call with each content was acknowledged, or is unknown (None)."""
        self.taken = []
        """The ids of the envelopes that plain agents were given."""
        self._sql = connection.execute
        self._begun = set()

    def require(self, condition, violation):
        if not condition:
            self.violations.append(violation)

    # While it runs

    def authorities(self, operations):
        """Who holds each stream that a commit is about to append to, and at what length."""
        return {
            index: self._authority(write.row)
            for index, write in enumerate(operations)
            if isinstance(write, Write) and write.row is not None
        }

    def committed(self, operations, results, before):
        for index, (owner, epoch, length) in before.items():
            write = operations[index]
            if write.chunks and length == write.start and not isinstance(results[index], Refusal):
                self.require(
                    (owner, epoch) == (write.owner, write.epoch),
                    f"single authority: {write.identity.key} took a write at a stale epoch",
                )
        for queue in (workloads.STEPS, workloads.FLOWS):
            owners = self._owners_of_running(queue)
            self.require(len(owners) <= queue.concurrency, f"limits: {queue.name} runs {owners}")
            most = max(Counter(filter(None, owners)).values(), default=0)
            self.require(most <= queue.worker_concurrency, f"limits: {queue.name} runs {owners}")

    def _owners_of_running(self, queue):
        """Judged by the journals, and not by the queue's own rows.

        A terminate needs no place, and nor does the cancel of a job: they run no code.
        """
        query = """
            SELECT owner FROM perdure_streams s WHERE route = ? AND NOT closed AND length > 1
            AND NOT EXISTS (
                SELECT 1 FROM perdure_inbox WHERE recipient = s.key
                AND (CAST(body AS TEXT) LIKE '%"terminate"%' OR CAST(body AS TEXT) LIKE '%"quiet"%')
            )
        """
        (route,) = queue.members
        return [owner for (owner,) in self._sql(query, (route,))]

    def step_begins(self, process, attempt):
        step, stream = attempt.info, attempt.stream
        is_job = stream.kind is JOB
        position = 0 if is_job else int(step.idempotency_key.rpartition(".")[2])
        what = f"attempt {step.attempt} at {step.idempotency_key} of {step.execution_key}"
        journal = self._events(stream.row)
        self.require(
            events.InvokeStarted(position, step.attempt, stream.epoch) in journal,
            f"write-ahead: {what} began before its entry was durable",
        )
        self.require(
            not any(
                type(e) is events.InvokeCompleted and e.promise_id == position for e in journal
            ),
            f"never twice: {what} began after its completion was committed",
        )
        self.require(
            (self._authority(stream.row) or (None, None))[:2] == (process.node_id, stream.epoch),
            f"single authority: {what} began on a node that does not own it",
        )
        self.require(what not in self._begun, f"never twice: {what} began twice")
        self._begun.add(what)

    def _authority(self, row):
        query = "SELECT owner, epoch, length FROM perdure_streams WHERE id = ?"
        return self._sql(query, (row,)).fetchone()

    def _events(self, row):
        chunks = self._sql("SELECT body FROM perdure_chunks WHERE stream = ?", (row,))
        lines = (line for (body,) in chunks for line in body.split(b"\n"))
        return [EXECUTION.decoder.decode(line[HASH_LENGTH + 1 :]).event for line in lines]

    # At the end

    def unfinished(self):
        """The key and hold of each execution that is open, and of each stream with mail."""
        query = "SELECT key, hold_kind FROM perdure_streams WHERE kind = ? AND hold_kind NOT NULL"
        held = self._sql(query, (WORKSPACE.name,)).fetchall()
        self.require(not held, f"liveness: the workspaces {held} are held")
        return self._sql(
            """
            SELECT key, hold_kind FROM perdure_streams s
            WHERE (kind != 'system' AND NOT closed)
               OR EXISTS (SELECT 1 FROM perdure_inbox WHERE recipient = s.key)
            """
        ).fetchall()

    async def audit(self, store):
        delivered, late, booked, ticks = Counter(), [], [], []
        published, received = set(self.published), Counter()
        workspaces = {}
        async for record in inspection.records(store):
            key, history = record.identity.key, await inspection.history_of(store, record)
            self.require(not history.problems, f"invariants: {key} has {history.problems}")
            if record.identity.kind == WORKSPACE.name:
                workspaces[key] = history.entries
            for event in (entry.event for entry in history.entries):
                # What a generation leaves unreceived is delivered to the next one again.
                taken = events.SignalReceived if record.superseded else events.SignalDelivered
                if isinstance(event, taken) and not event.signal_name.startswith(SIGNAL_NAME):
                    delivered[json.loads(bytes(event.payload))] += 1
                elif isinstance(event, LateArrival):
                    late.append(json.loads(bytes(event.message)).get("payload"))
            published.update(_publications(history.entries))
            received.update(_receptions(record.identity.route, history.entries))
            if record.identity.route == workloads.ledger.digest:
                booked += _successes(history.entries)
            elif record.identity.route == workloads.tick.digest:
                ticks.append(parse_time(key.partition("@")[2]))
            if record.identity.kind != EXECUTION.name or record.superseded:
                continue
            status = record.head.status
            self.require(status != "failed", f"outcome: {key} failed: {history.entries[-1:]}")
            self.require(
                key not in self.cancels or status == "cancelled",
                f"lost input: the cancel of {key} was accepted, but it is {status}",
            )
            told = self.outcomes.pop(key, {status})
            self.require(told == {status}, f"outcome: {key} is {status}, but callers saw {told}")
        self.require(not self.outcomes, f"lost input: {[*self.outcomes]} are gone")
        twice = "SELECT value FROM perdure_notes WHERE topic = 'output' GROUP BY key, value"
        repeated = self._sql(f"{twice} HAVING count(*) > 1").fetchall()
        self.require(not repeated, f"exactly once: {repeated} was emitted twice")
        bookings = [call for (call,) in self._sql("SELECT call FROM bookings")]
        self.require(sorted(bookings) == sorted(booked), f"exactly once: {bookings} for {booked}")
        for schedule in await store.schedules():
            period = workloads.TICK_S * 1000
            due = range(ticks[0], schedule.cursor + 1, period) if ticks else ()
            self.require(ticks == [*due], f"exactly once: the ticks were {ticks}")
        self.require(not await store.queues(), "limits: finished work is still in a queue")
        self._audit_topics(published, received)
        self.violations += trails.violations(workspaces, self.calls, self.taken)
        for payload, acknowledged in self.signals.items():
            times = delivered[payload]
            self.require(times <= 1, f"never twice: signal {payload} was delivered {times} times")
            if acknowledged is not None:
                self.require(times or payload in late, f"lost input: signal {payload} is nowhere")
                self.require(acknowledged or not times, f"outcome: refused {payload} was delivered")

    def _audit_topics(self, published, received):
        """Each message was received, started an instance, or still waits for a subscriber."""
        waiting = self._sql("SELECT body FROM perdure_published WHERE key IS NULL")
        found = received + Counter(json.loads(body)["payload"] for (body,) in waiting)
        lost, extra = published - set(found), found - Counter(published)
        self.require(not lost, f"lost input: the messages {sorted(lost)} are nowhere")
        self.require(not extra, f"exactly once: the messages {sorted(extra)} had an extra effect")
        stuck = self._sql(
            """
            SELECT topic FROM perdure_published
            WHERE key IS NOT NULL OR topic IN (SELECT topic FROM perdure_subscriptions)
            UNION ALL SELECT topic FROM perdure_subscriptions WHERE mode != 'start'
            """
        ).fetchall()
        self.require(not stuck, f"liveness: messages or subscriptions are left on {stuck}")


def _publications(entries):
    for event in (entry.event for entry in entries):
        if isinstance(event, events.InvokeScheduled) and event.kind == "Publish":
            yield json.loads(bytes(event.input))


def _receptions(route, entries):
    if route == workloads.order.route:
        yield json.loads(bytes(entries[0].event.input))["message"]["payload"]
    for event in (entry.event for entry in entries):
        if isinstance(event, events.SignalReceived) and event.signal_name.find("~") > 0:
            yield json.loads(bytes(event.payload))


def _successes(entries):
    return [
        ids.promise_id(entries[0].origin.stream_id, event.promise_id)
        for event in (entry.event for entry in entries)
        if isinstance(event, events.InvokeCompleted) and event.result.error is None
    ]
