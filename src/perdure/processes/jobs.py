"""What a handler is given, and what the step of a `job` node answers."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from msgspec import Struct


@dataclass(frozen=True)
class Job:
    """One task of a process. Its handler returns the variables to set, or None."""

    element_id: str
    name: str
    type: str
    variables: dict[str, Any]
    """All that the task can see. They are the handler's own copy."""
    headers: Mapping[str, str] = field(default_factory=dict)
    commands: list[dict[str, Any]] = field(default_factory=list)
    """A playbook's commands, as its file has them, with no variable filled in."""
    targets: list[dict[str, Any]] = field(default_factory=list)
    agent: dict[str, Any] | None = None


class Question(Struct, frozen=True, omit_defaults=True):
    """What a job needs from a person before it can go on."""

    kind: str
    """`manual` or `approval`."""
    details: dict[str, Any] = {}
    once: bool = False
    """The answer covers one try. If the job then fails, a retry begins before the question."""


class Reply(Struct, frozen=True, omit_defaults=True):
    variables: dict[str, Any] = {}
    question: Question | None = None
    """The variables of the person's answer join `variables`. A refusal fails the job."""
    progress: Any = None
    """If set, the job runs again with this, after the answer. It sees the variables so far."""


class Variables(dict[str, Any]):
    """A dict that copies each value when it is first read.

    A handler may change what it is given, and the instance must not see that. Copying it all
    beforehand would make a loop over a list cost the square of the list's length.
    """

    def __init__(self, shared: Mapping[str, Any]) -> None:
        super().__init__(shared)
        self._shared = shared

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        if isinstance(value, (list, dict)) and value is self._shared.get(name):
            value = self[name] = copy.deepcopy(value)
        return value

    def __iter__(self) -> Iterator[str]:  # so that `dict(it)` and `{**it}` read each by its name
        return super().__iter__()

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.copy(),)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401 (this is `get`)

    def setdefault(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else super().setdefault(name, default)

    def pop(self, name: str, *default: Any) -> Any:
        self.get(name)
        return super().pop(name, *default)

    def popitem(self) -> tuple[str, Any]:
        self.copy()
        return super().popitem()

    def copy(self) -> dict[str, Any]:
        return {name: self[name] for name in self}

    def items(self) -> Any:
        self.copy()
        return super().items()

    def values(self) -> Any:
        self.copy()
        return super().values()
