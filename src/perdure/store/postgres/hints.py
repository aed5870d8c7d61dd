"""Hearing that others have committed. Any hint may be lost: the engine also looks unasked."""

import asyncio
import contextlib

from perdure.errors import PerdureError, StoreUnavailable
from perdure.store.port import Hint
from perdure.store.postgres import connections
from perdure.store.postgres.connections import Connection, Database

_NOTHING = Hint(False, False)
_MOST_MAIL = 16
_PAUSES_S = (0.05, 2.0)
_POLLS_S = (0.02, 0.5)
_QUIET_PER_PAUSE = 4


class Listener:
    """Hints by NOTIFY, on a connection of its own that it opens when it is first asked."""

    def __init__(self, database: Database, channel: str, own: str) -> None:
        self._database = database
        self._channel = channel
        self._own = own
        self._heard = _NOTHING
        self._arrival = asyncio.Event()
        self._connection: Connection | None = None
        self._pause_s = 0.0

    def active(self) -> None:
        pass

    async def next(self) -> Hint:
        while self._heard is _NOTHING:
            if self._connection is None or self._connection.is_closed():
                await self._listen()
            else:
                self._arrival.clear()
                await self._arrival.wait()
        heard, self._heard = self._heard, _NOTHING
        return heard

    async def close(self) -> None:
        if self._connection is not None:
            await connections.close(self._connection)

    async def _listen(self) -> None:
        await self.close()
        await asyncio.sleep(self._pause_s)
        try:
            self._connection = await self._database.connect()
            self._connection.add_termination_listener(lambda _: self._arrival.set())
            with self._database.translating():
                await self._connection.add_listener(self._channel, self._notified)
        except PerdureError as error:
            if not isinstance(error, StoreUnavailable):
                raise
            await self.close()
            self._pause_s = min(max(2 * self._pause_s, _PAUSES_S[0]), _PAUSES_S[1])
        else:
            self._pause_s, self._heard = _PAUSES_S[0], Hint()  # for all that we have missed

    def _notified(self, connection: object, pid: int, channel: str, payload: object) -> None:
        if str(payload).startswith(self._own):
            return
        match str(payload).split(" ", 3)[1:]:
            case ["mail", owner, key] if len(self._heard.mail) < _MOST_MAIL:
                self._heard = self._heard._replace(mail=(*self._heard.mail, (owner, key)))
            case ["news"]:
                self._heard = self._heard._replace(news=True)
            case _:
                self._heard = self._heard._replace(work=True)
        self._arrival.set()


class Poller:
    """A pooler passes no hints on. An answer is likeliest soon after our own last commit."""

    def __init__(self) -> None:
        self._now = asyncio.get_running_loop().time
        self._active_at = self._now()
        self._woken = asyncio.Event()

    def active(self) -> None:
        self._active_at = self._now()
        self._woken.set()

    async def next(self) -> Hint:
        shortest, longest = _POLLS_S
        while True:
            await asyncio.sleep(shortest)
            self._woken.clear()
            pause = (self._now() - self._active_at) / _QUIET_PER_PAUSE
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause if pause < longest else None):
                    await self._woken.wait()
            if pause < longest:
                return Hint()

    async def close(self) -> None:
        pass
