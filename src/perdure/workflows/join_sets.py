"""Join sets: submit many calls, then take their results as they come or all together."""

import asyncio
from collections import deque
from collections.abc import Callable, Sized
from typing import Any, ParamSpec

from perdure.errors import UsageError
from perdure.journal import events
from perdure.workflows.definitions import Definition
from perdure.workflows.invocations import Invocation
from perdure.workflows.loop import current_instance

P = ParamSpec("P")


class JoinSet:
    """Made by `perdure.join_set()`. Members that nobody takes are cancelled when the workflow
    ends. `len` counts those not taken yet, and `async for` takes them as they finish."""

    def __init__(self) -> None:
        self._instance = instance = current_instance("join_set")
        self._id = instance.promises.allocate()
        instance.recorder.act(events.JoinSetCreated(self._id))
        self._pending: dict[int, Invocation] = {}
        self._finished: deque[Invocation] = deque()
        self._waiters: list[tuple[Callable[[], bool], asyncio.Future[None]]] = []
        self._sealed = False

    def submit(self, target: Definition[P, Any], /, *args: P.args, **kwargs: P.kwargs) -> None:
        """Start a step or a child workflow, without waiting for it."""
        if not isinstance(target, Definition):
            raise UsageError(
                "submit takes a step or a workflow and then its arguments: "
                "write submit(charge, order), not submit(charge(order))."
            )
        if self._sealed:
            raise UsageError(
                "A join set takes no more members once it has given a result. Make a new one."
            )
        member = self._instance.invocations.schedule(target, args, kwargs)
        member.on_done = self._member_done
        self._instance.invocations.unawaited[member.position] = member
        self._pending[member.position] = member
        self._instance.recorder.act(events.JoinSetSubmitted(self._id, member.position))

    async def next(self) -> Any:
        """The result of the next member to finish. If that member failed, raises its error."""
        await self._until(lambda: bool(self._finished) or not self._pending, None)
        if not self._finished:
            raise UsageError("This join set has no members left. Check len() before next().")
        return self._take(self._finished.popleft()).result()

    async def all(self) -> list[Any]:
        """The results not yet taken, in the order of submission.

        Waits for every member, and then raises the first error if there is one.
        """
        await self._until(lambda: not self._pending, self._pending)
        members = sorted(self._finished, key=lambda member: member.position)
        self._finished.clear()
        return [member.result() for member in [self._take(member) for member in members]]

    def __len__(self) -> int:
        return len(self._pending) + len(self._finished)

    def __aiter__(self) -> "JoinSet":
        return self

    async def __anext__(self) -> Any:
        if not self:
            raise StopAsyncIteration
        return await self.next()

    async def _until(self, condition: Callable[[], bool], lacking: Sized | None) -> None:
        loop, joins = self._instance.loop, self._instance.promises.joins
        while loop.halted or not condition():
            waiter = (condition, loop.create_future())
            self._waiters.append(waiter)
            joins.append(lacking)
            try:
                await waiter[1]
            finally:
                self._waiters.remove(waiter)
                joins.remove(lacking)

    def _member_done(self, member: Invocation) -> None:
        del self._pending[member.position]
        self._finished.append(member)
        for condition, future in self._waiters:
            if condition() and not future.done():
                future.set_result(None)

    def _take(self, member: Invocation) -> Invocation:
        assert member.outcome is not None
        self._sealed = True
        self._instance.recorder.act(
            events.JoinSetAwaited(self._id, member.position, member.outcome)
        )
        return member
