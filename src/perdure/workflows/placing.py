"""The options of one call that say where it waits before it starts, and how it is filed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypedDict

from perdure.clock import Duration, to_ms
from perdure.errors import BadValue, UsageError
from perdure.journal import ids
from perdure.journal.events import Placement
from perdure.workflows.queues import Queue

MOST_LABELS = 32
_LARGEST_PRIORITY = 2**31 - 1


class QueueOptions(TypedDict, total=False):
    priority: int
    """Lower numbers start first. The default is 0."""
    partition: str
    """Whose work it is. Partitions take turns, and each has its own limits."""
    delay: Duration
    dedupe: str
    """While work with this id waits or runs in the queue, more raises `Duplicate`."""


@dataclass(frozen=True)
class Placing:
    queue: Queue | None = None
    partition: str = ""
    priority: int = 0
    delay_ms: int = 0
    dedupe: str | None = None

    def updated(self, options: QueueOptions, label: str, may_delay: bool) -> "Placing":
        placing = self
        for option, value in options.items():
            if option not in QueueOptions.__annotations__:
                raise UsageError(f"The {label} has no option {option!r}.")
            if value is not None and self.queue is None and not (option == "delay" and may_delay):
                raise UsageError(f"{option} needs a queue. Declare the {label} with queue=...")
        if (priority := options.get("priority")) is not None:
            if type(priority) is not int or abs(priority) > _LARGEST_PRIORITY:
                raise BadValue(f"priority must be a whole number of 32 bits, not {priority!r}.")
            placing = replace(placing, priority=priority)
        if (partition := options.get("partition")) is not None:
            placing = replace(placing, partition=ids.check_name(partition, "partition"))
        if (delay := options.get("delay")) is not None:
            placing = replace(placing, delay_ms=to_ms(delay, "delay"))
        if (dedupe := options.get("dedupe")) is not None:
            placing = replace(placing, dedupe=ids.check_name(dedupe, "dedupe"))
        return placing

    def placement(self, now: int, retry: bool = False) -> Placement | None:
        """A retry is neither delayed again nor a duplicate of anything."""
        if self.queue is None and not self.delay_ms:
            return None
        queue = "" if self.queue is None else self.queue.name
        if retry:
            return Placement(queue, self.partition, self.priority)
        not_before = now + self.delay_ms if self.delay_ms else 0
        return Placement(queue, self.partition, self.priority, not_before, self.dedupe)


def check_labels(labels: Mapping[str, str]) -> dict[str, str]:
    if not isinstance(labels, Mapping) or len(labels) > MOST_LABELS:
        raise BadValue(f"labels must be a dict of up to {MOST_LABELS} names and their values.")
    for name, value in labels.items():
        if "=" in ids.check_name(name, "A label's name"):
            raise BadValue(f"A label's name must not hold '=', unlike {name!r}.")
        ids.check_name(value, f"The label {name!r}")
    return dict(labels)
