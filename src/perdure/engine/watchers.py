"""Waiting for streams to end, be held or have news, whichever node runs them."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from perdure.engine.patience import persevere
from perdure.journal.events import Event
from perdure.store.port import Store

_POLL_S = 1.0
_KEYS_PER_QUERY = 500
_REST_PER_KEY_S = 0.00005  # keeps the looking to a small share of the time, however many wait


class Watchers:
    def __init__(self, store: Store, is_resident: Callable[[str], bool]) -> None:
        self._store = store
        self._is_resident = is_resident
        self._waiting: dict[str, dict[asyncio.Future[Event | None], None]] = {}
        self._listening: dict[str, dict[asyncio.Event, None]] = {}
        self._expected: set[asyncio.Future[Any]] = set()
        self._mark: int | None = None
        self._nudged = asyncio.Event()

    @property
    def awaited(self) -> bool:
        """Whether a caller has nothing to do until some stream moves on."""
        futures = (future for futures in self._waiting.values() for future in futures)
        events = (event for events in self._listening.values() for event in events)
        done = all(it.done() for it in (*futures, *self._expected))
        return not (done and all(it.is_set() for it in events))

    @property
    def at_rest(self) -> bool:
        return not self._nudged.is_set()

    @contextlib.contextmanager
    def listening(self, key: str) -> Iterator[asyncio.Event]:
        """An event that is set whenever the key may have new notes, or may have stopped."""
        event, events = asyncio.Event(), self._listening.setdefault(key, {})
        events[event] = None
        try:
            yield event
        finally:
            del events[event]
            if not events:
                del self._listening[key]

    def expect(self, answer: asyncio.Future[Any]) -> None:
        """A caller waits for this, which a stream in memory will give."""
        self._expected.add(answer)
        answer.add_done_callback(self._expected.discard)

    def news(self, key: str) -> None:
        for event in self._listening.get(key, ()):
            event.set()

    async def wait(self, key: str) -> Event | None:
        """The stream's last event if it ended here, or None when the store has the answer."""
        future: asyncio.Future[Event | None] = asyncio.get_running_loop().create_future()
        futures = self._waiting.setdefault(key, {})
        futures[future] = None
        try:
            if not self._is_resident(key):
                await self._look([key])
            return await future
        finally:
            del futures[future]
            if not futures:
                del self._waiting[key]

    def notify(self, key: str, last_event: Event | None) -> None:
        self.news(key)
        for future in self._waiting.get(key, ()):
            if not future.done():
                future.set_result(last_event)

    async def hear(self) -> None:
        """Wake the followers of keys that other processes have written notes for."""
        if self._listening:
            keys, self._mark = await persevere(self._store.news, self._mark)
            for key in self._listening if keys is None else dict.fromkeys(keys):
                self.news(key)

    def nudge(self) -> None:
        self._nudged.set()

    def fail(self, error: BaseException) -> None:
        for key in self._listening:
            self.news(key)
        for futures in self._waiting.values():
            for future in futures:
                if not future.done():
                    future.set_exception(error)

    async def run(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_POLL_S):
                    await self._nudged.wait()
            self._nudged.clear()
            await self.hear()
            watched = dict.fromkeys([*self._waiting, *self._listening])
            keys = [key for key in watched if not self._is_resident(key)]
            for start in range(0, len(keys), _KEYS_PER_QUERY):
                batch = keys[start : start + _KEYS_PER_QUERY]
                await self._look(batch)
                await asyncio.sleep(len(batch) * _REST_PER_KEY_S)

    async def _look(self, keys: list[str]) -> None:
        records = await persevere(self._store.find, keys)
        going = {r.identity.key for r in records if not r.closed and r.hold is None}
        for key in keys:
            if key not in going:
                self.notify(key, None)
