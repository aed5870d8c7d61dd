"""A finished instance is freed at once, and leaves no work for the garbage collector."""

import gc

import pytest

import perdure
from perdure.processes.kernel import Kernel
from perdure.workflows.attempts import Attempt
from perdure.workflows.instance import Instance
from perdure.workflows.invocations import Invocation
from tests.support import diagrams as d


def parts():
    return {it for it in gc.get_objects() if type(it) in (Instance, Kernel, Invocation, Attempt)}


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


async def test_a_finished_instance_needs_no_collector(store, load, no_collector):
    during = []

    async def count(job):
        during.append({type(it) for it in parts() - before})

    process = load("start -> a -> s -> end", d.script("s", "n", "1"), handlers={"a": count})
    async with perdure.Runtime(store, [process]) as runtime:
        before = parts()
        assert await (await runtime.start(process)).result() == {"n": 1}
        assert during == [{Instance, Kernel, Invocation, Attempt}]
        assert parts() <= before
