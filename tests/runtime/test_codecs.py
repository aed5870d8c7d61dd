import asyncio
import contextlib
import itertools
import json
import subprocess
import sys
import zlib
from datetime import datetime
from types import SimpleNamespace

import pytest

import perdure
from perdure.journal import exchange
from perdure.journal.sealing import Sealer
from perdure.journal.system import LateArrival
from perdure.runtime import inspection
from tests.support.sites import entries, recorded, result_of
from tests.support.stores import assert_verifies, histories, stored_bytes, system_events, until

MARK = "very" + "secret"  # in two parts, so that it is in no line of a traceback by accident
OLD, NEW = ({name: perdure.Encryption.generate_key()} for name in ("old", "new"))
RETRY = perdure.Retry(2, backoff=0)


async def stumble(text: str) -> str:
    if perdure.last_heartbeat() is None:
        perdure.heartbeat(f"{text}-heartbeat")
        perdure.emit(f"{text}-token")
        raise ValueError(f"{text}-retried")
    return f"{text}-result"


local = perdure.step(retry=RETRY, name="local")(stumble)
queued = perdure.step(retry=RETRY, name="queued", queue=perdure.Queue("jobs"))(stumble)


@perdure.step(transactional=True)
async def transactional(text: str) -> str:
    return text


@perdure.workflow
async def child(text: str) -> None:
    raise KeyError(text)


@perdure.workflow
async def tour(text: str, again: bool = True) -> list[str]:
    """Puts `text` into every kind of payload that one execution can have."""
    if again:
        (await perdure.receive_request("ask")).reply(f"{text}-reply")
        perdure.continue_as_new(tour, text, False)
    perdure.set_state("state", f"{text}-state")
    perdure.emit(f"{text}-output")
    members = perdure.join_set()
    members.submit(local, f"{text}-local")
    found = [await members.next(), await queued(f"{text}-job")]
    found.append(await transactional(f"{text}-tx"))
    try:
        await child(f"{text}-child")
    except KeyError as error:
        found.append(error.args[0])
    return [*found, await perdure.receive("carried")]


TOUR = [f"{MARK}-{it}" for it in ("local-result", "job-result", "tx", "child", "carried")]


async def take_tour(runtime):
    execution = await runtime.signal_with_start(
        tour, MARK, key="tour", signal="carried", payload=f"{MARK}-carried", id="1"
    )
    assert await execution.ask("ask", f"{MARK}-request", id="1") == f"{MARK}-reply"
    assert await result_of(execution) == TOUR
    return execution


def waiter(argument="same"):
    @perdure.step
    async def echo(text: str) -> str:
        return text

    @perdure.workflow
    async def wait(text: str) -> list[str]:
        return [await echo(f"{text}-{argument}"), await perdure.receive("go")]

    return wait


def worker(store, *workflows, keys=None, codec=None):
    return perdure.Runtime(store, workflows, codec=perdure.Encryption(keys) if keys else codec)


async def waiting(store, keys, key="k"):
    async with worker(store, wait := waiter(), keys=keys) as runtime:
        await recorded(await runtime.start(wait, MARK, key=key), "ExecutionAwaiting", 2)


@pytest.mark.parametrize("keys", [OLD, None], ids=["encrypted", "plain"])
async def test_no_payload_of_any_kind_is_readable_in_the_store(store, keys):
    ticks = []

    @perdure.workflow(schedule=perdure.Cron("0 0 1 1 *"))
    async def yearly(when: datetime) -> None:
        ticks.append(when)

    await waiting(store, keys)
    async with worker(store, tour, child, yearly, waiter("changed"), keys=keys) as runtime:
        execution = await take_tour(runtime)
        assert await execution.state() == {"state": f"{MARK}-state"}
        assert len([it.value async for it in execution.output() if MARK in it.value]) == 3
        with pytest.raises(perdure.AlreadyFinished):
            await execution.signal("late", f"{MARK}-late")
        await until(lambda: system_events(store, LateArrival))
        fork = await execution.fork("fork", step="child")
        assert await result_of(fork) == TOUR
        async with runtime.transaction() as tx:
            failed = await tx.start(child, f"{MARK}-enlisted")
        with pytest.raises(KeyError, match=MARK):
            await result_of(failed)
        await runtime.execution("k").signal("go", f"{MARK}-unread")
        with pytest.raises(perdure.Held, match="mismatch"):
            await result_of(runtime.execution("k"))
        days = [datetime.fromisoformat(f"{day}T00:00Z") for day in ("2019-12-31", "2020-01-02")]
        await runtime.schedule("yearly").backfill(*days)
        await until(lambda: ticks)
        stored = stored_bytes(store)
    assert (b'"when":"2020' in stored) == (keys is None)
    if keys:
        assert not [it for it in (MARK, "KeyError", "Traceback") if it.encode() in stored]
    else:  # which shows that the search would find them
        kinds = "request reply carried state output local-heartbeat job-token job-retried tx child"
        for kind in (*kinds.split(), "late", "enlisted", "unread", "changed"):
            assert f"{MARK}-{kind}".encode() in stored


