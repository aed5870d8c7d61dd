"""What `import perdure` gives, what it costs, and what a type checker makes of it."""

import inspect
import subprocess
import sys

import perdure

PUBLIC = """
    AlreadyFinished BadValue BlockingExecution BlockingRuntime BlockingSchedule BlockingTask
    BlockingTransaction BlockingWorkspace BpmnError Cancelled ClientTransaction Clock CodecError
    Cron DeadLetter
    Duplicate Encryption Execution ExecutionInfo Held HttpError HttpResponse InvalidProcess Job
    JoinSet KeyConflict Limits LinkInfo Nats NotFound Output PayloadCodec PerdureError ProcessError
    ProcessInfo Pruned Queue QueueInfo Rate Request Retry Runtime Schedule ScheduleInfo Status Step
    StepInfo StepTimeout StoreDamaged StoreError StoreUnavailable Task TaskInfo Terminated TimedOut
    Transaction UsageError Webhook WebhookReceiver Workflow broadcast continue_as_new current_step
    current_transaction emit heartbeat http is_replaying join_set last_heartbeat load logger now
    patched publish random receive receive_request set_state step subscribe uuid4 workflow
"""

TESTING = """
    Crash CrashReport Outcome SkippingClock StepCall StepMock assert_replays check_crashes mock_step
"""
WORKSPACES = """
    Agent Budget Checkpoint Clash Conflict Envelope Gate OutagePolicy Outcome Refused Role Signal
    Trail TrailEntry Usage Workspace WorkspaceFailed WorkspaceInfo current
"""
HEAVY = {"cronsim", "cryptography", "httpx", "pytest", "rich", "sqlite3", "typer"}

# Under --strict an ignore that is not needed is an error, so each one asserts a rejection.
TYPED = """
import asyncio
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, assert_type
from uuid import UUID

import perdure

@dataclass
class Order:
    item: str

@perdure.step
async def charge(order: Order) -> int:
    return perdure.current_step().attempt

@perdure.step
def label(order: Order, *, copies: int = 1) -> bytes:
    return b""

@perdure.step(retry=perdure.Retry(attempts=5, backoff=0.5), timeout=30)
async def reserve(order: Order) -> bool:
    return True

@perdure.step(timeout=timedelta(seconds=1))
def weigh(order: Order) -> float:
    return 1.0

@perdure.workflow(version=2)
async def ship(order: Order, express: bool = False) -> str:
    return ""

@perdure.workflow
async def checkout(order: Order) -> int:
    assert_type(await charge(order), int)
    assert_type(await label(order, copies=2), bytes)
    assert_type(await reserve(order), bool)
    assert_type(await weigh(order), float)
    assert_type(await charge.options(timeout=5)(order), int)
    assert_type(await ship(order), str)
    assert_type(await asyncio.gather(charge(order), weigh(order)), tuple[int, float])
    assert_type(asyncio.create_task(charge(order)), asyncio.Task[int])
    assert_type(await perdure.receive("a", Order), Order)
    assert_type(await perdure.receive("a", list[int]), list[int])
    assert_type(await perdure.receive("a"), Any)
    assert_type(await asyncio.gather(perdure.receive("a", int), ship(order)), tuple[int, str])
    assert_type(await perdure.http("GET", ""), perdure.HttpResponse)
    assert_type((perdure.now(), perdure.random(), perdure.uuid4()), tuple[datetime, float, UUID])
    perdure.join_set().submit(label, order, copies=2)

    await charge("tea")  # type: ignore[arg-type]
    await label(order, 2)  # type: ignore[call-arg]
    await reserve()  # type: ignore[call-arg]
    await weigh.options(timeout=1)(1)  # type: ignore[arg-type]
    await ship(order, express="yes")  # type: ignore[arg-type]
    perdure.join_set().submit(charge, "tea")  # type: ignore[arg-type]
    charge(order)  # type: ignore[unused-coroutine]
    return 0

@perdure.workflow  # type: ignore[arg-type]
def not_async() -> None: ...

async def main(order: Order) -> None:
    async with perdure.Runtime("shop.db", workflows=[checkout, ship]) as runtime:
        execution = await runtime.start(checkout, order, key="a")
        assert_type(await execution.result(), int)
        assert_type(await (await runtime.start(ship, order)).result(), str)
        assert_type(await (await runtime.start(ship, order, True)).result(), str)
        assert_type(await (await runtime.start(ship, kwargs={"order": order})).result(), str)
        assert_type(await runtime.execution("a", ship).result(), str)
        assert_type(await runtime.execution("a").result(), Any)

        await runtime.start(checkout, "tea")  # type: ignore[arg-type]
        await runtime.start(checkout)  # type: ignore

def script(order: Order) -> None:
    assert_type(perdure.testing.SkippingClock().now(), datetime)
    perdure.tasting  # type: ignore[attr-defined]
    with perdure.BlockingRuntime("shop.db", workflows=[checkout, ship]) as runtime:
        execution = runtime.start(checkout, order, key="a")
        assert_type(execution.result(timeout=5), int)
        assert_type(execution.fork().result(), int)
        assert_type(execution.ask("a", type=Order), Order)
        assert_type(execution.state("a", Order), Order | None)
        assert_type(next(execution.output(type=Order)).value, Order)
        assert_type(runtime.start(ship, kwargs={"order": order}).result(), str)
        assert_type(runtime.execution("a", ship).result(), str)
        assert_type(runtime.start_in(None, ship, order).result(), str)
        with runtime.transaction() as transaction:
            assert_type(transaction.start(ship, order), perdure.BlockingExecution[str])

        runtime.start(checkout, "tea")  # type: ignore[arg-type]
"""


