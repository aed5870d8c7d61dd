"""A workspace in memory: its machine, joined to the engine's commits, mail and timers."""

import asyncio
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, cast

import msgspec
from msgspec import Raw

from perdure import tasks
from perdure.clock import physical_ms
from perdure.engine.actor import Actor
from perdure.engine.node import Node
from perdure.engine.residents import Route
from perdure.engine.stream import Stream
from perdure.engine.system import lone_record
from perdure.engine.timers import Alarm
from perdure.errors import StoreDamaged
from perdure.journal import events as journal
from perdure.journal import ids, system
from perdure.journal.entries import Entry
from perdure.store.operations import Accept, Effect, Post, Subscribe, Unsubscribe
from perdure.store.records import Message
from perdure.workflows import kind as executions
from perdure.workflows import messages, notes
from perdure.workspaces import events as ev
from perdure.workspaces import fold, kind, mail
from perdure.workspaces.machine import Machine
from perdure.workspaces.mail import Reply, Request
from perdure.workspaces.state import Workspace

CALL = "call:"
"""Begins the id of a request from outside any workflow."""
BELL = "~bell"
"""The name of a note that grows when an agent outside has something new to take."""

Answer = asyncio.Future[Reply | None]

_ENTRIES_PER_SLICE = 5000
_PLACES_AHEAD = {"critical": 2, "interactive": 1, "normal": 0, "background": -1}


def serve(node: Node) -> None:
    actor = functools.partial(WorkspaceActor, node)
    node.serve({kind.ROUTE: Route(kind.WORKSPACE, actor, awaited=True)})


