"""A tree's trails, and what happened before what. Stamps play no part in that: only links do."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

import msgspec

from perdure.clock import format_hlc, to_datetime
from perdure.engine.history import History
from perdure.errors import NotFound
from perdure.journal import ids, values

Order = Literal["before", "after", "concurrent", "same"]


@dataclass(frozen=True)
class TrailEntry:
    id: str
    """Its workspace's id, `#` and its sequence number."""
    workspace: str
    sequence: int
    hlc: str
    recorded_at: datetime
    event_type: str
    actor: str
    body: dict[str, Any]
    causation_id: str
    hash: str


class Trail:
    """`entries` are in an order that agrees with causality, and that is only one of many."""

    def __init__(self, histories: Iterable[History]) -> None:
        stamped = [
            (entry.hlc, history.record.identity.key, entry)
            for history in histories
            for entry in history.sound
        ]
        self.entries: list[TrailEntry] = []
        self._by_id: dict[str, TrailEntry] = {}
        self._links: dict[str, list[tuple[int, str, int]]] = {}
        """For each workspace, its entries that another's has caused."""
        for _, key, entry in sorted(stamped, key=lambda it: it[:2]):
            body = values.plain(msgspec.json.encode(entry.event))
            cause = ids.entry_id(key, entry.cause) if isinstance(entry.cause, int) else entry.cause
            place = (ids.entry_id(key, entry.sequence), key, entry.sequence)
            times = (format_hlc(entry.hlc), to_datetime(entry.recorded_at))
            what, actor = body.pop("event_type"), body.pop("actor", "protocol")
            shown = TrailEntry(*place, *times, what, actor, body, cause, entry.hash)
            self.entries.append(shown)
            self._by_id[shown.id] = shown
        for shown in self.entries:
            if (
                source := self._by_id.get(shown.causation_id)
            ) and source.workspace != shown.workspace:
                link = (shown.sequence, source.workspace, source.sequence)
                self._links.setdefault(shown.workspace, []).append(link)

    def __getitem__(self, entry_id: str) -> TrailEntry:
        if entry_id not in self._by_id:
            raise NotFound(f"This trail has no entry {entry_id!r}. An id is as in 'team~1#4'.")
        return self._by_id[entry_id]

    def order(self, first: TrailEntry | str, second: TrailEntry | str) -> Order:
        """Whether the first happened before the second, or after it, or neither."""
        one, other = (self[it] if isinstance(it, str) else it for it in (first, second))
        if one.id == other.id:
            return "same"
        if self._past_of(other).get(one.workspace, -1) >= one.sequence:
            return "before"
        return (
            "after"
            if self._past_of(one).get(other.workspace, -1) >= other.sequence
            else "concurrent"
        )

    def levels(self) -> list[list[TrailEntry]]:
        """By the length of the longest chain of causes. The entries of one level are concurrent."""
        levels: list[list[TrailEntry]] = []
        level_of: dict[str, int] = {}
        latest: dict[str, int] = {}
        for entry in self.entries:
            level = 1 + max(latest.get(entry.workspace, -1), level_of.get(entry.causation_id, -1))
            level_of[entry.id] = latest[entry.workspace] = level
            if level == len(levels):
                levels.append([])
            levels[level].append(entry)
        return levels

    def _past_of(self, entry: TrailEntry) -> dict[str, int]:
        """The last entry of each workspace that leads to this one. Each link is followed once."""
        reached: dict[str, int] = {}
        followed: dict[str, int] = {}
        pending = [(entry.workspace, entry.sequence)]
        while pending:
            workspace, sequence = pending.pop()
            reached[workspace] = max(sequence, reached.get(workspace, -1))
            links, place = self._links.get(workspace, []), followed.get(workspace, 0)
            while place < len(links) and links[place][0] <= sequence:
                pending.append(links[place][1:])
                place += 1
            followed[workspace] = place
        return reached
