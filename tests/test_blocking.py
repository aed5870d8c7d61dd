"""The blocking facade: it mirrors the async API, and fails clearly where it would hang."""

import asyncio
import contextlib
import inspect
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

import perdure
from tests.support import diagrams as d

MIRRORS = {
    perdure.Runtime: perdure.BlockingRuntime,
    perdure.Execution: perdure.BlockingExecution,
    perdure.Schedule: perdure.BlockingSchedule,
    perdure.Task: perdure.BlockingTask,
    perdure.ClientTransaction: perdure.BlockingTransaction,
    perdure.workspaces.Workspace: perdure.BlockingWorkspace,
}
ASYNC_ONLY = {"agent"}


@perdure.workflow
async def double(n: int) -> int:
    if n < 0:
        raise TimeoutError("its own")
    return 2 * n


@perdure.workflow
async def desk() -> str:
    perdure.set_state("open", True)
    perdure.emit("hello")
    request = await perdure.receive_request("double", int)
    request.reply(2 * request.payload)
    return await perdure.receive("leave", str)


@perdure.workflow(schedule=perdure.Cron("0 0 1 1 *"))
async def yearly(when: datetime) -> None:
    pass


@pytest.fixture
def runtime(store):
    with perdure.BlockingRuntime(store, [double, desk, yearly]) as runtime:
        yield runtime


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def is_awaited(runtime):
    watchers = runtime._runtime._open.watchers
    return bool(watchers._waiting or watchers._listening)