class WorkspaceActor(Actor):
    _machine: Machine

    def __init__(self, node: Node, stream: Stream) -> None:
        self._node = node
        self._stream = stream
        self._clock = node.engine.clock
        self._key = stream.identity.key
        self._effects: list[Effect] = []
        self._last: ev.TrailEvent | None = None
        self._posts = itertools.count()
        self._alarm: Alarm | None = None
        self._listened_for = True  # someone may have begun to wait before it was loaded
        self._callers: dict[str, tuple[Request, Answer]] = {}
        self._takers: dict[str, tuple[Request, Answer]] = {}
        self._rung = False
        self._answered: list[tuple[Answer, Reply | None]] = []
        self._committing: list[tuple[Answer, Reply | None]] = []
        self._asked: set[str] = set()
        self._found: dict[str, tuple[str | None, int]] = {}
        """For each message that waited for it: which envelope it has, and how many signals."""
        self._owed = False
        self._open = False

    # For the engine

    def restore(self, entries: Sequence[Entry[journal.Event]]) -> Iterator[None]:
        workspace = fold.folded(entries[:1])
        for entry in entries[1:]:
            fold.apply(
                workspace, cast(ev.TrailEvent, entry.event), entry.sequence, entry.recorded_at
            )
            if isinstance(entry.cause, str) and entry.cause.startswith(CALL):
                self._asked.add(entry.cause)
            if entry.sequence % _ENTRIES_PER_SLICE == 0:
                yield
        workspace.length = self._stream.length  # which counts what is quarantined
        self._owed = workspace.owed is not None
        self._machine = Machine(workspace, self)
        self._react(self._machine.begin, after_crash=self._stream.crashes > 0)

    def resume(self) -> None:
        self._stream.made_progress()  # it runs no code that could be what kills workers
        self._open = True
        self.wake()

    def wake(self) -> None:
        self._fire_before(self._stream.read_until)
        self._arm()

    def deliver(self, message: Message) -> bool:
        letter, machine = messages.read(message, self._stream.sealer), self._machine
        item = self._item_in(letter, message)
        # An abort goes before a limit that has run out, and that before anything else. An
        # acknowledgement is never too late.
        aborts = isinstance(item, Request) and isinstance(item.command, mail.Abort | mail.Orphan)
        if not (aborts or isinstance(item, mail.Receipt)):
            self._fire_before(min(physical_ms(message.hlc), self._clock.now()))
        if not self._stream.writable:
            return False
        cause = message.id.rpartition(" ")[0] or message.id
        if not self._open:
            self._found[message.id] = mail.carried_by(item)
        if isinstance(letter, messages.Published):
            task = letter.subscription_in(message.id)
            answer = msgspec.json.decode(letter.payload, type=tasks.Answer)
            self._effects.append(Accept(self._key, task, letter.id))
            return self._react(machine.answered, task, answer.variables, answer.refusal, letter.id)
        if isinstance(letter, messages.Result):
            return self._react(machine.agent_ended, self._outcome_of(letter), message.id)
        if isinstance(item, Request) and message.id in self._asked:
            if item.reply is not None:
                self._stream.send(self._note("reply", item.id, item.reply))
            return True
        if item is None:  # it was meant for an execution
            self._node.system.record(system.LateArrival(self._key, Raw(message.body)))
            return True
        return self._react(machine.take, item, message.id if message.id.startswith(CALL) else cause)

    def before_commit(self) -> None:
        if self._rung:  # so that one write both delivers a thing and hands it over
            self._rung = False
            for name in [*self._takers]:
                if (taker := self._takers.pop(name, None)) is not None:
                    self._take(*taker)
        self._committing += self._answered
        self._answered.clear()

    def after_commit(self) -> None:
        committed, self._committing = self._committing, []
        self._answer(committed)

    def close(self) -> None:
        self._open = False
        if self._alarm is not None:
            self._alarm.cancel()
        waiting = [answer for _, answer in (*self._callers.values(), *self._takers.values())]
        waiting += [answer for answer, _ in (*self._answered, *self._committing)]
        self._takers.clear()
        self._answer([(answer, None) for answer in waiting])

    @property
    def wake_at(self) -> int | None:
        return self._machine.workspace.timers.earliest()

    @property
    def timer_count(self) -> int:
        return len(self._machine.workspace.timers)

    def requeued(self, messages: Sequence[Message]) -> tuple[int, int]:
        found = [self._found[it.id] for it in messages if it.id in self._found]
        return len({it for it, _ in found if it}), self._owed + sum(it for _, it in found)

    # For a caller in this process

    def ask(self, request: Request) -> Answer | None:
        """Spare a request its way through the inbox. With None at either stage, it must go there.

        If it has been taken here after all, it is then known by its id. One that finds nothing to
        take waits here until there is something, or it is withdrawn.
        """
        due = self.wake_at
        if not (self._open and self._stream.may_start) or (due and due <= self._clock.now()):
            return None
        answer: Answer = asyncio.get_running_loop().create_future()
        self._take(request, answer)
        return answer

    def rejoin(self, request: Request) -> Answer | None:
        """If it is deferred here, its caller need not watch the store for the reply."""
        if not (self._open and request.id in self._machine.workspace.unanswered):
            return None
        answer: Answer = asyncio.get_running_loop().create_future()
        self._callers[request.id] = request, answer
        self._node.engine.watchers.expect(answer)
        return answer

    def withdraw(self, request: Request) -> bool:
        """False if it is too late for that."""
        return self._takers.pop(request.id, None) is not None

    def _take(self, request: Request, answer: Answer) -> None:
        self._callers[request.id] = request, answer
        self._react(self._machine.take, request, request.id)
        if request.id in self._callers:
            self._node.engine.watchers.expect(answer)

    def _answer(self, answers: Sequence[tuple[Answer, Reply | None]]) -> None:
        for answer, reply in answers:
            if not answer.done():
                answer.set_result(reply)
        if answers:
            self._node.engine.watchers.news(self._key)

    # For the machine

    def append(self, event: ev.TrailEvent, cause: int | str, now: int) -> int:
        stream, self._last = self._stream, event
        sequence = stream.append(event, cause, now)
        if type(event) is ev.WorkspaceStateChanged:
            stream.status = event.to_state
        elif isinstance(cause, str) and cause.startswith(CALL):
            self._asked.add(cause)
        return sequence

    def post(self, to: str, what: mail.Mail) -> None:
        self._post(to, messages.Signal(mail.SIGNAL_NAME, mail.encode(what)))

    def reply(self, request: Request, reply: Reply) -> None:
        if request.execution is not None:
            self._post(request.execution, messages.Signal(request.reply_as, mail.encode(reply)))
            return
        caller = self._callers.pop(request.id, None)
        at_once = caller is not None and caller[0] is request
        if not at_once:
            self._listened_for |= reply.later_than is not None
            self._effects.append(self._note("reply", request.id, reply))
        if caller is None:
            return
        if reply.later_than is not None:
            self._takers[request.id] = caller
            return
        request.reply = reply if at_once else None
        self._answered.append((caller[1], reply))
        self._stream.touch()  # even with no entries: only a commit shows that it is still ours

    def ring(self) -> None:
        self._rung = bool(self._takers)
        if self._listened_for and self._machine.workspace.agent is None:
            self._listened_for = False
            self._effects.append(self._note("state", BELL, mail.encode(self._stream.length)))

    def create(self, created: ev.WorkspaceCreated) -> None:
        self._effects.append(kind.creation(created, self._entry, self._clock, self._stream.sealer))

    def start_agent(self, workspace: Workspace) -> None:
        agent, key = workspace.agent, cast(str, workspace.execution)
        assert agent is not None
        promise = ids.promise_id(ids.root_id(kind.ROUTE, self._key), workspace.bindings)
        started = journal.ExecutionStarted(
            agent.route, workspace.arguments, promise, key, self._key
        )
        started.timeout, started.source = agent.timeout, agent.source
        started.labels = {kind.ROOT_LABEL: workspace.root}
        if (place := agent.placement) is not None:
            priority = place.priority - _PLACES_AHEAD[workspace.priority]
            started.placement = msgspec.structs.replace(place, priority=priority, dedupe=None)
        sealer = self._stream.sealer
        self._effects.append(
            executions.creation(started, self._clock, sealer, self._entry, workspace.root)
        )

    def stop_agent(self, execution: str, reason: str) -> None:
        self._post(execution, messages.Cancel(reason))

    def open_task(self, name: str, kind: str, title: str, details: dict[str, Any]) -> None:
        spec = self._machine.workspace.spec
        note = mail.encode(tasks.Request(kind, spec.name or spec.role, name, title, details))
        sealed = bytes(self._stream.sealer.seal_value(note))
        self._effects.append(
            Subscribe(tasks.subscription(self._key, name, sealed, self._clock.now()))
        )

    def close_task(self, name: str) -> None:
        self._effects.append(Unsubscribe(self._key, name, self._clock.now()))

    def degraded(self, event: ev.SystemDegraded) -> None:
        about = (event.reason, event.scope, event.affected_workspaces, event.coordinator_action)
        key = f"~degraded-{self._node.engine.random_hex(64)}"
        self._effects.append(lone_record(key, system.SystemDegraded(*about), self._clock))

    # Inside

    def _react(self, react: Any, *args: object, **options: object) -> bool:
        """An input has all of its effect, or else none and the workspace is held."""
        stream = self._stream
        before = stream.head
        try:
            react(*args, now=self._clock.now(), **options)
        except Exception as error:
            stream.rewind(before)
            stream.trip(error)
            return False
        for effect in self._effects:
            stream.send(effect)
        self._effects.clear()
        if self._machine.workspace.is_final:
            stream.close(cast(ev.TrailEvent, self._last), yields=False)
        elif self._open:
            self._arm()
        return True

    def _item_in(self, letter: messages.Mail, message: Message) -> mail.Mail | None:
        if not isinstance(letter, messages.Signal) or letter.name != mail.SIGNAL_NAME:
            return None
        try:
            return mail.decode(letter.payload)
        except msgspec.DecodeError as error:
            raise StoreDamaged(f"The message {message.id!r} cannot be read ({error}).") from None

    def _outcome_of(self, result: messages.Result) -> Raw | str:
        if (error := result.result.error) is None:
            return result.result.ok
        # A reason is stored as it is, and the message may quote values.
        return error.type if self._stream.sealer.codec else f"{error.type}: {error.message[:500]}"

    @property
    def _entry(self) -> str:
        return ids.entry_id(self._key, self._stream.length - 1)

    def _post(self, to: str, letter: messages.Mail) -> None:
        stream = self._stream
        name = f"{self._entry} {stream.epoch}.{next(self._posts)}"
        stamp = self._clock.stamp(self._clock.now())
        self._effects.append(Post(messages.message(name, to, stamp, letter, stream.sealer)))

    def _note(self, topic: Any, name: str, value: Raw | Reply) -> Effect:
        return notes.keep(self._stream.sealer, self._key, topic, name, value)

    def _fire_before(self, time: int) -> None:
        timers = self._machine.workspace.timers
        while self._stream.writable and (timer := timers.pop_before(time)) is not None:
            self._react(self._machine.fire, timer)

    def _arm(self) -> None:
        """An alarm that is too early does no harm, and most timers are cancelled."""
        when, alarm = self.wake_at, self._alarm
        if when is None or not self._stream.writable:
            return
        if alarm is not None:
            if alarm.callback is not None and alarm.when <= when:
                return
            alarm.cancel()
        catch_up = functools.partial(self._node.catch_up, self._stream)
        self._alarm = self._node.engine.timers.at(when, catch_up)
