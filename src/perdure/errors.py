"""Every exception that perdure raises on purpose."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any


class PerdureError(Exception):
    """The root of perdure's exceptions."""


class UsageError(PerdureError):
    """perdure was declared or called in a way that cannot work."""


class BadValue(UsageError, ValueError):
    """A value cannot be stored, is past a limit, or does not fit its annotation."""


class KeyConflict(UsageError):
    """The key already names an execution of another workflow, or with other input."""


class Duplicate(UsageError):
    """Work with the same `dedupe` id is still waiting or running in the queue."""

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message)
        self.key = key
        """The key of that work. Only a client learns it, not a workflow."""


class NotFound(UsageError, LookupError):
    """The store holds nothing under this key or name."""


class CodecError(UsageError):
    """A payload could not be encoded or decoded: the codec failed, or a key is missing."""


class AlreadyFinished(UsageError):
    """A signal or a request came too late for the execution to take it."""


class Cancelled(PerdureError):
    """The execution was cancelled, so it has no result."""


class TimedOut(Cancelled, TimeoutError):
    """The execution was cancelled because it ran past its `timeout`."""


class Terminated(Cancelled):
    """The execution was stopped with no clean-up."""


class Held(PerdureError):
    """The execution needs a person before it can go on. Nothing of it is lost."""

    def __init__(self, key: str, kind: str, reason: str) -> None:
        super().__init__(key, kind, reason)
        self.key = key
        self.kind = kind
        self.reason = reason

    def __str__(self) -> str:
        return f"Execution {self.key!r} is held ({self.kind}): {self.reason}"


class Refused(PerdureError):
    """A workspace has turned a call down, because of `rule`."""

    def __init__(self, rule: str, message: str) -> None:
        super().__init__(rule, message)
        self.rule = rule
        self.message = message

    def __str__(self) -> str:
        return f"{self.rule}: {self.message}"


class Conflict(Refused):
    """A child's work clashes with what has been integrated, and waits to be resolved."""

    def __init__(self, rule: str, message: str, conflicts: Sequence[Any] = ()) -> None:
        super().__init__(rule, message)
        self.conflicts = list(conflicts)


class WorkspaceFailed(PerdureError):
    def __init__(self, workspace: str, reason: str) -> None:
        super().__init__(workspace, reason)
        self.workspace = workspace
        self.reason = reason

    def __str__(self) -> str:
        return f"The workspace {self.workspace!r} has failed: {self.reason}"


class StepTimeout(PerdureError, TimeoutError):
    """An attempt at a step ran past the step's `timeout` or `heartbeat_timeout`."""


class HttpError(PerdureError):
    """An HTTP invoke got no answer, or one that says to try again (408, 429, 5xx)."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class BpmnError(PerdureError):
    """A handler raises it to take a process's error path. `variables` go to what catches it."""

    def __init__(
        self, code: str, message: str = "", variables: dict[str, object] | None = None
    ) -> None:
        super().__init__(code, message, variables)
        self.code = str(code)
        self.message = message
        self.variables = variables or {}

    def __str__(self) -> str:
        return f"{self.code}: {self.message}" if self.message else self.code


class ProcessError(PerdureError):
    """A process cannot go on from one of its elements, and nothing in it catches that."""


class InvalidProcess(UsageError):
    """A process file cannot be run as it is, or lacks a handler or a file that it calls."""


class StoreError(PerdureError):
    """The store cannot be used."""


class StoreUnavailable(StoreError):
    """The store is out of reach for now: locked, full or failing. Trying again may work."""


class StoreDamaged(StoreError):
    """What the store holds is not what perdure wrote."""


@contextlib.contextmanager
def missing_extra(extra: str, what: str) -> Iterator[None]:
    """Around the imports that an extra supplies."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").startswith("perdure"):
            raise
        raise UsageError(
            f"{what} needs other packages. Run: pip install 'perdure[{extra}]'"
        ) from None
