"""The few things that a workspace can do in answer to an input."""

from collections.abc import Callable
from typing import Any, Final, Protocol, cast

from msgspec import Raw

from perdure.errors import Refused
from perdure.workspaces import events as ev
from perdure.workspaces import fold, mail
from perdure.workspaces.mail import Reply, Request
from perdure.workspaces.state import Workspace

LATER: Final = object()
"""What a handler gives for a request that it has deferred."""


class Port(Protocol):
    """All of it takes effect with the entries of the same input, or not at all."""

    def append(self, event: ev.TrailEvent, cause: int | str, now: int) -> int: ...
    def post(self, to: str, what: mail.Mail) -> None: ...
    def reply(self, request: Request, reply: Reply) -> None: ...
    def ring(self) -> None:
        """There is something new for an agent to take."""

    def create(self, created: ev.WorkspaceCreated) -> None: ...
    def start_agent(self, workspace: Workspace) -> None: ...
    def stop_agent(self, execution: str, reason: str) -> None: ...
    def open_task(self, name: str, kind: str, title: str, details: dict[str, Any]) -> None: ...
    def close_task(self, name: str) -> None: ...
    def degraded(self, event: ev.SystemDegraded) -> None: ...


class Turn:
    def __init__(self, it: Workspace, port: Port, handle: Callable[[Request], None]) -> None:
        self.it = it
        self.port = port
        self.handle = handle
        self.now = 0
        self.cause: int | str = 0
        self.signals: list[ev.SignalDelivered] = []
        self.answers: list[tuple[str, Reply]] = []
        """These two are for the parent, when the input has had its full effect."""
        self.adopted = False
        self.orphaned: mail.Orphan | None = None
        """Set if it ends because its parent has."""

    def record(self, event: ev.TrailEvent) -> None:
        assert not self.it.is_final
        self.cause = sequence = self.port.append(event, self.cause, self.now)
        fold.apply(self.it, event, sequence, self.now)

    def new_id(self) -> str:
        """That of the next entry, which is to record the new thing."""
        return f"{self.it.id}#{self.it.length}"

    def actor_of(self, request: Request) -> str:
        if request.user is not None:
            return f"user:{request.user}"
        return self.it.spec.role if request.via is None else "parent"

    def require(self, permission: str) -> None:
        if permission not in self.it.permissions:
            raise Refused(
                "permission_denied",
                f"The role {self.it.spec.role} of {self.it.id} lacks the permission {permission}.",
            )

    def require_state(self, doing: str, *states: str, rule: str = "invalid_transition") -> None:
        if self.it.state not in states:
            raise Refused(
                rule,
                f"{self.it.id} is {self.it.state}, and can {doing} only while it is "
                f"{' or '.join(states)}.",
            )

    def require_command(self) -> None:
        self.require("coordinate")
        self.require_state("coordinate", "active", "blocked", rule="workspace_not_active")

    def emit(self, type: str, reason: str = "", ref: str = "", actor: str = "protocol") -> str:
        """Record a signal, for the parent."""
        signal_id = self.new_id()
        self.record(ev.SignalEmitted(signal_id, type, reason, ref, actor=actor))
        self.signals.append(ev.SignalDelivered(signal_id, self.it.id, type, self.now, reason, ref))
        return signal_id

    def notice(self, type: str, reason: str = "", ref: str = "") -> None:
        """Tell the coordinator of the entry that has just been recorded. The root is its own."""
        if self.it.parent is None:
            self.remark(type, reason, ref)
        else:
            entry = f"{self.it.id}#{self.it.length - 1}"
            self.signals.append(ev.SignalDelivered(entry, self.it.id, type, self.now, reason, ref))

    def remark(self, type: str, reason: str = "", ref: str = "", *workspaces: str) -> None:
        """Tell this workspace's own agent."""
        name, own = self.new_id(), self.it.id
        self.record(ev.SignalDelivered(name, own, type, self.now, reason, ref, workspaces))

    def defer(self, request: Request, until: str) -> object:
        # Of those that have no id, because nobody awaits an answer, the newest counts.
        if not request.id or request.id not in self.it.deferred.get(until, ()):
            self.record(ev.RequestDeferred(request.id, until, mail.encode(request)))
        return LATER

    def take_deferred(self, until: str, request_id: str | None = None) -> Request | None:
        """The oldest, by default."""
        waiting = self.it.deferred.get(until, {})
        found = (
            next(iter(waiting.values()), None) if request_id is None else waiting.get(request_id)
        )
        if found is None or self.it.is_final:
            return None
        self.record(ev.RequestResumed(found.request_id, until))
        return cast(Request, mail.decode(found.request))

    def go_on(self, until: str) -> None:
        """Handle once more each request that waited for this."""
        for request_id in [*self.it.deferred.get(until, ())]:
            if (request := self.take_deferred(until, request_id)) is not None:
                self.handle(request)

    def answer(self, request: Request, value: object = None) -> None:
        self.reply(request, Reply(value if isinstance(value, Raw) else mail.encode(value)))

    def refuse(self, request: Request, error: Refused) -> None:
        conflicts = getattr(error, "conflicts", [])
        self.reply(request, Reply(rule=error.rule, message=error.message, conflicts=conflicts))

    def reply(self, request: Request, reply: Reply) -> None:
        if request.via is not None and request.id:
            self.answers.append((request.id, reply))
        elif request.id:
            self.port.reply(request, reply)
