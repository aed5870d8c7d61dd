"""How far the clocks behind a link are from ours: the metric, the alert and the drift guard."""

import json
import logging
from collections.abc import Callable

from perdure.bus import translation
from perdure.bus.events import Event
from perdure.bus.link import Link
from perdure.clock import HybridClock, physical_ms
from perdure.errors import BadValue

METRIC = "fleet.clock.skew_ms"

log = logging.getLogger("perdure")
metrics = logging.getLogger("perdure.metrics")

_BETWEEN_ALERTS_S = 60


class SkewWatch:
    def __init__(self, link: Link, clock: HybridClock, record: Callable[[str], None]) -> None:
        self._link = link
        self._clock = clock
        self._record = record
        self._quiet_until = float("-inf")

    def merge(self, event: Event, arrived_at: int | None) -> None:
        """Measure the event's stamp, and move our clock past it. Raises if it is implausible."""
        if (stamp := translation.stamp_in(event)) is None:
            return
        link, source = self._link, event.text("source")
        wall_ms = int(self._clock.source.wall() * 1000)
        link.tally.skew_ms = skew = physical_ms(stamp) - wall_ms
        if metrics.isEnabledFor(logging.INFO):
            about = {name: event.text(name) for name in ("source", "type", "hlc")}
            metrics.info(json.dumps({"metric": METRIC, "value": skew, "link": link.name, **about}))
        # A stamp cannot show a slow clock: it may have waited, or been pulled ahead by a merge.
        sent_at = translation.time_in(event, "sentat") or physical_ms(stamp)
        behind = min(arrived_at or wall_ms, wall_ms) - sent_at
        if skew > link.skew_bound_ms:
            self._alert(f"The clock of {source!r} is {skew:,} ms ahead")
        elif behind > link.skew_bound_ms:
            self._alert(f"The clock of {source!r} is {behind:,} ms behind")
        if skew > link.max_drift_ms:
            raise BadValue(
                f"Its clock is {skew:,} ms ahead of ours, past the link's max_drift of "
                f"{link.max_drift_ms:,} ms. Mend the clock that is wrong, then replay it."
            )
        self._clock.observe(stamp)

    def _alert(self, finding: str) -> None:
        link, now = self._link, self._clock.source.monotonic()
        link.tally.skew_alerts += 1
        if now >= self._quiet_until:
            self._quiet_until = now + _BETWEEN_ALERTS_S
            reason = f"{finding}, past the skew_bound of {link.skew_bound_ms:,} ms."
            log.warning("Link %r: %s", link.name, reason)
            self._record(reason)
