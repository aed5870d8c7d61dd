"""Starting an execution for each publication on a topic.

Each workflow that starts so has a stream with no entries, whose subscriptions stand whether or
not a worker is up. Its owner consumes a message and creates the execution in one commit.
"""

from collections.abc import Iterable
from hashlib import sha256
from typing import Any

import msgspec
from msgspec import Raw, Struct

from perdure.clock import HybridClock
from perdure.engine.actor import Actor
from perdure.engine.node import Node
from perdure.engine.residents import Route
from perdure.engine.stream import Stream
from perdure.engine.system import SYSTEM
from perdure.engine.tail import Tail
from perdure.journal import ids
from perdure.journal.events import ExecutionStarted
from perdure.journal.sealing import PLAIN, Sealer
from perdure.store.operations import Accept, Enrol
from perdure.store.records import Identity, Message, Subscription
from perdure.workflows import kind, messages
from perdure.workflows.definitions import Workflow

_ROUTE = "~starter"


class Arrival(Struct, omit_defaults=True):
    """The `message` argument of an execution that a publication has started."""

    payload: Any = None
    sender: str = ""


class _Recipe(Struct, omit_defaults=True):
    """A subscription's name. It says what to start, so that any worker can do that."""

    route: str
    arguments: dict[str, Any]
    source: str | None = None


class Starter(Actor):
    def __init__(self, stream: Stream, clock: HybridClock, sealer: Sealer) -> None:
        self._stream = stream
        self._clock = clock
        self._sealer = sealer

    def deliver(self, message: Message) -> bool:
        mail = messages.read(message, self._sealer)
        assert isinstance(mail, messages.Published)
        name = mail.subscription_in(message.id)
        recipe = msgspec.json.decode(name, type=_Recipe)
        arguments = recipe.arguments | {"message": Arrival(mail.payload, mail.sender)}
        # The same for every version of the workflow, in case the message is offered again.
        workflow = ids.name_in(recipe.route)
        unique = sha256(f"{mail.id} {workflow}".encode()).hexdigest()[:20]
        key = f"{workflow[:64]}-{unique}"
        started = ExecutionStarted(recipe.route, Raw(messages.encode(arguments)), None, key)
        started.source = recipe.source
        write = kind.creation(started, self._clock, self._sealer, mail.id, mail.conversation)
        self._stream.send(write)
        self._stream.send(Accept(message.to, name, mail.id))
        return True

    def resume(self) -> None:
        self._stream.made_progress()  # it runs no code that could be what kills workers


async def enrol(node: Node, workflows: Iterable[Workflow[..., Any]]) -> None:
    """What an earlier version of a workflow started on, and this one does not, is dropped."""
    engine, now = node.engine, node.engine.clock.now()
    for workflow in workflows:
        if workflow.source is None:
            continue
        key = f"{_ROUTE}:{workflow.route}"
        subscriptions = [
            Subscription(
                key,
                messages.encode(
                    _Recipe(workflow.route, dict(start.arguments), workflow.source.digest)
                ).decode(),
                start.topic,
                mode="start",
                broadcast=start.broadcast,
                since=now,
            )
            for start in workflow.topic_starts
        ]
        # Even with none: a broadcast may still wait for an earlier version.
        node.serve({_ROUTE: Route(SYSTEM, lambda it: Starter(it, engine.clock, engine.sealer))})
        opening = Tail(SYSTEM, engine.clock, PLAIN).creation(
            Identity(key, SYSTEM.name, _ROUTE), None
        )
        await engine.committer.submit(Enrol(opening, subscriptions, now))
