"""Every exception that perdure raises on purpose."""


class PerdureError(Exception):
    """The root of perdure's exceptions."""


class UsageError(PerdureError):
    """perdure was declared or called in a way that cannot work."""


class BadValue(UsageError, ValueError):
    """A value cannot be stored, is past a limit, or does not fit its annotation."""


class KeyConflict(UsageError):
    """The key already names an execution of another workflow, or with other input."""


class NotFound(UsageError, LookupError):
    """The store holds no execution under this key."""


class AlreadyFinished(UsageError):
    """A signal came after the execution's end."""


class Cancelled(PerdureError):
    """The execution was cancelled, so it has no result."""


class Held(PerdureError):
    """The execution needs a person before it can go on. Nothing of it is lost."""

    def __init__(self, key: str, kind: str, reason: str) -> None:
        super().__init__(key, kind, reason)
        self.key = key
        self.kind = kind
        self.reason = reason

    def __str__(self) -> str:
        return f"Execution {self.key!r} is held ({self.kind}): {self.reason}"


class StepTimeout(PerdureError, TimeoutError):
    """An attempt at a step ran past the step's `timeout`."""


class HttpError(PerdureError):
    """An HTTP invoke got no answer, or one that says to try again (408, 429, 5xx)."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class StoreError(PerdureError):
    """The store cannot be used."""


class StoreUnavailable(StoreError):
    """The store is out of reach for now: locked, full or failing. Trying again may work."""


class StoreDamaged(StoreError):
    """What the store holds is not what perdure wrote."""
