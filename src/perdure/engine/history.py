"""Reading a stream back, verified. Recovery, results and `perdure verify` all come through here."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from perdure.engine.patience import persevere
from perdure.journal.entries import ChainReader, Entry, Problem, check_stamps
from perdure.journal.events import Event, Placement
from perdure.journal.sealing import Sealer
from perdure.journal.values import SEALED
from perdure.store.port import Store
from perdure.store.records import Page, StreamRecord

Filing = tuple[Placement | None, Mapping[str, str] | None]
"""A stream's place in a queue, and its labels."""


@dataclass(frozen=True)
class Kind:
    """What the engine must know about a kind of stream, short of running it."""

    name: str
    decoder: "msgspec.json.Decoder[Entry[Event]]"
    first_status: str
    transitions: Mapping[Any, Mapping[type[Event], str]]
    check: Callable[[StreamRecord, Sequence[Entry[Event]]], list[Problem]]
    """The kind's own invariants, over entries whose chain is sound."""
    filing: Callable[[Event], Filing] = lambda _: (None, None)
    """What the store indexes a stream by, from its first event."""
    sealed: bool = True
    """Whether its payloads go through the runtime's codec."""

    def fold(self, events: Iterable[Event]) -> str:
        status = self.first_status
        for event in events:
            status = self.transitions[status].get(type(event), status)
        return status

    def is_final(self, status: str) -> bool:
        return status != self.first_status and not self.transitions[status]


@dataclass(frozen=True)
class History:
    record: StreamRecord
    entries: list[Entry[Event]]
    """Every entry that can be read, quarantined ones too."""
    problems: list[Problem]
    sealed: bool = False

    def opened(self, sealer: Sealer) -> "History":
        """With its payloads readable. The hashes are still those of the sealed entries."""
        if not self.sealed:
            return self
        entries = [msgspec.structs.replace(it, event=sealer.open(it.event)) for it in self.entries]
        return History(self.record, entries, self.problems)

    @property
    def damage(self) -> Problem | None:
        """The first problem that rules out running the stream or trusting its result."""
        return next((problem for problem in self.problems if not problem.quarantined), None)

    @property
    def sound(self) -> list[Entry[Event]]:
        """The entries that state is folded from."""
        return _without(self.entries, self.problems)


async def pages(store: Store, row: int) -> AsyncIterator[Page]:
    """All of a stream. The last page's record describes exactly the chunks that were given."""
    page = await persevere(store.page, row, -1)
    yield page
    while page.more:
        await asyncio.sleep(0)
        page = await persevere(store.page, row, page.chunks[-1].sequence)
        yield page


async def read_history(store: Store, kind: Kind, row: int) -> History:
    chain, sealed = ChainReader(kind.decoder), False
    async for page in pages(store, row):
        for chunk in page.chunks:
            chain.feed(chunk.body.split(b"\n"))
            sealed = sealed or SEALED in chunk.body
    problems = chain.problems + _check_end(chain, page.record)
    if not problems:
        problems = check_stamps(chain.entries)
        broken = kind.check(page.record, _without(chain.entries, problems))
        # The chain has shown that the sequence is whole. Any gap now is a quarantined entry.
        problems += [problem for problem in broken if problem.rule != "S-1"]
    return History(page.record, chain.entries, problems, sealed)


def describe(problem: Problem) -> str:
    where = "" if problem.sequence is None else f" at entry {problem.sequence}"
    return f"{problem.rule}{where}: {problem.message}"


def _without(entries: list[Entry[Event]], problems: list[Problem]) -> list[Entry[Event]]:
    left_out = {problem.sequence for problem in problems if problem.quarantined}
    return [entry for entry in entries if entry.sequence not in left_out] if left_out else entries


def _check_end(chain: ChainReader, record: StreamRecord) -> list[Problem]:
    head = record.head
    if chain.length != head.length:
        message = f"the stream should have {head.length} entries, but ends after {chain.length}"
        return [Problem("HEAD", chain.length, message)]
    if chain.head != head.hash:
        return [Problem("HEAD", chain.length - 1, "it is not the entry that the stream ended with")]
    return []
