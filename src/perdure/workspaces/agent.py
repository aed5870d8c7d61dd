"""What an agent can do in its workspace. In a workflow, every call is durable."""

import asyncio
import contextlib
from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import Any, Literal, Unpack, get_args

import msgspec
from msgspec import Raw

from perdure.clock import Duration, to_ms
from perdure.errors import BadValue, WorkspaceFailed
from perdure.journal import failures, ids, values
from perdure.workflows.catalogue import checked
from perdure.workflows.definitions import Workflow
from perdure.workflows.loop import current_instance
from perdure.workspaces import events as ev
from perdure.workspaces import mail, settings, views
from perdure.workspaces.lines import FromWorkflow, Line
from perdure.workspaces.rules import EnvelopeType, Priority, Urgency
from perdure.workspaces.settings import Budget, Gate, Options, one_of
from perdure.workspaces.views import Envelope, Outcome, Signal, WorkspaceInfo

_NO_CONTENT: Any = object()
_envelope = msgspec.json.Decoder(tuple[ev.EnvelopeDelivered, int]).decode
_signal = msgspec.json.Decoder(tuple[ev.SignalDelivered, int]).decode
_report = msgspec.json.Decoder(ev.ChildReported).decode


def current() -> "Agent":
    """The workspace of the running workflow, which must be an agent or the child of one."""
    return Agent(FromWorkflow(current_instance("workspaces.current")))


