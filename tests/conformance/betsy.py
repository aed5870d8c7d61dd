"""Runs betsy's processes, and judges them by the rules that come with their expected traces."""

import asyncio
import json
import logging
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import perdure
from perdure.engine.skipping import Outlook
from perdure.testing.faults import Fuse
from perdure.testing.scratch import RunClock, Scratch
from tests.conformance.score import Score

PART = "betsy"
TIMEOUT_S = 90
BUSY_S = 10
_START = datetime(2030, 1, 1, tzinfo=UTC)
_FROM_A_SCRIPT = "thrown by a script"
_STRAY = b'test.contains("a")>'
"""The one condition that the rules say must be rewritten."""


class VirtualClock(RunClock):
    """No time passes unless it is skipped, and scripts can be busy by it."""

    def __init__(self):
        super().__init__(grace=None)
        self._wall_ms = int(_START.timestamp() * 1000)
        self._sleepers = {}

    def wall(self):
        return self._wall_ms / 1000

    async def sleep(self, seconds):
        woken = asyncio.Event()
        self._sleepers[woken] = self._wall_ms + seconds * 1000
        try:
            await woken.wait()
        finally:
            self._sleepers.pop(woken, None)

    async def _outlook(self, fresh=True, steps_too=True):
        if (outlook := await super()._outlook(fresh, not self._sleepers)) is None:
            return None
        times = [it for it in (outlook.due, *self._sleepers.values()) if it is not None]
        return Outlook(min(times, default=None), outlook.awaited)

    def _jump(self, to):
        self._wall_ms = max(self._wall_ms, to)
        for woken in [it for it, due in self._sleepers.items() if due <= to]:
            del self._sleepers[woken]
            woken.set()
        super()._jump(to)


class Scripts:
    """What they record is kept by idempotency key, so a run that a crash repeats counts once."""

    def __init__(self, placeholders):
        self._placeholders = placeholders
        self.reset()

    def reset(self):
        self.clock = VirtualClock()
        self.tokens, self.data, self.spans, self.marked = {}, {}, {}, False

    async def run(self, job):
        placeholder, key = (
            self._placeholders[job.element_id],
            perdure.current_step().idempotency_key,
        )
        match placeholder:
            case "CREATE_LOG_FILE":
                pass
            case "CREATE_MARKER_FILE":
                self.marked = True
            case "INCREMENT_INTEGER_VARIABLE" | "INCREMENT_INTEGER_VARIABLE_AND_LOG":
                if placeholder.endswith("LOG"):
                    self.tokens[key] = "INCREMENT_correct"
                return {"integerVariable": job.variables["integerVariable"] + 1}
            case "SET_STRING_DATA":
                return {"data": "String"}
            case "LOG_DATA":
                self.data[key] = job.variables.get("data")
            case "THROW_ERROR":
                raise perdure.BpmnError("ERR_CODE", _FROM_A_SCRIPT)
            case "WAIT_TEN_SECONDS":
                await self.clock.sleep(BUSY_S)
            case "CREATE_TIMESTAMP_LOG_1" | "CREATE_TIMESTAMP_LOG_2":
                span = self.spans.setdefault(key, [placeholder, self.clock.wall(), 0])
                await self.clock.sleep(BUSY_S)
                span[2] = self.clock.wall()
            case _:
                self.tokens[key] = placeholder
        return None

    def derived(self):
        holds = {
            "MARKER_exists": self.marked,
            "DATA_correct": "String" in self.data.values(),
            "EXECUTION_parallel": self._overlapped(),
        }
        return [token for token in holds if holds[token]]

    def _overlapped(self):
        if len(self.spans) != 2:
            return False
        (one, start1, end1), (two, start2, end2) = self.spans.values()
        return one != two and (start1 <= start2 < end1 or start2 <= start1 < end2)


