"""How a request reaches its workspace and the reply comes back: in a workflow, or outside."""

import asyncio
import re
from collections.abc import Callable
from typing import Protocol, cast

import msgspec
from msgspec import Raw

from perdure.engine.engine import Engine
from perdure.engine.patience import persevere
from perdure.errors import Conflict, Held, Refused, UsageError
from perdure.store.operations import Post
from perdure.workflows import messages, notes
from perdure.workflows.attempts import current_attempt
from perdure.workflows.definitions import Workflow, step
from perdure.workflows.instance import Instance
from perdure.workflows.loop import running_loop
from perdure.workspaces import mail, views
from perdure.workspaces.actor import BELL, CALL, Answer, WorkspaceActor
from perdure.workspaces.mail import Reply, Request
from perdure.workspaces.views import WorkspaceInfo

_AGENT_KEY = re.compile(r"(.+)~:[0-9]+(~[0-9.]+)*\Z", re.DOTALL)
_decode_reply = msgspec.json.Decoder(Reply).decode


class Line(Protocol):
    key: str

    async def call(self, command: mail.Command) -> Raw: ...

    async def take(self, command: mail.Await) -> Raw:
        """Wait for what is used up by being given. Cancelling the wait loses nothing."""

    async def look(self, key: str) -> WorkspaceInfo: ...

    def expect(self, agent: Workflow[..., object]) -> int:
        """This workflow is about to be an agent. Gives the time."""


def _value_of(reply: Reply) -> Raw:
    if reply.conflicts:
        raise Conflict(reply.rule, reply.message, reply.conflicts)
    if reply.rule:
        raise Refused(reply.rule, reply.message)
    return reply.ok


@step(name="workspace.look")
async def _look(key: str) -> WorkspaceInfo:
    return await views.info(current_attempt.get().engine, key)


class FromWorkflow:
    """A request leaves with the entry that records it, and its reply is a signal."""

    def __init__(self, instance: Instance) -> None:
        if (found := _AGENT_KEY.match(instance.key)) is None:
            raise UsageError(
                f"The execution {instance.key!r} is not a workspace's agent. Start it with "
                "runtime.start_workspace(...), or with spawn(...) from another agent."
            )
        self.key = found[1]
        self._instance = instance

    async def call(self, command: mail.Command) -> Raw:
        return await self._reply(self._send(command))

    async def take(self, command: mail.Await) -> Raw:
        """A reply that crosses the wait's withdrawal stays buffered, for the next wait."""
        signals, name = self._instance.signals, f"{mail.SIGNAL_NAME}:{command.what}"
        if signals.oldest(name) is None:
            self._send(command, name)
        try:
            value = await self._reply(name)
        except asyncio.CancelledError:
            goes_on = self._instance.cancel_reason is None and not self._instance.loop.halted
            if goes_on and not signals.is_awaited(name):  # another execution may be next to wait
                self._send(mail.Withdraw(command.what), name)
            raise
        if signals.is_awaited(name):  # the workspace has taken their requests for the same one
            self._send(command, name)
        return value

    async def look(self, key: str) -> WorkspaceInfo:
        return await _look(key)

    def expect(self, agent: Workflow[..., object]) -> int:
        if self._instance.recorder.live:
            self._instance.runner.expect(agent)
        return self._instance.recorder.now

    def _send(self, command: mail.Command, reply_as: str = "") -> str:
        instance, loop = self._instance, running_loop()
        if loop is None or loop.instance is not instance:
            raise UsageError("Only the workflow itself can use its workspace, and not its steps.")
        if instance.cancel_reason is not None:  # its workspace may be past answering
            raise Refused(
                "workspace_ended", f"The agent is being stopped: {instance.cancel_reason}"
            )
        position = instance.promises.allocate()
        instance.recorder.instant(
            position, "Workspace", mail.name_of(command), mail.encode(command)
        )
        reply_as = reply_as or f"{mail.SIGNAL_NAME}:{instance.generation}.{position}"
        request = Request(f"{instance.key} {reply_as}", command, instance.key, reply_as)
        instance.post(self.key, messages.Signal(mail.SIGNAL_NAME, mail.encode(request)))
        return reply_as

    async def _reply(self, name: str) -> Raw:
        return _value_of(_decode_reply((await self._instance.signals.receive(name)).payload))


