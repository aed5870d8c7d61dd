"""What `check_crashes` found."""

from dataclasses import dataclass
from typing import Any, Literal

_MOST_SHOWN = 5
_MOST_ENTRIES_SHOWN = 8


@dataclass(frozen=True)
class Outcome:
    """How one run ended."""

    status: Literal["completed", "failed", "cancelled", "held", "unfinished"]
    result: Any = None
    error: str | None = None
    """The class and the message of what `result()` or `drive` raised, or why it did not finish."""
    driven: Any = None
    """What `drive` returned."""
    observed: Any = None
    """What `observe` returned."""

    def __str__(self) -> str:
        ending = f"with {self.result!r}" if self.error is None else f"({self.error})"
        extras = {"drive gave": self.driven, "observed": self.observed}
        more = [f"{name} {value!r}" for name, value in extras.items() if value is not None]
        return "; ".join([f"{self.status} {ending}", *more])


@dataclass(frozen=True)
class Crash:
    """One run in which the worker died."""

    commit: int
    """From 1, among the worker's commits to the journals of executions and queued steps."""
    landed: bool
    """Whether the worker died just after that commit, and not just before it."""
    entries: tuple[str, ...]
    """What the commit held, each as `key[sequence] Type name`."""
    ran_twice: tuple[str, ...]
    """The name of each step that was in flight, and that the next worker ran again."""
    outcome: Outcome

    def __str__(self) -> str:
        entries = [*self.entries[:_MOST_ENTRIES_SHOWN]] or ["no entries"]
        if more := len(self.entries[_MOST_ENTRIES_SHOWN:]):
            entries.append(f"{more} more")
        lines = [
            f"A crash {'after' if self.landed else 'before'} commit {self.commit}: {self.outcome}",
            f"  the commit: {', '.join(entries)}",
        ]
        if self.ran_twice:
            lines.append(f"  ran twice: {', '.join(self.ran_twice)}")
        return "\n".join(lines)


@dataclass(frozen=True, repr=False)
class CrashReport:
    """It is true if no crash made a difference."""

    workflow: str
    clean: Outcome
    """Of the run with no crash."""
    crashes: tuple[Crash, ...] = ()
    differences: tuple[Crash, ...] = ()
    """The crashes whose outcome is not that of the clean run."""
    problem: str | None = None
    """Why no crash was tried."""

    @property
    def ok(self) -> bool:
        return self.problem is None and not self.differences

    @property
    def ran_twice(self) -> list[str]:
        """The names of the steps that some crash made run again. They must be idempotent."""
        return [*dict.fromkeys(name for crash in self.crashes for name in crash.ran_twice)]

    def assert_ok(self) -> None:
        __tracebackhide__ = True
        if not self.ok:
            raise AssertionError(str(self))

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return f"<CrashReport {self._verdict}>"

    def __str__(self) -> str:
        lines = [self._verdict, f"With no crash: {self.clean}"]
        lines += map(str, self.differences[:_MOST_SHOWN])
        if more := len(self.differences[_MOST_SHOWN:]):
            lines.append(f"And {more} more, in report.differences.")
        return "\n".join([*lines, self.problem] if self.problem else lines)

    @property
    def _verdict(self) -> str:
        if self.problem is not None:
            return f"{self.workflow}: no crash was tried."
        changed = len(self.differences) or "none"
        return f"{self.workflow}: {changed} of {len(self.crashes)} crashes changed the outcome."
