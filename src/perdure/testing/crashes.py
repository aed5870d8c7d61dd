"""Running a workflow with a crash at every commit, and comparing how the runs end."""

import asyncio
import copy
import inspect
import itertools
import operator
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, TypeVar

from perdure.clock import Duration, to_ms
from perdure.errors import Held, UsageError
from perdure.runtime import Execution, Runtime
from perdure.testing.faults import Fuse
from perdure.testing.reports import Crash, CrashReport, Outcome
from perdure.testing.scratch import Scratch
from perdure.workflows.catalogue import Catalogue, checked
from perdure.workflows.definitions import Workflow
from perdure.workflows.queues import Queue

T = TypeVar("T")

Hook = Callable[..., object]

_NO_END = (
    "It must come to an end by itself. Send its signals from `drive`, list its children in "
    "`workflows`, and raise `timeout` if its steps are slow."
)
_UNSTEADY = (
    "Again with no crash: {}\nRuns differ even without a crash. Reset what they share in `setup`, "
    "or let `same` ignore what may differ, such as times."
)


async def check_crashes(
    workflow: Workflow[..., Any],
    /,
    *args: Any,
    kwargs: Mapping[str, Any] | None = None,
    workflows: Iterable[Workflow[..., Any]] = (),
    queues: Iterable[Queue] | None = None,
    setup: Hook | None = None,
    drive: Hook | None = None,
    observe: Hook | None = None,
    same: Callable[[Outcome, Outcome], bool] = operator.eq,
    timeout: Duration = 30,
    start: datetime | None = None,
    seed: int = 0,
) -> CrashReport:
    """Run a workflow cleanly, then with its worker killed before and after each commit in turn.

    Each run has a new store and a skipping clock. `setup(runtime)` comes before it, `drive(
    execution, clock, runtime)` talks to it, and `observe(runtime)` reads its effects at the end.
    A hook may be async, and may leave out parameters from the right. `same(clean, other)` compares
    two outcomes. `timeout` is the real time that one run may take.
    """
    for name, hook in {"setup": setup, "drive": drive, "observe": observe, "same": same}.items():
        if hook is not None and not callable(hook):
            raise UsageError(f"{name} must be a function, not {hook!r}.")
    plan = _Plan(
        checked(workflow),
        args,
        kwargs or {},
        [*Catalogue(workflows, None).workflows.values(), workflow],
        None if queues is None else [*queues],
        setup,
        drive,
        observe,
        to_ms(timeout, "timeout") / 1000,
        start or datetime.now(UTC),
        seed,
    )
    clean = await plan.run(counted := Fuse())
    if clean.status in ("held", "unfinished"):
        return CrashReport(workflow.name, clean, problem=_NO_END)
    if not same(clean, again := await plan.run(Fuse())):
        return CrashReport(workflow.name, clean, problem=_UNSTEADY.format(again))
    crashes = []
    # Concurrent work is grouped into commits differently each time, so a run may have more.
    for commit, landed in itertools.product(range(1, 2 * counted.commits + 1), (False, True)):
        outcome = await plan.run(fuse := Fuse(commit, landed))
        if fuse.blown:
            crashes.append(Crash(commit, landed, (*fuse.entries,), (*fuse.ran_twice,), outcome))
        elif commit > counted.commits:
            break
    differences = [it for it in crashes if not same(clean, it.outcome)]
    return CrashReport(workflow.name, clean, (*crashes,), (*differences,))


@dataclass(frozen=True)
class _Plan:
    workflow: Workflow[..., Any]
    args: Sequence[Any]
    kwargs: Mapping[str, Any]
    workflows: Sequence[Workflow[..., Any]]
    queues: Sequence[Queue] | None
    setup: Hook | None
    drive: Hook | None
    observe: Hook | None
    timeout_s: float
    start: datetime
    seed: int

    async def run(self, fuse: Fuse) -> Outcome:
        scratch = Scratch(self.workflows, self.queues, fuse, self.start, self.seed)
        async with scratch.client() as client:
            await _call(self.setup, client)
            execution = await client.start(
                self.workflow, *self.args, key=self.workflow.name, kwargs=self.kwargs
            )
            outcome = await _first(
                self._follow(execution, scratch, client, fuse),
                scratch.serve(),
                asyncio.sleep(self.timeout_s),
            )
            outcome = outcome or await _unfinished(client, f"not within {self.timeout_s:g} s")
            return replace(outcome, observed=copy.deepcopy(await _call(self.observe, client)))

    async def _follow(
        self, execution: Execution[Any], scratch: Scratch, client: Runtime, fuse: Fuse
    ) -> Outcome:
        try:
            driven = await _call(self.drive, execution, scratch.clock, client)
        except Exception as error:
            if not fuse.blown:
                raise  # no crash is to blame
            if isinstance(error, Held):
                return Outcome("held", error=_text(error))
            return Outcome("unfinished", error=f"drive raised {_text(error)}")
        outcome = await _first(_ending(execution), scratch.clock.stuck())
        outcome = outcome or await _unfinished(client, "it waits for what cannot come")
        await scratch.clock.skip(0)  # for what goes on after the end, such as a late crash
        fuse.at = None
        return replace(outcome, driven=copy.deepcopy(driven))


async def _ending(execution: Execution[Any]) -> Outcome:
    try:
        return Outcome("completed", await execution.result())
    except Exception as error:
        info = await execution.info()
        if info.hold is not None:
            return Outcome("held", error=_text(error))
        return Outcome("cancelled" if info.status == "cancelled" else "failed", error=_text(error))


async def _unfinished(client: Runtime, why: str) -> Outcome:
    async for info in client.executions(status="held"):
        assert info.hold is not None
        return Outcome("held", error=_text(Held(info.key, info.hold.kind, info.hold.reason)))
    return Outcome("unfinished", error=why)


async def _first(work: Coroutine[Any, Any, T], *rivals: Coroutine[Any, Any, None]) -> T | None:
    """What `work` gives, or None if a rival ends first. All have ended when this returns."""
    main = asyncio.create_task(work)
    tasks: list[asyncio.Task[Any]] = [main, *map(asyncio.create_task, rivals)]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()
    return main.result() if main in done else None


async def _call(hook: Hook | None, *offered: object) -> Any:
    if hook is None:
        return None
    try:
        parameters = inspect.signature(hook).parameters.values()
    except ValueError:  # a built-in, such as a list's `clear`
        wanted = 0
    else:
        wanted = sum(it.default is it.empty and it.kind < it.VAR_POSITIONAL for it in parameters)
    value = hook(*offered[:wanted])
    return await value if inspect.isawaitable(value) else value


def _text(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
