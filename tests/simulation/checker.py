"""What must hold whatever the faults. It looks at the store directly, not through any node."""

import json
from collections import Counter

from perdure.journal import events
from perdure.journal.entries import HASH_LENGTH
from perdure.journal.system import LateArrival
from perdure.runtime import inspection
from perdure.store.operations import Refusal, Write
from perdure.workflows.kind import EXECUTION


class Checker:
    def __init__(self, connection):
        self.violations = []
        self.signals = {}
        """Whether each signal's payload was acknowledged, refused (False), or is unknown (None)."""
        self.cancels = set()
        """The keys whose cancellation was accepted."""
        self.outcomes = {}
        """The statuses that callers were told, by key."""
        self._sql = connection.execute
        self._begun = set()

    def require(self, condition, violation):
        if not condition:
            self.violations.append(violation)

    # While it runs

    def authorities(self, operations):
        """Who holds each stream that a commit is about to append to, and at what length."""
        return {
            index: self._authority(write.identity.key)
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

    def step_begins(self, process, step):
        key, position = step.execution_key, int(step.idempotency_key.rpartition(".")[2])
        what = f"attempt {step.attempt} at operation {position} of {key}"
        journal = self._events(key)
        self.require(
            events.InvokeStarted(position, step.attempt, step.epoch) in journal,
            f"write-ahead: {what} began before its entry was durable",
        )
        self.require(
            not any(
                type(e) is events.InvokeCompleted and e.promise_id == position for e in journal
            ),
            f"never twice: {what} began after its completion was committed",
        )
        self.require(
            (self._authority(key) or (None, None))[:2] == (process.node_id, step.epoch),
            f"single authority: {what} began on a node that does not own it",
        )
        self.require(what not in self._begun, f"never twice: {what} began twice")
        self._begun.add(what)

    def _authority(self, key):
        query = "SELECT owner, epoch, length FROM perdure_streams WHERE key = ?"
        return self._sql(query, (key,)).fetchone()

    def _events(self, key):
        chunks = self._sql(
            "SELECT body FROM perdure_chunks JOIN perdure_streams s ON s.id = stream WHERE key = ?",
            (key,),
        )
        lines = (line for (body,) in chunks for line in body.split(b"\n"))
        return [EXECUTION.decoder.decode(line[HASH_LENGTH + 1 :]).event for line in lines]

    # At the end

    def unfinished(self):
        """The key and hold of each execution that is open, and of each stream with mail."""
        return self._sql(
            """
            SELECT key, hold_kind FROM perdure_streams s
            WHERE (kind = 'execution' AND NOT closed)
               OR EXISTS (SELECT 1 FROM perdure_inbox WHERE recipient = s.key)
            """
        ).fetchall()

    async def audit(self, store):
        delivered, late = Counter(), set()
        async for record in inspection.records(store):
            key, history = record.identity.key, await inspection.history_of(store, record)
            self.require(not history.problems, f"invariants: {key} has {history.problems}")
            for event in (entry.event for entry in history.entries):
                if isinstance(event, events.SignalDelivered):
                    delivered[json.loads(bytes(event.payload))] += 1
                elif isinstance(event, LateArrival):
                    late.add(json.loads(bytes(event.message)).get("payload"))
            status = record.head.status
            self.require(status != "failed", f"outcome: {key} failed: {history.entries[-1:]}")
            self.require(
                key not in self.cancels or status == "cancelled",
                f"lost input: the cancel of {key} was accepted, but it is {status}",
            )
            told = self.outcomes.pop(key, {status})
            self.require(told == {status}, f"outcome: {key} is {status}, but callers saw {told}")
        self.require(not self.outcomes, f"lost input: {[*self.outcomes]} are gone")
        for payload, acknowledged in self.signals.items():
            times = delivered[payload]
            self.require(times <= 1, f"never twice: signal {payload} was delivered {times} times")
            if acknowledged is not None:
                self.require(times or payload in late, f"lost input: signal {payload} is nowhere")
                self.require(acknowledged or not times, f"outcome: refused {payload} was delivered")
