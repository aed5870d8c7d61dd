"""Starting an execution for each publication on a topic.

Each workflow that starts so has a stream with no entries, whose subscriptions stand whether or
not a worker is up. Its owner consumes a message and creates the execution in one commit.
"""

import asyncio
import functools
from collections.abc import Iterable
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
from perdure.journal import ids
from perdure.journal.events import ExecutionStarted, Placement
from perdure.journal.sealing import PLAIN
from perdure.store.operations import Accept, Enrol
from perdure.store.records import Identity, Message, Subscription
from perdure.workflows import kind, messages
from perdure.workflows.definitions import Loaded, TopicStart, Workflow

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
    def __init__(self, engine: Engine, loaded: Loaded, stream: Stream) -> None:
        self._engine = engine
        self._loaded = loaded
        self._stream = stream

    def deliver(self, message: Message) -> bool:
        clock, sealer = self._engine.clock, self._engine.sealer
        mail = messages.read(message, sealer)
        assert isinstance(mail, messages.Published)
        name = mail.subscription_in(message.id)
        recipe = msgspec.json.decode(name, type=_Recipe)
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
        self._stream.send(kind.creation(started, clock, sealer, mail.id, mail.conversation))
        self._stream.send(Accept(message.to, name, mail.id))
        return True

    def resume(self) -> None:
        self._stream.made_progress()  # it runs no code that could be what kills workers


def key_of(workflow: Workflow[..., Any]) -> str:
    """All versions share it, so that one takes over from another."""
    return f"{_ROUTE}:{workflow.route if workflow.source else workflow.name}"


async def enrol(node: Node, workflows: Iterable[Workflow[..., Any]], loaded: Loaded) -> None:
    """What an earlier version of a workflow started on, and this one does not, is dropped."""
    engine, now = node.engine, node.engine.clock.now()
    wanted: dict[str, list[Subscription]] = {}
    routes: dict[str, str] = {}
    for workflow in workflows:
        key = key_of(workflow)
        subscriptions = wanted.setdefault(key, [])
        subscriptions += [_subscription(workflow, it, now) for it in workflow.topic_starts]
        # Only a worker with the code can tell whether a payload fits.
        routes[key] = _ROUTE if workflow.source else key
    # One that starts on nothing may have done so, and a broadcast may still wait for it.
    former = await persevere(engine.store.find, [key for key in wanted if not wanted[key]])
    keys = [*(key for key in wanted if wanted[key]), *(it.identity.key for it in former)]
    route = Route(SYSTEM, functools.partial(Starter, engine, loaded))
    node.serve({routes[key]: route for key in keys})

    def enrolment(key: str) -> Enrol:
        identity = Identity(key, SYSTEM.name, routes[key])
        return Enrol(Tail(SYSTEM, engine.clock, PLAIN).creation(identity, None), wanted[key], now)

    await asyncio.gather(*(engine.committer.submit(enrolment(key)) for key in keys))


def _subscription(workflow: Workflow[..., Any], start: TopicStart, now: int) -> Subscription:
    recipe = _Recipe(
        workflow.route,
        dict(start.arguments),
        workflow.source.digest if workflow.source else None,
        start.topic,
        workflow.payload_parameter,
        workflow.placing.placement(now, retry=True),
        workflow.timeout_ms,
    )
    name = messages.encode(recipe).decode()
    return Subscription(
        key_of(workflow), name, start.topic, mode="start", broadcast=start.broadcast, since=now
    )