def script(store, body):
    start = f"import os, sys, time, perdure\nstore = {store!r}\n"
    command = [sys.executable, "-c", start + inspect.cleandoc(body)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def parameters(function):
    return [
        (it.name, it.kind, it.default) for it in inspect.signature(function).parameters.values()
    ]


@pytest.mark.parametrize("cls", MIRRORS, ids=lambda cls: cls.__name__)
def test_the_facade_has_every_method_and_parameter_of_the_async_api(cls):
    names = [name for name in dir(cls) if name[0] != "_" and name not in ASYNC_ONLY]
    for name in names + ["__init__"] * (cls is perdure.Runtime):
        wanted, mirror = parameters(getattr(cls, name)), getattr(MIRRORS[cls], name)
        assert [it for it in parameters(mirror) if it in wanted or it[0] != "timeout"] == wanted
        assert not inspect.iscoroutinefunction(mirror)


def test_every_constructor_argument_reaches_the_async_runtime(monkeypatch):
    given = {name: object() for name in inspect.signature(perdure.Runtime).parameters}
    signature, passed = inspect.signature(perdure.Runtime), {}

    def note(self, *args, **kwargs):
        passed.update(signature.bind(*args, **kwargs).arguments)

    monkeypatch.setattr(perdure.Runtime, "__init__", note)
    perdure.BlockingRuntime(**given)
    assert passed == given


def test_a_caller_can_steer_a_workspace():
    @perdure.workflow
    async def listener(greeting: str) -> str:
        return f"{greeting} {(await perdure.workspaces.current().receive()).content}"

    with perdure.BlockingRuntime(":memory:", [listener]) as runtime:
        budget = perdure.workspaces.Budget
        team = runtime.start_workspace(listener, "hello", key="team", budget=budget(tokens=1))
        with pytest.raises(TimeoutError, match="team"):
            team.result(timeout=0.01)
        team.suspend("lunch")
        assert [(it.state, it.reason) for it in runtime.workspaces()] == [("suspended", "lunch")]
        team.resume()
        team.raise_budget(budget(tokens=2))
        runtime.workspace("team", user="ops").inject("there")
        assert team.result() == "hello there"
        assert team.info().budget.tokens == 2
        assert "~user:ops" in [it.body.get("from") for it in team.trail().entries]


def test_a_caller_can_talk_to_an_execution(runtime):
    execution = runtime.start(desk, key="desk")
    assert execution.ask("double", 4, type=int, id="a") == execution.ask("double", 5, id="a") == 8
    assert (execution.state(), execution.state("open")) == ({"open": True}, True)
    execution.signal("leave", "bye")
    assert [it.value for it in execution.output()] == ["hello"]
    assert list(execution.output(1)) == []
    assert runtime.execution("desk").result() == execution.info().result == "bye"
    assert execution.status() == "completed"
    assert execution.journal()[-1]["type"] == "ExecutionCompleted"


def test_a_caller_can_operate_executions(runtime):
    first, second, _ = (runtime.start(desk, key=key) for key in "abc")
    assert first.cancel("no") and second.terminate("now") and not first.release()
    with pytest.raises(perdure.Terminated, match="now"):
        second.result()
    with pytest.raises(perdure.Cancelled, match="no"):
        first.result()
    assert runtime.cancel_all(terminate=True, workflow="desk") == ["c"]
    assert [it.key for it in runtime.executions(newest_first=True, limit=2)] == ["c", "b"]
    assert first.fork("d").ask("double", 1) == 2
    assert runtime.signal_with_start(desk, key="e", signal="leave", payload="x").key == "e"
    assert runtime.queues() == []
    assert isinstance(runtime.prune(0, dry_run=True), perdure.Pruned)
    assert len(list(runtime.executions())) == 5


def test_a_caller_can_operate_schedules(runtime):
    schedule = runtime.schedule("yearly")
    schedule.pause()
    assert schedule.info().paused
    schedule.resume()
    assert [it.paused for it in runtime.schedules()] == [False]
    span = datetime(2020, 6, 1, tzinfo=UTC), datetime(2022, 6, 1, tzinfo=UTC)
    assert len(schedule.backfill(*span)) == 2
    schedule.remove()
    assert runtime.schedules() == []


def test_a_caller_can_publish_and_broadcast(store):
    @perdure.workflow
    async def reader() -> list[str]:
        return [await perdure.subscribe("news", correlation=7), await perdure.subscribe("bell")]

    with perdure.BlockingRuntime(store, [reader]) as runtime:
        assert runtime.publish("news", "expired", correlation=7, ttl=0) is False
        runtime.publish("news", "another's", correlation=8, id="once")
        runtime.publish("news", "repeat", correlation=7, id="once")
        runtime.publish("news", "mine", correlation=7)
        assert runtime.broadcast("bell", "unheard", id="once") == 0
        execution = runtime.start(reader)
        until(lambda: runtime.broadcast("bell", "rung") == 1)
        assert execution.result(timeout=30) == ["mine", "rung"]


def test_a_caller_can_follow_a_process_and_answer_its_tasks(store, tmp_path):
    flows = ["start -> one -> two -> end", "no -> end", d.boundary("no", "two", d.error("NO"))]
    process = perdure.load(d.write(tmp_path, d.process(flows, d.user("one"), d.user("two"))))

    def task_at(element):
        until(lambda: [it.element for it in runtime.tasks("key")] == [element])
        return runtime.task(runtime.tasks()[0].id)

    with perdure.BlockingRuntime(store, [process]) as runtime:
        execution = runtime.start(process, key="key")
        task = task_at("one")
        assert (task.info().key, runtime.tasks("other")) == ("key", [])
        assert list(execution.process().active) == ["one"]
        assert "<svg" in execution.svg()
        task.reject("not yet")
        with pytest.raises(perdure.NotFound):
            task.complete()
        with pytest.raises(perdure.Held, match="not yet"):
            execution.result(timeout=30)
        assert execution.release({"fixed": 1})
        task_at("one").complete({"said": 2})
        task_at("two").reject(code="NO")
        assert execution.result(timeout=30) == {"fixed": 1, "said": 2}
    with pytest.raises(perdure.UsageError, match="open"):
        task.info()


def test_many_threads_share_one_runtime(runtime):
    def work(n):
        return runtime.start(double, kwargs={"n": n}).result()

    with ThreadPoolExecutor(16) as pool:
        assert list(pool.map(work, range(100))) == list(range(0, 200, 2))


def test_a_timeout_ends_the_wait_and_not_the_execution(runtime):
    execution = runtime.start(desk, key="desk")
    with pytest.raises(TimeoutError, match="result of 'desk'"):
        execution.result(timeout=0.01)
    with pytest.raises(TimeoutError, match="reply"):
        execution.ask("unheard", timeout=0.01)
    with pytest.raises(TimeoutError, match="output"):
        next(execution.output(1, timeout=0.01))
    until(lambda: not is_awaited(runtime))
    assert execution.ask("double", 1, timeout=30) == 2
    with pytest.raises(TimeoutError, match="its own"):
        runtime.start(double, -1).result(timeout=30)
    with pytest.raises(perdure.BadValue, match="timeout"):
        execution.result(timeout="soon")


def test_ctrl_c_ends_the_wait_and_not_the_execution(runtime):
    def interrupt():
        until(lambda: is_awaited(runtime))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    execution = runtime.start(desk)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Thread(target=interrupt).start()
            execution.result()
    finally:
        signal.signal(signal.SIGINT, before)
    until(lambda: not is_awaited(runtime))
    assert execution.ask("double", 1) == 2


def test_leaving_an_iterator_early_closes_its_generator(runtime):
    closed = threading.Event()

    async def endless():
        try:
            while True:
                yield 1
        finally:
            closed.set()

    source = endless()  # held here, so that only the facade can close it
    for _ in runtime._portal.iterate(source):
        break
    assert closed.wait(30)


def test_a_transaction_commits_or_rolls_back_as_a_whole(runtime):
    with runtime.transaction() as transaction:
        transaction.execute("CREATE TABLE orders (id)")
        with pytest.raises(sqlite3.OperationalError):
            transaction.execute("NONSENSE")
        with pytest.raises(perdure.UsageError, match="inside one of its transactions"):
            runtime.start(double, 1)
        kept = transaction.start(double, 1)
    with pytest.raises(perdure.UsageError, match="has ended"):
        transaction.execute("SELECT 1")
    with pytest.raises(KeyError), runtime.transaction() as transaction:
        transaction.execute("INSERT INTO orders VALUES (?)", [1])
        lost = transaction.start(double, 2)
        raise KeyError
    assert kept.result() == 2
    with pytest.raises(perdure.NotFound):
        lost.status()
    with runtime.transaction() as transaction:
        assert transaction.execute("SELECT * FROM orders") == []


def test_a_transaction_past_its_timeout_is_rolled_back_while_its_thread_is_busy(runtime):
    with (
        ThreadPoolExecutor(1) as pool,
        pytest.raises(TimeoutError),
        runtime.transaction(timeout=0.1) as transaction,
    ):
        transaction.start(double, 1, key="lost")
        pool.submit(runtime.start, double, 2, key="other").result()
    assert "lost" not in [it.key for it in runtime.executions()]


def test_start_in_uses_the_callers_connection_on_the_callers_thread(runtime, store):
    with contextlib.closing(sqlite3.connect(store)) as connection, connection:
        connection.execute("BEGIN IMMEDIATE")
        execution = runtime.start_in(connection, double, 4)
    assert execution.result() == 8


def test_a_threaded_step_may_use_it_and_code_on_its_loop_may_not():
    @perdure.step
    def threaded() -> int:
        return runtime.start(double, 2).result()

    @perdure.step
    async def on_the_loop() -> None:
        runtime.start(double, 2)

    @perdure.workflow
    async def caller(how: str) -> int:
        if how == "closing":
            runtime.close()
        return await (threaded if how == "threaded" else on_the_loop)()

    with perdure.BlockingRuntime(":memory:", [caller, double]) as runtime:
        assert runtime.start(caller, "threaded").result() == 4
        for how in ("async", "closing"):
            with pytest.raises(perdure.UsageError, match="would wait for itself"):
                runtime.start(caller, how).result()


def test_closing_ends_every_wait_and_it_can_be_opened_again(runtime):
    execution = runtime.start(desk)
    with ThreadPoolExecutor(2) as pool:
        serving, waiting = pool.submit(runtime.serve_forever), pool.submit(execution.result)
        until(lambda: is_awaited(runtime) and runtime._runtime._open.stopped._waiters)
        runtime.close()
        assert serving.result() is None
        with pytest.raises(perdure.UsageError, match=r"open\(\)"):
            waiting.result()
    for use in (execution.status, runtime.executions, lambda: runtime.start_in(None, desk)):
        with pytest.raises(perdure.UsageError, match=r"open\(\)"):
            use()
    runtime.close()
    runtime.open()
    assert execution.ask("double", 2) == 4
    with pytest.raises(perdure.UsageError, match="already open"):
        runtime.open()


def test_a_store_that_cannot_be_opened_raises_in_the_caller(tmp_path):
    runtime = perdure.BlockingRuntime(tmp_path / "missing" / "test.db")
    with pytest.raises(perdure.StoreError, match="create the directory"):
        runtime.open()
    (tmp_path / "missing").mkdir()
    with runtime:
        assert runtime.queues() == []


def test_closing_does_not_wait_for_a_step_that_never_ends():
    started, free = threading.Event(), threading.Event()

    @perdure.step
    async def stuck() -> None:
        started.set()
        await asyncio.to_thread(free.wait)

    @perdure.workflow
    async def caller() -> None:
        await stuck()

    with perdure.BlockingRuntime(":memory:", [caller], drain=0) as runtime:
        runtime.start(caller)
        assert started.wait(30)
    free.set()


def test_a_forked_child_is_told_to_open_it_after_the_fork(store):
    body = """
        import warnings; warnings.simplefilter("ignore", DeprecationWarning)
        early, late = perdure.BlockingRuntime(store).open(), perdure.BlockingRuntime(store + "2")
        if not os.fork():
            for use in (early.queues, early.open):
                try:
                    use()
                except perdure.UsageError as error:
                    print("after the fork" in str(error))
            sys.exit(print(late.open().queues()))
        print(os.wait()[1], early.queues())
    """
    assert script(store, body).split() == ["True", "True", "[]", "0", "[]"]


def test_a_process_that_forgets_to_close_exits_and_its_step_in_flight_finishes(store):
    body = """
        import threading
        begun = threading.Event()

        @perdure.step
        def last() -> int:
            begun.set()
            threading.main_thread().join()
            return 7

        @perdure.workflow
        async def flow() -> int:
            return await last()

        perdure.BlockingRuntime(store, [flow], drain=30).open().start(flow, key="a")
        begun.wait()
    """
    script(store, body)
    with perdure.BlockingRuntime(store) as client:
        assert client.execution("a").info().result == 7
