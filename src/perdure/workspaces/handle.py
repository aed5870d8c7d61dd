"""A workspace as a person sees it and steers it."""

import asyncio
import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar, cast, get_args

from msgspec import Raw

from perdure.engine.engine import Engine
from perdure.errors import Held, KeyConflict, WorkspaceFailed
from perdure.journal import ids, values
from perdure.store.operations import Refusal, Release
from perdure.workflows.definitions import Workflow
from perdure.workspaces import agent, fold, kind, mail, settings, views
from perdure.workspaces import events as ev
from perdure.workspaces.agent import Agent
from perdure.workspaces.lines import FromOutside
from perdure.workspaces.rules import EnvelopeType, Priority, Urgency
from perdure.workspaces.settings import Budget, one_of
from perdure.workspaces.trails import Trail
from perdure.workspaces.views import WorkspaceInfo

R = TypeVar("R")

_AGENT_POLL_S = 1.0


class Workspace(Generic[R]):
    """Comes from `Runtime.start_workspace` and `Runtime.workspace`. Changes need a worker."""

    def __init__(
        self,
        id: str,
        engine: Callable[[], Engine],
        user: str = "operator",
        body: Workflow[..., R] | None = None,
    ) -> None:
        self.id = agent.workspace_id(id)
        self._engine = engine
        self._line = FromOutside(engine, id, ids.check_name(user, "user"))
        self._body = body

    def __repr__(self) -> str:
        return f"<Workspace {self.id!r}>"

    def agent(self) -> Agent:
        """Act as its agent, if that is not a workflow."""
        return Agent(FromOutside(self._engine, self.id))

    async def info(self) -> WorkspaceInfo:
        return await views.info(self._engine(), self.id)

    async def trail(self) -> Trail:
        """That of its whole tree."""
        engine = self._engine()
        own = await views.history(engine, await views.find(engine, self.id))
        root = cast(ev.WorkspaceCreated, own.entries[0].event).root
        return Trail([await views.history(engine, it) async for it in views.records(engine, root)])

    async def result(self) -> R:
        """Wait until it has closed, and give its final checkpoint. Raises `WorkspaceFailed`."""
        engine = self._engine()
        while not (record := await views.find(engine, self.id)).closed:
            for it in filter(None, (record, await engine.find(f"{self.id}~:0"))):
                if it.hold is not None:
                    raise Held(it.identity.key, it.hold.kind, it.hold.reason)
            with contextlib.suppress(TimeoutError):  # to see whether its agent is held
                async with asyncio.timeout(_AGENT_POLL_S):
                    await engine.watchers.wait(self.id)
        ended = fold.folded((await views.history(engine, record)).sound)
        if ended.state == "failed":
            raise WorkspaceFailed(self.id, ended.reason)
        finals = [it.content for it in ended.checkpoints if it.status == "final"]
        decode = values.plain if self._body is None else self._body.signature.result.decode
        return cast(R, decode(finals[-1]) if finals else None)

    async def abort(self, reason: str = "") -> None:
        await self._line.call(mail.Abort(agent.text(reason, "reason")))

    async def suspend(self, reason: str = "") -> None:
        await self._line.call(mail.Suspend(agent.text(reason, "reason")))

    async def resume(self) -> None:
        await self._line.call(mail.Resume())

    async def release(self) -> bool:
        """End a hold, so that a worker tries again. False if there was none."""
        engine = self._engine()
        held = (await views.find(engine, self.id)).hold is not None
        return held and await engine.submit(Release(self.id))

    async def raise_budget(self, budget: Budget) -> None:
        await self._line.call(agent.raising(budget))

    async def set_priority(self, priority: Priority) -> None:
        await self._line.call(agent.prioritizing(priority))

    async def transfer(self, owner: str) -> None:
        await self._line.call(mail.Transfer(ids.check_name(owner, "owner")))

    async def inject(
        self, content: object, *, type: EnvelopeType = "feedback", priority: Urgency = "normal"
    ) -> str:
        """Put an envelope into its inbox. Gives the envelope's id."""
        action = mail.Inject(
            one_of(type, get_args(EnvelopeType), "type"),
            values.encode(content, "An envelope's content"),
            one_of(priority, get_args(Urgency), "priority"),
        )
        return str(values.plain(await self._line.call(action)))


async def start(
    engine: Engine,
    body: Workflow[..., Any] | None,
    args: Sequence[Any],
    key: str,
    options: Mapping[str, Any],
    kwargs: Mapping[str, Any] | None = None,
) -> None:
    """The same key with the same agent and arguments is the same workspace."""
    binding, given = None, ev.NOTHING
    if body is not None:
        binding, given = (
            settings.binding_of(body, engine.clock.now()),
            body.signature.pack(args, kwargs or {}),
        )
        body.signature.unpack(given)
        await engine.keep(body.source)
    spec = settings.spec_of(options, binding, is_root=True)
    created = ev.WorkspaceCreated(ids.check_key(key), None, key, spec, given)
    record = await engine.find(key)
    if record is None:
        identity, origin = kind.identity_of(created), kind.origin_of(created)
        result = await engine.create(identity, kind.WORKSPACE, created, key, origin)
        if not isinstance(result, Refusal):
            return
        record = await engine.find(key)
    if record is not None and record.identity.kind == kind.WORKSPACE.name:
        first = cast(ev.WorkspaceCreated, (await views.history(engine, record)).entries[0].event)
        if _is_same(first, body, given):
            return
    raise KeyConflict(f"The key {key!r} is taken by something else. Choose another key.")


def _is_same(first: ev.WorkspaceCreated, body: Workflow[..., Any] | None, given: Raw) -> bool:
    if body is None or first.spec.agent is None:
        return body is None and first.spec.agent is None
    same_name = ids.name_in(first.spec.agent.route) == body.name
    return same_name and body.signature.same_input(first.input, given)
