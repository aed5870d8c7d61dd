"""Workflows for tests with real workers. Each gets a folder, where its steps leave a trace."""

import asyncio
import json
import os
import signal
from pathlib import Path

import perdure


def runs(folder):
    """Every run of a step so far: who ran it, for which call, and at what epoch."""
    log = Path(folder, "runs.log")
    return [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []


def note_run(folder, name):
    step = perdure.current_step()
    run = {"name": name, "key": step.execution_key, "pid": os.getpid(), "epoch": step.epoch}
    with Path(folder, "runs.log").open("a") as log:
        log.write(json.dumps(run | {"call": step.idempotency_key}) + "\n")


@perdure.step
async def mark(folder: str, name: str) -> str:
    note_run(folder, name)
    return name


@perdure.step
async def gate(folder: str, name: str = "gate") -> int:
    """Runs until a file of its name exists."""
    note_run(folder, name)
    while not Path(folder, name).exists():
        await asyncio.sleep(0.01)
    Path(folder, f"{name}-passed").touch()
    return os.getpid()


@perdure.step
async def poison(folder: str) -> None:
    note_run(folder, "poison")
    if not Path(folder, "antidote").exists():
        os.kill(os.getpid(), signal.SIGKILL)


@perdure.step
async def count(number: int) -> int:
    return number


@perdure.workflow
async def gated(folder: str, name: str = "gate") -> int:
    await mark(folder, "before")
    passed_by = await gate(folder, name)
    await mark(folder, "after")
    return passed_by


@perdure.workflow
async def patient(folder: str, seconds: float = 3600) -> str:
    try:
        async with asyncio.timeout(seconds):
            return await mark(folder, await perdure.receive("go"))
    except asyncio.CancelledError:
        await mark(folder, "compensation")
        raise
    except TimeoutError:
        return await mark(folder, "timed out")


@perdure.workflow
async def poisoned(folder: str) -> None:
    await poison(folder)


@perdure.workflow
async def counting(steps: int) -> int:
    return sum([await count(number) for number in range(steps)])


@perdure.step
async def had_enough(folder: str) -> bool:
    await asyncio.sleep(0.02)
    return Path(folder, "enough").exists()


@perdure.workflow
async def counting_until(folder: str) -> int:
    steps = 1
    while not await had_enough(folder):
        steps += 1
    return steps


WORKFLOWS = [gated, patient, poisoned, counting, counting_until]
