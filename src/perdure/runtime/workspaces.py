"""The part of `Runtime` that operates workspaces, which are imported only when they are used."""

from collections.abc import AsyncIterator, Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

from perdure.engine.engine import Engine
from perdure.engine.node import Node
from perdure.errors import BadValue
from perdure.runtime.starting import made_up_key
from perdure.workflows.catalogue import checked
from perdure.workflows.definitions import Workflow

if TYPE_CHECKING:
    from perdure.workspaces import Workspace, WorkspaceInfo
    from perdure.workspaces.settings import RootOptions

R = TypeVar("R")


class WorkspaceOperations:
    _engine: Callable[[], Engine]

    async def start_workspace(
        self,
        coordinator: Workflow[..., R] | None = None,
        /,
        *args: Any,
        key: str | None = None,
        kwargs: Mapping[str, Any] | None = None,
        **options: "Unpack[RootOptions]",
    ) -> "Workspace[R]":
        """Create the root of a tree. Without a workflow, the caller is to be its agent.

        The same key with the same workflow and arguments gives the same workspace.
        """
        from perdure.workspaces import handle

        engine = self._engine()
        if coordinator is None and (args or kwargs):
            raise BadValue("Arguments are for a workflow, and none was given.")
        name = "workspace" if coordinator is None else checked(coordinator).name
        key = made_up_key(engine, name) if key is None else key
        await handle.start(engine, coordinator, args, key, options, kwargs)
        return handle.Workspace(key, self._engine, body=coordinator)

    def workspace(self, id: str, *, user: str = "operator") -> "Workspace[Any]":
        """What is done through it is recorded as done by `user`."""
        from perdure.workspaces import Workspace

        return Workspace(id, self._engine, user)

    async def workspaces(self, root: str | None = None) -> "AsyncIterator[WorkspaceInfo]":
        """Those of one tree or of all, oldest first."""
        from perdure.workspaces import views

        engine = self._engine()
        async for record in views.records(engine, root):
            yield views.info_of(await views.history(engine, record))


def serve(node: Node) -> None:
    from perdure.workspaces import actor

    actor.serve(node)
