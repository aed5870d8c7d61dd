"""What every link has. A subclass supplies the wire, and the relay and the intake do the rest."""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from perdure.bus.patterns import Patterns
from perdure.bus.translation import Outgoing
from perdure.clock import Duration, to_ms
from perdure.errors import BadValue
from perdure.journal.values import LARGEST_PAYLOAD

if TYPE_CHECKING:
    from perdure.bus.intake import Intake

log = logging.getLogger("perdure")

SKEW_BOUND_S = 1
MAX_DRIFT_S = 60
MAX_SIZE = 1024 * 1024
REMEMBER_S = 7 * 86_400

_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")
_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 2.0


class NotNow(Exception):
    """Sending failed, and may work later. The message is a whole sentence with no secret in it."""

    def __init__(self, reason: str, after_s: float = 0) -> None:
        super().__init__(reason)
        self.after_s = after_s
        """The far side asked for at least this pause."""


class Refused(Exception):
    """An event can never be sent as it is. The message becomes its dead letter's reason."""


@dataclass
class Tally:
    """What a link has done in this runtime."""

    sent: int = 0
    received: int = 0
    duplicates: int = 0
    dead_letters: int = 0
    skew_ms: int | None = None
    skew_alerts: int = 0
    outage: str | None = None


class Link:
    """A connection between a store's topics and the outside. Its name is its identity in the
    store, so workers whose links have one name share one outbox."""

    batch = 1
    """The most events that one call of `transmit` gets."""

    def __init__(
        self,
        name: str,
        *,
        send: str | Iterable[str] = (),
        receive: str | Iterable[str] = (),
        skew_bound: Duration = SKEW_BOUND_S,
        max_drift: Duration = MAX_DRIFT_S,
        max_size: int = MAX_SIZE,
        remember: Duration = REMEMBER_S,
    ) -> None:
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise BadValue(
                f"A link's name has 1 to 64 letters, digits, '-' or '_', unlike {name!r}."
            )
        if type(max_size) is not int or not 0 < max_size <= LARGEST_PAYLOAD:
            raise BadValue(f"max_size must be 1 to {LARGEST_PAYLOAD:,} bytes, not {max_size!r}.")
        self.name = name
        self.send = Patterns(send, "send")
        self.receive = Patterns(receive, "receive")
        if not self.send and not self.receive:
            raise BadValue(f"The link {name!r} neither sends nor receives. Give it some topics.")
        self.skew_bound_ms = to_ms(skew_bound, "skew_bound")
        self.max_drift_ms = to_ms(max_drift, "max_drift")
        self.max_size = max_size
        self.remember_ms = to_ms(remember, "remember")
        self.tally = Tally()
        self.intake: Intake | None = None
        """Set while an open runtime has the link, from before `open` until after `close`."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"

    # For subclasses to supply

    async def open(self) -> None:
        """Raise `UsageError` for what an operator must mend. Being out of reach is no error."""

    async def run(self) -> None:
        """Fetch events for the intake. It is cancelled when the worker begins to drain."""

    async def close(self) -> None:
        """Also called if `open` failed."""

    async def transmit(self, events: Sequence[Outgoing]) -> None:
        """Return once the far side has acknowledged them all, or raise `NotNow` or `Refused`.

        After either, all may be given again. After `Refused`, they come one by one.
        """
        raise Refused("This link does not send.")

    def pause_after(self, failures: int) -> float | None:
        """Seconds until the next try, or None to give the events up. By default it never does."""
        return float(min(_FIRST_PAUSE_S * 2 ** min(failures - 1, 16), _LONGEST_PAUSE_S))

    # Outages, each of which is reported once

    def down(self, reason: str) -> None:
        if self.tally.outage is None:
            log.warning("The link %r is down. %s Events wait until it is back.", self.name, reason)
        self.tally.outage = reason

    def up(self) -> None:
        if self.tally.outage is not None:
            log.warning("The link %r is back.", self.name)
            if self.intake is not None:
                self.intake.degraded("transport", f"It was down. {self.tally.outage}")
        self.tally.outage = None