def python(*args, **options):
    done = subprocess.run([sys.executable, *args], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_public_names_are_these_and_no_others():
    exposed = {
        name for name, it in vars(perdure).items() if name[0] != "_" and not inspect.ismodule(it)
    }
    assert set(perdure.__all__) == exposed | set(perdure._LAZY) == set(PUBLIC.split())
    assert all(hasattr(perdure, name) for name in perdure.__all__)


def test_every_public_exception_is_a_perdure_error():
    classes = [it for it in vars(perdure).values() if isinstance(it, type)]
    errors = [cls for cls in classes if issubclass(cls, BaseException)]
    assert errors
    assert all(issubclass(cls, perdure.PerdureError) for cls in errors)


def test_importing_loads_nothing_heavy():
    loaded = python("-c", "import sys, perdure; print(*sys.modules)").split()
    assert "perdure.runtime" in loaded
    assert not {*HEAVY, "perdure.feel", "perdure.testing", "perdure.workspaces"}.intersection(
        loaded
    )


def test_the_test_kit_loads_when_it_is_first_used_and_needs_no_pytest():
    code = "import sys, perdure; perdure.testing.SkippingClock(); print(*sys.modules)"
    assert not HEAVY.intersection(python("-c", code).split())
    assert not hasattr(perdure, "tasting")
    assert set(perdure.testing.__all__) == set(TESTING.split())


def test_feel_loads_when_it_is_first_used():
    assert python("-c", "import perdure; print(perdure.feel.evaluate('1 + 1'))") == "2\n"
    assert set(perdure.feel.__all__) == {"FeelLimitError", "FeelSyntaxError", "evaluate"}


def test_workspaces_load_when_they_are_first_used():
    assert python("-c", "import perdure; print(perdure.workspaces.Usage().tokens)") == "0\n"
    assert set(perdure.workspaces.__all__) == set(WORKSPACES.split())


def test_a_type_checker_infers_results_and_rejects_wrong_arguments(tmp_path):
    (tmp_path / "shop.py").write_text(TYPED)
    python("-m", "mypy", "--strict", "shop.py", cwd=tmp_path)
