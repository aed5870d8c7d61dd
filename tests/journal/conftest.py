import asyncio
import contextlib
from decimal import Decimal

import pytest

import perdure
from tests.support.stores import until


@perdure.step
async def echo(value):
    return value


@perdure.step(retry=perdure.Retry(attempts=2, backoff=0.001))
async def refuse() -> None:
    raise OSError(2, "gone", b"\xff") from KeyError("why")


@perdure.step
async def hang() -> None:
    await asyncio.Event().wait()


@perdure.workflow
async def child(price: Decimal) -> Decimal:
    return await echo(price)


@perdure.workflow
async def failing() -> None:
    raise ValueError("é")


@perdure.workflow
async def waiting() -> None:
    await asyncio.gather(hang(), perdure.receive("never"))


@perdure.workflow
async def wide() -> None:
    await asyncio.gather(*(echo(n) for n in range(40)), asyncio.sleep(0.001))


@perdure.workflow
async def varied() -> list:
    drawn = [perdure.now(), perdure.random(), perdure.uuid4()]
    await echo({"z": [1e300, -0.0, 1e-7, 10**30, True, None], "a": "é\0\n\u2028😀"})
    await child(Decimal("1.10"))
    with contextlib.suppress(OSError):
        await refuse()
    await asyncio.sleep(0.001)
    members = perdure.join_set()
    members.submit(echo, None)
    await members.all()
    return [*drawn, await perdure.receive("go")]


async def _run_all(store):
    async with perdure.Runtime(store, [varied, child, failing, waiting, wide]) as runtime:
        started = [await runtime.start(w, key=w.name) for w in (varied, failing, waiting, wide)]
        await started[0].signal("go", {"b": 1, "a": 2})

        async def hanging():
            return any(line["type"] == "InvokeStarted" for line in await started[2].journal())

        await until(hanging)
        await started[2].cancel("enough")
        await asyncio.gather(*(it.result() for it in started), return_exceptions=True)
        return {
            it.key: await runtime.execution(it.key).journal() async for it in runtime.executions()
        }


@pytest.fixture(scope="session")
def real_store(tmp_path_factory):
    """A closed store, and the exported journals of its executions by key. Do not edit either."""
    path = tmp_path_factory.mktemp("journals") / "real.db"
    return path, asyncio.run(_run_all(path))


@pytest.fixture
def journals(real_store):
    return real_store[1]
