"""Connections to the database, and what their failures mean."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import asyncpg

from perdure.errors import PerdureError, StoreDamaged, StoreError, StoreUnavailable, UsageError
from perdure.store.postgres.address import PASSWORD_FILE_VARIABLE, Address

if TYPE_CHECKING:
    Connection = asyncpg.Connection[asyncpg.Record]
else:
    Connection = asyncpg.Connection

FAILURES = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError, OSError)

_CONNECTING_S = 5.0
_ANSWER_S = 10.0
_WATCH_S = 0.25
_NOT_PLAIN = "PD003"
_CLOSING_S = 1.0
_FIRST_DOUBT_S = 0.5
_GREETING_S = 2.0
# By the start of their SQLSTATE: a lost connection, a deadlock, a lack of resources, a wait for a
# lock, a shutdown, a failing disk, a standby, an idle transaction, and a race that we kept losing.
_PASSING = ("08", "40", "53", "55P03", "57", "58", "25006", "25P03", "PD001")
# What a routine says when a migration replaces it, or its tables, while it runs.
_OVERTAKEN = ("cache lookup failed", "structure of query does not match", "cached plan must not")
_MISSING = ("42P01", "42703", "42883", "3F000")
_DAMAGE = ("XX", "23", "22")
_KEEPALIVE = {"TCP_KEEPIDLE": 5, "TCP_KEEPINTVL": 2, "TCP_KEEPCNT": 3, "TCP_USER_TIMEOUT": 11_000}


class NotPlain(Exception):
    """One of a commit's plain writes was refused, and so nothing was done."""


class Database:
    def __init__(self, address: Address) -> None:
        self.address = address
        self.pooled: bool | None = None
        """Whether a pooler stands between, so that each transaction may get another session."""

    async def connect(self) -> Connection:
        connection = await self._connect(cached=self.pooled is False)
        if self.pooled is None:
            try:
                with self.translating():
                    async with asyncio.timeout(_CONNECTING_S):
                        session = await connection.fetchval("SELECT pg_backend_pid()")
            except BaseException:
                connection.terminate()
                raise
            self.pooled = session != connection.get_server_pid()
            if not self.pooled:
                await close(connection)
                return await self.connect()
        return connection

    async def _connect(self, cached: bool) -> Connection:
        name = self.address.shown
        try:
            connection: Connection = await asyncpg.connect(
                self.address.dsn,
                password=self.address.password(),
                timeout=_CONNECTING_S,
                statement_cache_size=100 if cached else 0,
                max_cached_statement_lifetime=0,
                # As the driver spells it, a pooler sets it anew before each transaction.
                server_settings={"client_encoding": "UTF8"},
            )
        except (*FAILURES, asyncpg.TargetServerAttributeNotMatched) as error:
            refusal: Exception = _refusal(name, error)
        except UsageError as error:
            refusal = error
        except (ValueError, AttributeError):  # the latter, if it has no password for a challenge
            refusal = _refusal(name, asyncpg.InvalidPasswordError("no password was accepted"))
        else:
            _keep_alive(connection)
            return connection
        # Once we have been let in, a closed door is an outage: the password may be changing.
        raise refusal if self.pooled is None else StoreUnavailable(str(refusal))

    @contextlib.contextmanager
    def translating(self) -> Iterator[None]:
        try:
            yield
        except FAILURES as error:
            raise self.translated(error) from None

    @contextlib.contextmanager
    def watching(self, connection: Connection) -> Iterator[None]:
        """Around what may rightly be slow. It is cut off if the server answers nobody else."""
        watch = asyncio.create_task(self._cut_when_silent(connection))
        try:
            yield
        except FAILURES:
            if watch.done():
                raise TimeoutError from None
            raise
        finally:
            watch.cancel()

    async def _cut_when_silent(self, connection: Connection) -> None:
        pause_s = _FIRST_DOUBT_S
        with contextlib.suppress(TimeoutError):
            while True:
                await asyncio.sleep(pause_s := min(2 * pause_s, _ANSWER_S))
                with contextlib.suppress(PerdureError):  # a refusal is an answer
                    async with asyncio.timeout(_GREETING_S):
                        await close(await self._connect(cached=False))
        connection.terminate()

    def translated(self, error: Exception) -> StoreError:
        name, cause = self.address.shown, _cause(error)
        raced = isinstance(error, asyncpg.UniqueViolationError) or cause.startswith(_OVERTAKEN)
        if raced or is_passing(error):
            return StoreUnavailable(f"{name} cannot be used just now: {cause}.")
        if _state(error) in _MISSING:
            return StoreDamaged(
                f"{name} has changed: {cause}. If a newer perdure has migrated it, upgrade this "
                "one. Otherwise restore it from a backup."
            )
        if _state(error).startswith(_DAMAGE):
            return StoreDamaged(f"{name} is damaged: {cause}. Restore it from a backup.")
        if isinstance(error, asyncpg.InsufficientPrivilegeError):
            return StoreError(
                f"{name} cannot be used: {cause}. The user needs to own the schema "
                f"{self.address.schema}, or to have the right to create it."
            )
        return StoreError(f"{name} cannot be used: {cause}.")


