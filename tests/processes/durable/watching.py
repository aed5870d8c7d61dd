"""Following an instance from outside."""

import contextlib

import perdure
from tests.support.stores import until


async def at(execution, *elements):
    """Wait until tokens are at just these elements."""

    async def there():
        with contextlib.suppress(perdure.NotFound):  # a child that is yet to start
            begun = (await execution.info()).entries > 1
            return begun and sorted((await execution.process()).active) == sorted(elements)

    await until(there)


async def task_at(runtime, element, key=None):
    async def listed():
        return [it for it in await runtime.tasks(key) if it.element == element]

    (task,) = await until(listed)
    return task


async def complete(runtime, element, key=None, **variables):
    await runtime.task((await task_at(runtime, element, key)).id).complete(variables)


async def held(execution, saying=""):
    async def hold():
        hold = (await execution.info()).hold
        return hold is not None and saying in hold.reason and hold

    return await until(hold)


async def instances(runtime, workflow, count=1):
    """Wait for so many executions of this name, and give all of them, oldest first."""

    async def enough():
        keys = [it.key async for it in runtime.executions() if it.workflow == workflow]
        return len(keys) >= count and keys

    return [runtime.execution(key) for key in await until(enough)]


class Notes(list):
    """A handler that notes each element for which it is called."""

    async def __call__(self, job):
        self.append(job.element_id)
