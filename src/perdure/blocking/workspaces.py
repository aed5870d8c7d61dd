"""A workspace's handle for code that blocks. The async class documents each method."""

from typing import TYPE_CHECKING, Generic, TypeVar

from perdure.blocking.portal import Portal
from perdure.clock import Duration

if TYPE_CHECKING:
    from perdure.workspaces import Budget, Trail, Workspace, WorkspaceInfo
    from perdure.workspaces.rules import EnvelopeType, Priority, Urgency

R = TypeVar("R")


class BlockingWorkspace(Generic[R]):
    """A `Workspace` whose methods block. It has no `agent`, since an agent's code is async."""

    def __init__(self, workspace: "Workspace[R]", portal: Portal) -> None:
        self.id = workspace.id
        self._workspace = workspace
        self._portal = portal

    def __repr__(self) -> str:
        return f"<BlockingWorkspace {self.id!r}>"

    def info(self) -> "WorkspaceInfo":
        return self._portal.call(self._workspace.info)

    def trail(self) -> "Trail":
        return self._portal.call(self._workspace.trail)

    def result(self, timeout: Duration | None = None) -> R:
        return self._portal.call(self._workspace.result, timeout, f"the result of {self.id!r}")

    def abort(self, reason: str = "") -> None:
        self._portal.call(lambda: self._workspace.abort(reason))

    def suspend(self, reason: str = "") -> None:
        self._portal.call(lambda: self._workspace.suspend(reason))

    def resume(self) -> None:
        self._portal.call(self._workspace.resume)

    def release(self) -> bool:
        return self._portal.call(self._workspace.release)

    def raise_budget(self, budget: "Budget") -> None:
        self._portal.call(lambda: self._workspace.raise_budget(budget))

    def set_priority(self, priority: "Priority") -> None:
        self._portal.call(lambda: self._workspace.set_priority(priority))

    def transfer(self, owner: str) -> None:
        self._portal.call(lambda: self._workspace.transfer(owner))

    def inject(
        self, content: object, *, type: "EnvelopeType" = "feedback", priority: "Urgency" = "normal"
    ) -> str:
        return self._portal.call(
            lambda: self._workspace.inject(content, type=type, priority=priority)
        )