class Pool:
    """The driver's own pool sends a query to reset each connection that comes back."""

    def __init__(self, database: Database, size: int) -> None:
        self._database = database
        self._free = asyncio.Semaphore(size)
        self._idle: list[Connection] = []
        self._lent: set[Connection] = set()
        self._loop = asyncio.get_running_loop()
        self._asked: dict[Connection, float] = {}
        self._watch: asyncio.TimerHandle | None = None
        self._patience_s = _ANSWER_S
        self._closed = False

    async def take(self) -> Connection:
        await self._free.acquire()
        try:
            while self._idle and self._idle[-1].is_closed():
                self._idle.pop().terminate()
            if self._closed:
                raise UsageError("The store has been closed.")
            connection = self._idle.pop() if self._idle else await self._database.connect()
        except BaseException:
            self._free.release()
            raise
        self._lent.add(connection)
        return connection

    def give_back(self, connection: Connection, sound: bool) -> None:
        self._lent.discard(connection)
        if sound and not self._closed:
            self._idle.append(connection)
        else:
            connection.terminate()
        self._free.release()

    async def fetch(self, query: str, *values: object, patient: bool = False) -> list[Any]:
        """One statement, as a transaction of its own. Silence is an outage, unless `patient`."""
        connection, sound = await self.take(), False
        try:
            if patient:
                with self._database.watching(connection):
                    rows = await connection.fetch(query, *values)
            else:
                self._asked[connection] = self._loop.time()
                self._watch = self._watch or self._loop.call_later(_WATCH_S, self._cut_the_silent)
                rows = await connection.fetch(query, *values)
        except FAILURES as error:
            if sound := _state(error) == _NOT_PLAIN:
                raise NotPlain from None
            was_cut = not patient and connection not in self._asked
            raise self._database.translated(TimeoutError() if was_cut else error) from None
        else:
            sound, self._patience_s = True, _ANSWER_S
            return rows
        finally:
            self._asked.pop(connection, None)
            self.give_back(connection, sound)

    def _cut_the_silent(self) -> None:
        """One timer for all statements, since one for each would cost a tenth of a step."""
        for connection, asked_at in [*self._asked.items()]:
            if self._loop.time() - asked_at >= self._patience_s:
                self._patience_s *= 2  # it may only be slow, and then must get through in the end
                del self._asked[connection]
                connection.terminate()
        self._watch = self._loop.call_later(_WATCH_S, self._cut_the_silent) if self._asked else None

    async def close(self) -> None:
        self._closed = True
        for connection in self._lent:
            connection.terminate()
        await asyncio.gather(*map(close, self._idle))


async def close(connection: Connection) -> None:
    try:
        with contextlib.suppress(*FAILURES):
            await connection.close(timeout=_CLOSING_S)
    finally:
        connection.terminate()


def is_passing(error: Exception) -> bool:
    if isinstance(error, asyncpg.PostgresError):
        return _state(error).startswith(_PASSING)
    return not isinstance(error, ValueError)  # which is about the arguments


def _state(error: Exception) -> str:
    return getattr(error, "sqlstate", None) or ""


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if isinstance(error, ConnectionRefusedError) or "Connect call failed" in str(error):
        return "nothing accepts connections there"
    if isinstance(error, socket.gaierror):
        return "its host's name is not known"
    return (getattr(error, "message", None) or str(error) or repr(error)).rstrip(".")


def _refusal(name: str, error: Exception) -> StoreError | UsageError:
    start = f"Cannot connect to {name}: {_cause(error)}."
    if isinstance(error, ssl.SSLCertVerificationError):
        return StoreError(f"{start} Check the host's name, and the authority in sslrootcert.")
    if isinstance(error, ValueError):  # its text may quote any part of the URL
        return UsageError(f"An option of {name} has a value that is wrong, or needs another.")
    if "rejected SSL upgrade" in str(error):
        return StoreError(f"{start} Check that this is PostgreSQL's port, and the sslmode.")
    if _state(error).startswith("28") or "authentication failed" in str(error):
        return StoreError(
            f"{start} Check the user, and give its password in PGPASSWORD, in ~/.pgpass, or in a "
            f"file that {PASSWORD_FILE_VARIABLE} names."
        )
    if isinstance(error, asyncpg.InvalidCatalogNameError) or "no such database" in str(error):
        return StoreError(f"{start} Create the database, or name another.")
    if is_passing(error):
        return StoreUnavailable(f"{start} Check the host and the port, and that the server is up.")
    return StoreError(start)


def _keep_alive(connection: Connection) -> None:
    """So that a link which has gone silent is noticed, even by one who only listens."""
    link = connection._transport.get_extra_info("socket")  # type: ignore[attr-defined]
    if link is not None and link.family in (socket.AF_INET, socket.AF_INET6):
        with contextlib.suppress(OSError):
            link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option, value in _KEEPALIVE.items():
                if hasattr(socket, option):
                    link.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