class FromOutside:
    """A request is mail and its reply a note, unless the workspace is in this process's memory.

    With `user`, it comes from a person.
    """

    def __init__(self, engine: Callable[[], Engine], key: str, user: str | None = None) -> None:
        self.key = key
        self._engine = engine
        self._user = user
        self._abandoned: dict[str, list[asyncio.Task[Reply]]] = {}

    async def call(self, command: mail.Command) -> Raw:
        engine = self._engine()
        request, actor = self._request(engine, command), self._resident(engine)
        return _value_of(await self._reply(engine, request, actor.ask(request) if actor else None))

    async def take(self, command: mail.Await) -> Raw:
        engine, left = self._engine(), self._abandoned.setdefault(command.what, [])
        with engine.watchers.listening(self.key) as news:
            while True:
                news.clear()
                request = self._request(engine, command)
                reply = None if left else await self._take_here(engine, request, news, left)
                stale = bool(left)
                if reply is None:
                    asking = left.pop(0) if left else self._in_background(engine, request, None)
                    try:
                        reply = await asyncio.shield(asking)
                    except asyncio.CancelledError:
                        self._abandon(left, asking)
                        raise
                if reply.later_than is None:
                    return _value_of(reply)
                while not (stale or left or await self._has_rung(news, reply.later_than)):
                    pass

    async def look(self, key: str) -> WorkspaceInfo:
        return await views.info(self._engine(), key)

    def expect(self, agent: Workflow[..., object]) -> int:
        return self._engine().clock.now()

    async def _take_here(
        self, engine: Engine, request: Request, news: asyncio.Event, left: list[asyncio.Task[Reply]]
    ) -> Reply | None:
        if (actor := self._resident(engine)) is None or (answer := actor.ask(request)) is None:
            return None
        try:
            while not answer.done():  # by way of `news`, which shows the engine that a caller waits
                await news.wait()
                news.clear()
                if left and actor.withdraw(request):
                    return None
        except asyncio.CancelledError:
            if not actor.withdraw(request):
                self._abandon(left, self._in_background(engine, request, answer))
                engine.watchers.news(self.key)
            raise
        return answer.result()

    def _abandon(self, left: list[asyncio.Task[Reply]], asking: asyncio.Task[Reply]) -> None:
        left.append(asking)
        self._engine().watchers.news(self.key)  # another wait may take it over

    def _in_background(
        self, engine: Engine, request: Request, answer: Answer | None
    ) -> asyncio.Task[Reply]:
        task = asyncio.create_task(self._reply(engine, request, answer))
        task.add_done_callback(lambda it: it.cancelled() or it.exception())
        return task

    async def _has_rung(self, news: asyncio.Event, later_than: int) -> bool:
        await news.wait()
        news.clear()
        engine = self._engine()
        if self._resident(engine) is not None:
            return True  # asking costs less than looking
        record = await views.find(engine, self.key)
        rung = await persevere(engine.store.notes, self.key, "state", BELL, 0)
        stopped = record.closed or record.hold is not None
        return stopped or any(notes.read(engine.sealer, it, int) > later_than for it in rung)

    def _request(self, engine: Engine, command: mail.Command) -> Request:
        return Request(f"{CALL}{engine.random_hex(96)}", command, user=self._user)

    async def _reply(self, engine: Engine, request: Request, answer: Answer | None) -> Reply:
        posted = False
        while answer is None or (reply := await answer) is None:
            with engine.watchers.listening(self.key) as news:
                while not ((actor := self._resident(engine)) and (answer := actor.rejoin(request))):
                    news.clear()
                    if (reply := await self._stored_reply(self._engine(), request)) is not None:
                        return reply
                    if posted or await self._post(engine, request):
                        await news.wait()
                    posted = True
        return reply

    async def _stored_reply(self, engine: Engine, request: Request) -> Reply | None:
        record = await views.find(engine, self.key)
        for note in await persevere(engine.store.notes, self.key, "reply", request.id, 0):
            return notes.read(engine.sealer, note, Reply)
        if record.closed:
            if request.reply is not None:
                trail = await views.history(engine, record)
                if any(entry.cause == request.id for entry in trail.entries):
                    return request.reply
            return Reply(rule="workspace_ended", message=f"{self.key} has {record.head.status}.")
        if record.hold is not None:
            raise Held(self.key, record.hold.kind, record.hold.reason)
        return None

    async def _post(self, engine: Engine, request: Request) -> bool:
        signal = messages.Signal(mail.SIGNAL_NAME, mail.encode(request))
        stamp = engine.clock.stamp(engine.clock.now())
        message = messages.message(request.id, self.key, stamp, signal, engine.sealer)
        return await engine.submit(Post(message, once=True)) is None

    def _resident(self, engine: Engine) -> WorkspaceActor | None:
        stream = engine.node and engine.node.residents.streams.get(self.key)
        is_one = stream and type(stream.actor) is WorkspaceActor
        return cast(WorkspaceActor, stream.actor) if stream and is_one else None
