"""Signals for a process, where many tokens may want one name and one token many names.

Each is taken only when the one before it has had its full effect. Of two that are buffered for an
event-based gateway, the later then stays buffered.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from perdure.journal import values
from perdure.journal.events import SignalDelivered
from perdure.workflows.signals import Signals


class Listening:
    def __init__(self, signals: Signals, heard: Callable[[str, Any], None]) -> None:
        self.wanted: defaultdict[str, dict[int, None]] = defaultdict(dict)
        """For each name, who wants it, oldest first."""
        self._signals = signals
        self._heard = heard
        self._waits: dict[str, int] = {}
        self._unattended: dict[str, None] = {}

    def want(self, name: str, who: int) -> None:
        self.wanted[name][who] = None
        if name not in self._waits:
            self._unattended[name] = None

    def forget(self, name: str, who: int) -> None:
        if who not in self.wanted.get(name, ()):
            return
        del self.wanted[name][who]
        if not self.wanted[name]:
            del self.wanted[name]
            self._unattended.pop(name, None)
            if name in self._waits:
                self._signals.end_wait(name, self._waits.pop(name))

    def attend(self) -> bool:
        """Wait for all that is wanted. True if a buffered signal has been heard instead."""
        buffered = []
        for name in list(self._unattended):
            if (sequence := self._signals.oldest(name)) is not None:
                buffered.append((sequence, name))
                continue
            del self._unattended[name]
            self._waits[name], future = self._signals.wait(name)
            future.add_done_callback(self._came)
        if buffered and (event := self._signals.take(min(buffered)[1])) is not None:
            self._heard(event.signal_name, values.plain(event.payload))
        return bool(buffered)

    def _came(self, future: asyncio.Future[SignalDelivered]) -> None:
        event = future.result()
        del self._waits[event.signal_name]
        self._unattended[event.signal_name] = None
        self._heard(event.signal_name, values.plain(event.payload))
