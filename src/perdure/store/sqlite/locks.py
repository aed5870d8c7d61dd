"""File locks beside the database: one for writing, and one for each living node.

SQLite before 3.51.3 can lose a commit when one connection checkpoints the WAL while another
writes. Our checkpoints happen inside a commit, which holds the write lock, or when the last
connection closes, which SQLite does with the file to itself.
The database file itself is never opened here: closing it would drop SQLite's own locks.
"""

import contextlib
import fcntl
import os
import weakref
from pathlib import Path
from typing import Protocol


class Locks(Protocol):
    def try_writing(self) -> bool: ...

    def stop_writing(self) -> None: ...

    def announce(self, node: str) -> None:
        """Hold the node's lock until `close`, or until this process dies."""

    def is_dead(self, node: str) -> bool: ...

    def forget(self, node: str) -> None:
        """Tidy up after a node that is dead."""

    def close(self) -> None: ...


class NoLocks:
    """For a database that only one connection can reach."""

    def try_writing(self) -> bool:
        return True

    def stop_writing(self) -> None:
        pass

    def announce(self, node: str) -> None:
        pass

    def is_dead(self, node: str) -> bool:
        return False

    def forget(self, node: str) -> None:
        pass

    def close(self) -> None:
        pass


class FileLocks:
    def __init__(self, database: Path) -> None:
        self._directory = Path(f"{database.resolve()}-locks")
        self._held: dict[str, int] = {}
        _OPEN.add(self)

    def try_writing(self) -> bool:
        return _try(self._descriptor("write"), fcntl.LOCK_EX)

    def stop_writing(self) -> None:
        fcntl.flock(self._held["write"], fcntl.LOCK_UN)

    def announce(self, node: str) -> None:
        # This can wait only for the instant in which `is_dead` looks.
        fcntl.flock(self._descriptor(_file_of(node)), fcntl.LOCK_EX)

    def is_dead(self, node: str) -> bool:
        try:
            descriptor = os.open(self._directory / _file_of(node), os.O_RDONLY)
        except FileNotFoundError:
            return True  # the database is a copy, or its node has been tidied away
        try:
            return _try(descriptor, fcntl.LOCK_SH)
        finally:
            os.close(descriptor)

    def forget(self, node: str) -> None:
        self._remove(_file_of(node))

    def close(self) -> None:
        for name in self._held:
            if name != "write":
                self._remove(name)
        self.let_go()

    def let_go(self) -> None:
        while self._held:
            os.close(self._held.popitem()[1])

    def _descriptor(self, name: str) -> int:
        if name not in self._held:
            self._directory.mkdir(exist_ok=True)
            self._held[name] = os.open(self._directory / name, os.O_RDONLY | os.O_CREAT, 0o666)
        return self._held[name]

    def _remove(self, name: str) -> None:
        with contextlib.suppress(OSError):
            (self._directory / name).unlink()


def _file_of(node: str) -> str:
    return "node-" + "".join(filter(str.isalnum, node))  # the id comes from the database


def _try(descriptor: int, mode: int) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


_OPEN: weakref.WeakSet[FileLocks] = weakref.WeakSet()


def _let_go_in_child() -> None:
    """A process that a step forks must not keep the locks alive when its parent dies."""
    for locks in _OPEN:
        locks.let_go()


os.register_at_fork(after_in_child=_let_go_in_child)