class Deployment:
    """A file, with its entry in the form of `expected.json`."""

    def __init__(self, path, entry):
        self._scripts = Scripts(entry["scripts"])
        handlers = dict.fromkeys(entry["scripts"], self._scripts.run)
        first = [it for case in entry["cases"] for it in case.get("start_first", ())]
        self._main = entry["process_id"]
        with tempfile.TemporaryDirectory() as folder:
            text = path.read_bytes()
            for stray in (_STRAY, _STRAY.replace(b">", b"&gt;")):
                text = text.replace(stray, _STRAY[:-1])
            (copy := Path(folder, path.name)).write_bytes(text)
            try:
                self._loads = {
                    name: perdure.load(copy, name, handlers, on_failure="fail")
                    for name in [self._main, *first]
                }
            except perdure.InvalidProcess:
                self._loads = {}

    async def trace(self, case, fuse=None):
        """Sorted. With `fuse`, the worker dies at one commit and another takes over."""
        scripts, expected = self._scripts, case["expected"]
        scripts.reset()
        outcome = await self._outcome(case, fuse or Fuse()) if self._loads else ["ERROR_deployment"]
        if "ERROR" in expected:
            outcome = [
                "ERROR" if it in ("ERROR_deployment", "ERROR_runtime") else it for it in outcome
            ]
        derived = [it for it in scripts.derived() if it in expected]
        return sorted([*scripts.tokens.values(), *outcome, *derived])

    async def _outcome(self, case, fuse):
        scratch = Scratch([*self._loads.values()], None, fuse, _START, 0)
        scratch.clock = clock = self._scripts.clock
        async with scratch.client() as client, asyncio.TaskGroup() as tasks:
            worker = tasks.create_task(scratch.serve())
            for name in case.get("start_first", ()):
                await client.start(self._loads[name])
                await clock.skip(0)
            execution = await client.start(self._loads[self._main], case["inputs"])
            await clock.skip(TIMEOUT_S)
            await clock.skip(0)
            info = await execution.info()
            worker.cancel()
        if info.error is not None:
            by_event = info.error.type == "BpmnError" and _FROM_A_SCRIPT not in info.error.message
            return ["ERROR_thrownErrorEvent" if by_event else "ERROR_runtime"]
        if info.hold is not None:
            return ["ERROR_runtime"]
        if info.status.finished == case.get("never_ends", False):
            return [f"(but the instance is {info.status})"]
        return []


def accepted(case):
    return [sorted(it) for it in case.get("corrected_any_of", [case["expected"]])]


async def misses(path, entry, crashing=False):
    """With `crashing`, each case runs again with a crash just before and just after each commit."""
    deployment, found = Deployment(path, entry), []
    for number, case in enumerate(entry["cases"], 1):
        traces = {"": await deployment.trace(case, counted := Fuse())}
        for commit in range(1, counted.commits + 1) if crashing else ():
            for when in ("before", "after"):
                fuse = Fuse(commit, landed=when == "after")
                traces[f" with a crash {when} commit {commit}"] = await deployment.trace(case, fuse)
        wrong = [(how, trace) for how, trace in traces.items() if trace not in accepted(case)]
        for how, trace in wrong[:1]:
            found.append(f"{path.stem}, case {number}{how}: {trace}, not {accepted(case)[0]}")
    return found


def entries(folder):
    return json.loads((folder / "expected.json").read_bytes())["processes"]


def score(folder):
    async def scored(label, files, crashing=False):
        found = [await misses(folder / name, entry, crashing) for name, entry in files.items()]
        total = sum(len(entry["cases"]) for entry in files.values())
        return Score(label, total, [miss for file in found for miss in file], 100)

    async def scores():
        files = entries(folder)
        passable = {name: it for name, it in files.items() if "unpassable" not in it}
        return [
            await scored("passable", passable),
            await scored("crashing", passable, crashing=True),
            await scored("corrected", {it: files[it] for it in files if it not in passable}, True),
        ]

    logging.disable(logging.ERROR)  # failures and crashes are intended
    try:
        return asyncio.run(scores())
    finally:
        logging.disable(logging.NOTSET)
