"""Queues: limits on what may run at once or start, which hold across all workers."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

from perdure.clock import Duration, to_ms
from perdure.errors import BadValue, UsageError
from perdure.journal import ids
from perdure.store.records import Gate, RateLimit

if TYPE_CHECKING:
    from perdure.workflows.definitions import Definition

_LARGEST_LIMIT = 1_000_000


@dataclass(frozen=True)
class Rate:
    """At most `starts` in any span of `per` seconds."""

    starts: int
    per: Duration = 1.0

    def __post_init__(self) -> None:
        _check_limit("starts", self.starts)
        if not to_ms(self.per, "per"):
            raise BadValue(f"per must be above 0, not {self.per!r}.")


@dataclass(frozen=True)
class Queue:
    """Give it to `@step(queue=...)` or `@workflow(queue=...)`. A limit left out does not apply.

    A workflow keeps its place from its start to its end, and a step for one attempt.
    """

    name: str
    concurrency: int | None = None
    _: KW_ONLY
    worker_concurrency: int | None = None
    partition_concurrency: int | None = None
    rate: Rate | None = None
    partition_rate: Rate | None = None
    members: "dict[str, Definition[..., Any]]" = field(
        default_factory=dict, init=False, repr=False, compare=False
    )
    """What has been declared on it, by route."""

    def __post_init__(self) -> None:
        ids.check_name(self.name, "A queue's name")
        for option in ("concurrency", "worker_concurrency", "partition_concurrency"):
            if (limit := getattr(self, option)) is not None:
                _check_limit(option, limit)
                if self.concurrency is not None and limit > self.concurrency:
                    raise BadValue(
                        f"{option} must not be above concurrency, as {limit} is above "
                        f"{self.concurrency}."
                    )
        for option in ("rate", "partition_rate"):
            if not isinstance(rate := getattr(self, option), Rate | None):
                raise BadValue(f"{option} must be a perdure.Rate(starts, per=...), not {rate!r}.")

    def enrol(self, definition: "Definition[..., Any]") -> None:
        earlier = self.members.get(definition.route, definition)
        if _place_of(earlier) != _place_of(definition):  # else its module was loaded again
            raise UsageError(
                f"The queue {self.name!r} already has a {definition.label}. Workers find it by "
                f"that name, so give this one another, as in @{definition.noun}(name=...)."
            )
        self.members[definition.route] = definition

    def gate(self, routes: Iterable[str]) -> Gate:
        return Gate(
            self.name,
            tuple(routes),
            self.concurrency,
            self.worker_concurrency,
            self.partition_concurrency,
            _limit(self.rate),
            _limit(self.partition_rate),
        )


def _check_limit(option: str, value: object) -> None:
    if type(value) is not int or not 1 <= value <= _LARGEST_LIMIT:
        raise BadValue(f"{option} must be a whole number from 1 to 1,000,000, not {value!r}.")


def _limit(rate: Rate | None) -> RateLimit | None:
    return None if rate is None else RateLimit(rate.starts, to_ms(rate.per, "per"))


def _place_of(definition: "Definition[..., Any]") -> tuple[object, object]:
    return getattr(definition.fn, "__module__", None), getattr(definition.fn, "__qualname__", None)
