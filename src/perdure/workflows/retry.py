"""When a failed step is tried again."""

from dataclasses import dataclass, field

from perdure.clock import Duration, to_ms
from perdure.errors import BadValue
from perdure.journal.events import RetryPolicy

ONE_ATTEMPT = RetryPolicy(attempts=1)


@dataclass(frozen=True)
class Retry:
    """Up to `attempts` in all. The pause starts at `backoff` and grows by `factor` each time."""

    attempts: int = 3
    backoff: Duration = 1.0
    factor: float = 2.0
    max_backoff: Duration | None = None
    """By default an hour, or `backoff` if that is longer."""
    give_up_on: tuple[type[BaseException], ...] = ()
    """Exceptions that trying again cannot cure."""
    policy: RetryPolicy = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if type(self.attempts) is not int or self.attempts < 1:
            raise BadValue(f"attempts must be a whole number from 1 up, not {self.attempts!r}.")
        if not isinstance(self.factor, int | float) or not 1 <= self.factor <= 1000:
            raise BadValue(f"factor must be a number from 1 to 1000, not {self.factor!r}.")
        try:
            issubclass(Exception, self.give_up_on)
        except TypeError:
            raise BadValue(
                f"give_up_on must be a tuple of exception classes, not {self.give_up_on!r}."
            ) from None
        backoff = to_ms(self.backoff, "backoff")
        if self.max_backoff is None:
            longest = max(backoff, 3_600_000)
        else:
            longest = to_ms(self.max_backoff, "max_backoff")
        policy = RetryPolicy(self.attempts, backoff, float(self.factor), longest)
        object.__setattr__(self, "policy", policy)


def pause_ms(policy: RetryPolicy, failures: int) -> int:
    try:
        return round(min(policy.backoff * policy.factor ** (failures - 1), policy.max_backoff))
    except OverflowError:
        return policy.max_backoff if policy.backoff else 0