async def test_verifying_listing_and_terminating_need_no_key(store):
    await waiting(store, OLD)
    async with worker(store, tour, child, keys=OLD) as runtime:
        await take_tour(runtime)
    async with perdure.Runtime(store) as keyless:
        execution = keyless.execution("tour")
        exported = "\n".join(map(json.dumps, await execution.journal()))
        assert "tour" in [info.key async for info in keyless.executions(status="completed")]
        assert list((await execution.info()).result) == ["$perdure"]
        for read in (execution.result, execution.state, lambda: anext(execution.output())):
            with pytest.raises(perdure.CodecError, match="codec="):
                await read()
        assert await keyless.execution("k").terminate()
    await assert_verifies(store)
    assert MARK not in exported
    assert exchange.verify_lines(exported)[1] == []
    assert exchange.verify_lines(exported.replace('"$perdure": "Y', '"$perdure": "Z', 1))[1]
    command = [sys.executable, "-m", "perdure", "verify", "--store", store]
    assert subprocess.run(command, capture_output=True).returncode == 0


@pytest.mark.parametrize(
    ("keys", "reason"),
    [(None, "there is none"), (NEW, "needs the key 'old'"), ({"old": NEW["new"]}, "does not open")],
    ids=["no codec", "missing key", "wrong key"],
)
async def test_a_worker_without_the_key_holds_and_one_with_it_resumes(store, keys, reason):
    await waiting(store, OLD)
    async with worker(store, keys=OLD) as client:
        execution = client.execution("k")
        await execution.signal("go", "on")
        async with worker(store, wait := waiter(), keys=keys) as runtime:
            with pytest.raises(perdure.Held, match=reason) as held:
                await result_of(execution)
            assert held.value.kind == "codec"
            other = await runtime.signal_with_start(
                wait, "a", key="other", signal="go", payload="b"
            )
            assert await result_of(other) == ["a-same", "b"]
        async with worker(store, wait, keys=OLD):
            assert await result_of(execution) == [f"{MARK}-same", "on"]


async def test_mail_under_a_key_that_the_worker_lacks_holds_and_is_kept(store):
    async with worker(store, keys=NEW | OLD) as client:
        async with worker(store, wait := waiter(), keys=OLD):
            await waiting(store, OLD)
            await client.execution("k").signal("go", "on")
            with pytest.raises(perdure.Held, match="needs the key 'new'"):
                await result_of(client.execution("k"))
        async with worker(store, wait, keys=OLD | NEW):
            assert await result_of(client.execution("k")) == [f"{MARK}-same", "on"]


@pytest.mark.parametrize("before", [OLD, None], ids=["rotating", "turning it on"])
async def test_a_new_key_is_for_new_payloads_and_rewrites_nothing(store, before):
    await waiting(store, before)
    async with worker(store, wait := waiter(), keys=NEW | OLD) as runtime:
        execution = await runtime.start(wait, MARK, key="k")
        with pytest.raises(perdure.KeyConflict):
            await runtime.start(wait, "other", key="k")
        journal = await execution.journal()
        await execution.signal("go", "on")
        await result_of(execution)
        assert (await execution.journal())[: len(journal)] == journal
    async with worker(store, keys=NEW) as client:
        assert await result_of(client.execution("k")) == [f"{MARK}-same", "on"]
    await assert_verifies(store)


async def test_a_codec_of_one_s_own_can_compress(store):
    codec = SimpleNamespace(encode=zlib.compress, decode=zlib.decompress)
    async with worker(store, wait := waiter(), codec=codec) as runtime:
        execution = await runtime.start(wait, "tea " * 100_000)
        await execution.signal("go", "on")
        assert await result_of(execution) == ["tea " * 100_000 + "-same", "on"]
        assert len(json.dumps(await entries(execution, "InvokeCompleted"))) < 10_000


async def test_a_codec_that_fails_once_anywhere_only_holds(tmp_path):
    async def fails_at(nth):
        calls, store = itertools.count(1), str(tmp_path / f"{nth}.db")

        def flaky(data):
            if next(calls) == nth:
                raise ConnectionError
            return data[::-1]

        async def release_the_hold():
            while True:
                await asyncio.sleep(0.1)
                async for record in inspection.records(client._engine().store):  # jobs too
                    if record.hold is not None:
                        assert record.hold.kind == "codec"
                        await client.execution(record.identity.key).release()
                        return

        async def outlast_a_hold():
            with contextlib.suppress(perdure.Held):
                return await take_tour(client)
            await releasing
            return await take_tour(client)

        sound = SimpleNamespace(encode=lambda data: data[::-1], decode=lambda data: data[::-1])
        async with (
            worker(store, codec=sound) as client,
            worker(store, tour, child, codec=SimpleNamespace(encode=flaky, decode=flaky)),
            asyncio.TaskGroup() as group,
        ):
            releasing = group.create_task(release_the_hold())
            execution = await outlast_a_hold()
            releasing.cancel()
            assert [it.value async for it in execution.output()].count(f"{MARK}-output") == 1
        await assert_verifies(store)
        for history in (await histories(store, "execution")).values():
            assert "CodecError" not in repr(history.opened(Sealer(sound)).sound)
        return next(calls) - 1

    total = await fails_at(0)
    assert total > 30
    for first in range(1, total + 1, 8):
        await asyncio.gather(*map(fails_at, range(first, first + 8)))