class Agent:
    """A call that breaks a rule raises `Refused`, and changes nothing."""

    def __init__(self, line: Line) -> None:
        self.id = line.key
        self._line = line

    def __repr__(self) -> str:
        return f"<Agent of {self.id!r}>"

    # Its own work

    async def checkpoint(
        self,
        content: object,
        *,
        tokens: int | None = None,
        cost: Decimal | float | None = None,
        final: bool = False,
        confidence: Literal["high", "medium", "low"] = "medium",
        intent: str = "",
        resources: Collection[str] | None = None,
        parent: str | None = None,
        **unknown: object,
    ) -> str:
        """Keep work so far, with what it has cost since the last. Gives the checkpoint's id.

        `resources` names what it writes, by default the same as the last. `parent`, if given, must
        be the newest checkpoint.
        """
        settings.only(unknown)
        command = mail.Checkpoint(
            values.encode(content, "A checkpoint's content"),
            bool(final),
            one_of(confidence, ("high", "medium", "low"), "confidence"),
            text(intent, "intent"),
            None if resources is None else tuple(settings.names(resources, "resources")),
            settings.amounts(tokens, cost),
            None if parent is None else text(parent, "parent"),
        )
        return str(await self._call(command))

    async def spend(
        self, *, tokens: int | None = None, cost: Decimal | float | None = None
    ) -> None:
        await self._call(mail.Spend(settings.amounts(tokens, cost)))

    async def signal(
        self,
        type: Literal["ready", "started", "blocked", "complete", "failed"],
        reason: str = "",
        **unknown: object,
    ) -> None:
        settings.only(unknown)
        await self._call(mail.Emit(text(type, "A signal"), text(reason, "reason")))

    async def complete(self, content: object = _NO_CONTENT) -> None:
        """Hand the work in, with a final checkpoint. A workflow does so by returning."""
        await self._call(mail.Finish(_content(content)))

    async def blocked(self, reason: str) -> Envelope:
        """Say why it cannot go on, wait for the next envelope, and start again."""
        await self.signal("blocked", reason)
        envelope = await self.receive()
        await self.signal("started")
        return envelope

    async def wait_out(self, reason: str, longest: Duration) -> Envelope | None:
        """As `blocked`, for trouble that may pass by itself. After `longest` it gives None."""
        seconds, envelope = to_ms(longest, "longest") / 1000, None
        await self.signal("blocked", reason)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                envelope = await self.receive()
        await self.signal("started")
        return envelope

    # Envelopes and signals

    async def send(
        self,
        content: object,
        to: str | None = None,
        *,
        type: EnvelopeType | None = None,
        priority: Urgency = "normal",
        in_reply_to: str | None = None,
        rights: Sequence[tuple[Literal["send", "send_once"], str]] = (),
        **unknown: object,
    ) -> str:
        """Send an envelope, by default to the parent. Gives its id once it is on its way.

        To a child, the first is a directive and the rest are feedback. To others it is a query.
        """
        settings.only(unknown)
        command = mail.Send(
            None if to is None else workspace_id(to),
            None if type is None else one_of(type, get_args(EnvelopeType), "type"),
            values.encode(content, "An envelope's content"),
            priority if priority == "normal" else one_of(priority, get_args(Urgency), "priority"),
            None if in_reply_to is None else text(in_reply_to, "in_reply_to"),
            _rights(rights) if rights else [],
        )
        return str(await self._call(command))

    async def acknowledged(self, envelope: str) -> None:
        """Wait until an envelope is in its target's inbox. Raises `Refused` if it cannot be."""
        await self._call(mail.Await("acknowledgement", text(envelope, "An envelope's id")))

    async def receive(self, type: Any = Any) -> Envelope:
        """Wait for the next envelope, the most urgent first. Its content is decoded as `type`."""
        codec = values.codec_for(type, "The envelope's content")
        event, at = _envelope(await self._line.take(mail.Await("envelope")))
        return views.envelope_of(event, at, codec.decode(event.content))

    async def next_signal(self) -> Signal:
        return views.signal_of(*_signal(await self._line.take(mail.Await("signal"))))

    async def read(self, workspace: str | None = None) -> WorkspaceInfo:
        """Its own state, or that of one which it may see."""
        target = self.id if workspace is None else workspace_id(workspace)
        await self._call(mail.Read(target))
        return await self._line.look(target)

    # People

    async def approval(self, title: str, gate: Gate, details: object = None) -> dict[str, Any]:
        """Wait for a person to approve, and give the variables that they set."""
        if not isinstance(gate, Gate) or gate.fallback == "coordinator":
            raise BadValue("An approval needs a Gate whose fallback is 'approve' or 'reject'.")
        patience, about = gate.patience(), values.encode(details, "The details")
        command = mail.Approve(text(title, "title"), about, patience.timeout, patience.fallback)
        return dict(await self._call(command))

    async def escalate(self, reason: str) -> Any:
        """Block until a person answers, and give their variables, or the coordinator's feedback."""
        return await self._call(mail.Escalate(text(reason, "reason")))

    # Coordinating

    async def spawn(
        self, agent: Workflow[..., Any], /, *args: Any, **options: Unpack[Options]
    ) -> str:
        """Create a workspace with this workflow as its agent, and these arguments as directive."""
        directive = checked(agent).signature.pack(args, {})
        agent.signature.unpack(directive)
        binding = settings.binding_of(agent, self._line.expect(agent))
        return str(
            await self._call(mail.Create(settings.spec_of(options, binding, False), directive))
        )

    async def create(self, **options: Unpack[Options]) -> str:
        """Create a workspace for an agent elsewhere. It is idle until it is sent an envelope."""
        return str(await self._call(mail.Create(settings.spec_of(options, None, False))))

    async def outcome(self, child: str) -> Outcome:
        """Wait until a child has completed or failed."""
        report = _report(await self._line.call(mail.Await("outcome", workspace_id(child))))
        content = values.plain(report.content) if report.content else None
        return Outcome(child, report.state, report.reason, content, views.usage_of(report.consumed))

    async def integrate(
        self,
        child: str,
        type: Any = Any,
        *,
        strategy: Literal["direct", "layered"] = "layered",
        conflicts: Sequence[ev.Clash] = (),
    ) -> Any:
        """Wait for a child's work, take it in, and give it, decoded as `type`.

        Raises `WorkspaceFailed` if the child has failed. Raises `Conflict` if it has written what
        another has, unless that is `direct`, or if the caller has found `conflicts` of its own.
        """
        codec = values.codec_for(type, f"The work of {workspace_id(child)}")
        how = one_of(strategy, ("direct", "layered"), "strategy")
        command = mail.Integrate(child, "accept", how, _checked(conflicts, ev.Clash, "conflicts"))
        if (outcome := await self.outcome(child)).state == "failed":
            raise WorkspaceFailed(child, outcome.reason)
        return codec.decode(await self._line.call(command))

    async def reject(self, child: str, *, revise: bool = False) -> None:
        """Turn a child's completed work down, which fails it."""
        await self._call(mail.Integrate(workspace_id(child), "revise" if revise else "reject"))

    async def salvage(self, child: str) -> Any:
        """Take in the newest checkpoint of a child that has failed."""
        return await self._call(mail.Integrate(workspace_id(child), "salvage"))

    async def resolve(
        self,
        child: str,
        content: object = _NO_CONTENT,
        *,
        how: Literal["coordinator_resolve", "escalate", "agent_rework"] = "coordinator_resolve",
    ) -> Any:
        """End a conflict: with this content or the child's, through a person, or by failing it."""
        one_of(how, ("coordinator_resolve", "escalate", "agent_rework"), "how")
        return await self._call(mail.Resolve(workspace_id(child), how, _content(content)))

    async def wind_down(self, child: str, grace: Duration) -> str:
        """Ask a child to complete. It fails if it has not within `grace`."""
        content, limit = mail.encode({"intent": "graceful_termination"}), to_ms(grace, "grace")
        command = mail.Send(workspace_id(child), "feedback", content, "urgent", grace_period=limit)
        return str(await self._call(command))

    async def abort(self, workspace: str, reason: str = "") -> None:
        await self._order(workspace, mail.Abort(text(reason, "reason")))

    async def abort_group(self, group: str, reason: str = "") -> list[str]:
        """Gives the children that were told to stop."""
        action = mail.Abort(text(reason, "reason"))
        return list(await self._call(mail.Batch(ids.check_name(group, "group"), action)))

    async def suspend(self, workspace: str, reason: str = "") -> None:
        await self._order(workspace, mail.Suspend(text(reason, "reason")))

    async def resume(self, workspace: str) -> None:
        await self._order(workspace, mail.Resume())

    async def migrate(self, workspace: str, agent: Workflow[..., Any] | None = None) -> None:
        """Replace its agent by a workflow that takes the same directive, or by one elsewhere."""
        binding = None
        if agent is not None:
            signature = checked(agent).signature
            recall = mail.Order(workspace_id(workspace), mail.Recall())
            signature.unpack(await self._line.call(recall))
            binding = settings.binding_of(agent, self._line.expect(agent))
        await self._order(workspace, mail.Migrate(binding))

    async def set_priority(self, workspace: str, priority: Priority) -> None:
        await self._order(workspace, prioritizing(priority))

    async def set_group_priority(self, group: str, priority: Priority) -> list[str]:
        command = mail.Batch(ids.check_name(group, "group"), prioritizing(priority))
        return list(await self._call(command))

    async def raise_budget(self, workspace: str, budget: Budget) -> None:
        await self._order(workspace, raising(budget))

    async def grant_sight(self, workspace: str, of: str) -> None:
        await self._order(workspace, mail.Grant(workspace_id(of)))

    async def revoke_rights(self, workspace: str, to: str) -> None:
        await self._order(workspace, mail.Revoke(workspace_id(to)))

    async def _order(self, workspace: str, action: mail.Action) -> None:
        await self._call(mail.Order(workspace_id(workspace), action))

    async def _call(self, command: mail.Command) -> Any:
        return values.plain(await self._line.call(command))


