"""Starting an execution for each publication on a topic.

Each workflow that starts so has a stream with no entries, whose subscriptions stand whether or
not a worker is up. Its owner consumes a message and creates the execution in one commit.
"""

import asyncio
import functools
import logging
from collections.abc import Iterable, Sequence
from hashlib import sha256
from typing import Any

import msgspec
from msgspec import Raw, Struct

from perdure.engine.actor import Actor
from perdure.engine.engine import Engine
from perdure.engine.node import Node
from perdure.engine.patience import persevere
from perdure.engine.residents import Route
from perdure.engine.stream import Stream
from perdure.engine.system import SYSTEM
from perdure.engine.tail import Tail
from perdure.errors import BadValue
from perdure.journal import ids
from perdure.journal.events import ExecutionStarted, Placement
from perdure.journal.sealing import PLAIN
from perdure.store.operations import Accept, Enrol
from perdure.store.records import Identity, Message, Subscription
from perdure.workflows import kind, letters, messages
from perdure.workflows.definitions import TopicStart, Workflow

log = logging.getLogger("perdure")

LABEL = "on"
"""Names the topic that has started an execution."""
_ROUTE = "~starter"


class Arrival(Struct, omit_defaults=True):
    """The `message` argument of a process's instance that a publication has started."""

    payload: Any = None
    sender: str = ""


class _Recipe(Struct, omit_defaults=True):
    """A subscription's name. It says what to start, even once the code has moved on."""

    route: str
    arguments: dict[str, Any]
    source: str | None = None
    topic: str = ""
    parameter: str | None = None
    placement: Placement | None = None
    timeout: int | None = None

    def input(self, mail: messages.Published) -> Raw:
        given: dict[str, Any] = {self.parameter: mail.payload} if self.parameter else {}
        if self.source is not None:
            given = {"message": Arrival(mail.payload, mail.sender)}
        return Raw(messages.encode(self.arguments | given))


class Starter(Actor):
    def __init__(
        self, engine: Engine, versions: Sequence[Workflow[..., Any]], stream: Stream
    ) -> None:
        """`versions` are those of its workflow that this worker has, if it is in Python."""
        self._engine = engine
        self._versions = versions
        self._stream = stream

    def deliver(self, message: Message) -> bool:
        clock, sealer = self._engine.clock, self._engine.sealer
        mail = messages.read(message, sealer)
        assert isinstance(mail, messages.Published)
        name = mail.subscription_in(message.id)
        recipe = self._renewed(msgspec.json.decode(name, type=_Recipe))
        # The same for every version of the workflow, in case the message is offered again.
        workflow = ids.name_in(recipe.route)
        unique = sha256(f"{mail.id} {workflow}".encode()).hexdigest()[:20]
        started = ExecutionStarted(
            recipe.route,
            recipe.input(mail),
            None,
            f"{workflow[:64]}-{unique}",
            placement=recipe.placement,
            labels={LABEL: recipe.topic} if recipe.topic else None,
            timeout=recipe.timeout,
            source=recipe.source,
        )
        if (reason := self._misfit(started)) is None:
            cause = mail.foreign.id if mail.foreign else mail.id
            self._stream.send(kind.creation(started, clock, sealer, cause, mail.conversation))
        else:
            bury = letters.bury_mail("start", workflow, message, reason, clock.now(), sealer)
            self._stream.send(bury)
            log.warning(
                "A payload on %r does not fit the workflow %r, and is now the dead letter %s.",
                *(recipe.topic, workflow, bury.letter.id),
            )
        self._stream.send(Accept(message.to, name, mail.id))
        return True

    def resume(self) -> None:
        self._stream.made_progress()  # it runs no code that could be what kills workers

    def _renewed(self, recipe: _Recipe) -> _Recipe:
        """A broadcast or a dead letter may have waited over a deploy."""
        for workflow in self._versions:
            for start in workflow.topic_starts:
                if start.topic == recipe.topic:
                    return _recipe(workflow, start)
        return recipe

    def _misfit(self, started: ExecutionStarted) -> str | None:
        """Such an execution would be held at once, and keep its place in a queue."""
        try:
            for workflow in self._versions:
                if workflow.route == started.component_digest:
                    workflow.signature.unpack(started.input)
        except BadValue as error:
            return str(error)
        return None


def key_of(workflow: Workflow[..., Any]) -> str:
    """All versions share it, so that one takes over from another."""
    return f"{_ROUTE}:{workflow.route if workflow.source else workflow.name}"


async def enrol(node: Node, workflows: Iterable[Workflow[..., Any]]) -> None:
    """What an earlier version of a workflow started on, and this one does not, is dropped."""
    engine, now = node.engine, node.engine.clock.now()
    versions: dict[str, list[Workflow[..., Any]]] = {}
    for workflow in workflows:
        versions.setdefault(key_of(workflow), []).append(workflow)
    starting = [key for key in versions if any(it.topic_starts for it in versions[key])]
    # One that starts on nothing may have done so, and a broadcast may still wait for it.
    former = await persevere(engine.store.find, sorted(versions.keys() - starting))
    enrolments = []
    for key in [*starting, *(it.identity.key for it in former)]:
        # Any worker can start a process, but only the code can tell whether a payload fits.
        code = [it for it in versions[key] if it.source is None]
        identity = Identity(key, SYSTEM.name, key if code else _ROUTE)
        node.serve({identity.route: Route(SYSTEM, functools.partial(Starter, engine, code))})
        opening = Tail(SYSTEM, engine.clock, PLAIN).creation(identity, None)
        subscriptions = [
            Subscription(
                key,
                messages.encode(_recipe(workflow, start)).decode(),
                start.topic,
                mode="start",
                broadcast=start.broadcast,
                since=now,
            )
            for workflow in versions[key]
            for start in workflow.topic_starts
        ]
        enrolments.append(Enrol(opening, subscriptions, now))
    await asyncio.gather(*map(engine.committer.submit, enrolments))


def _recipe(workflow: Workflow[..., Any], start: TopicStart) -> _Recipe:
    return _Recipe(
        workflow.route,
        dict(start.arguments),
        workflow.source.digest if workflow.source else None,
        start.topic,
        workflow.payload_parameter,
        workflow.placing.placement(0, retry=True),  # which has no time in it
        workflow.timeout_ms,
    )