def text(given: object, what: str) -> str:
    if not isinstance(given, str) or len(given) > settings.LONGEST_REASON:
        raise BadValue(f"{what} must be text of up to {settings.LONGEST_REASON:,} characters.")
    return failures.storable(given)


def workspace_id(given: object) -> str:
    if not isinstance(given, str) or not ids.is_printable(text(given, "A workspace's id")):
        raise BadValue(f"A workspace's id is text, as spawn gives it, and not {given!r:.80}.")
    return given


def prioritizing(priority: Priority) -> mail.Prioritize:
    return mail.Prioritize(one_of(priority, get_args(Priority), "priority"))


def raising(budget: Budget) -> mail.RaiseBudget:
    if not isinstance(budget, Budget):
        raise BadValue(f"Give the new limits as a Budget, not as {budget!r:.80}.")
    return mail.RaiseBudget(budget.limits())


def _content(content: object) -> Raw:
    return ev.NOTHING if content is _NO_CONTENT else values.encode(content, "The content")


def _rights(given: object) -> list[tuple[Literal["send", "send_once"], str]]:
    rights = _checked(given, tuple[Literal["send", "send_once"], str], "rights")
    return [(kind, workspace_id(target)) for kind, target in rights]


def _checked(given: object, item: Any, name: str) -> list[Any]:
    what = f"The argument {name}"
    items: list[Any] = values.codec_for(list[item], what).decode(values.encode(given, what))
    if len(items) > settings.MOST_NAMES:
        raise BadValue(f"{what} can have up to {settings.MOST_NAMES} items, not {len(items):,}.")
    return items
