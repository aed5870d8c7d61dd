"""Keeping up with a running execution through the store, whichever worker has it."""

from perdure.cli import elements
from perdure.cli.activity import Activity, Signal
from perdure.engine.patience import persevere
from perdure.journal.entries import ChainReader
from perdure.runtime import inspection
from perdure.store.port import Store
from perdure.store.records import StreamRecord, Subscription
from perdure.workflows.kind import EXECUTION


class Follower:
    record: StreamRecord

    def __init__(self, store: Store, key: str) -> None:
        self.key = key
        self.activity = Activity()
        self.names: elements.Names = {}
        self.behind = True
        self._store = store
        self._row: int | None = None
        self._after = -1

    async def refresh(self) -> bool:
        """Read a page. True if there was anything new."""
        latest = (await inspection.find_execution(self._store, self.key)).row
        if is_new := latest != self._row:  # it may have continued as new
            self.activity, self._after = Activity(), -1
        page = await persevere(self._store.page, latest, self._after)
        for chunk in page.chunks:
            reader = ChainReader(EXECUTION.decoder)
            reader.feed(chunk.body.split(b"\n"))
            self.activity.feed(reader.entries)
            self._after = chunk.sequence
        if self._row is None:
            self.names = await elements.names_of(self._store, self.activity.started)
        self.record, self.behind, self._row = page.record, page.more, latest
        return is_new or bool(page.chunks)


async def subscriptions_of(store: Store, key: str, activity: Activity) -> list[Subscription]:
    """The messages and broadcasts that it waits for. Each comes as the signal `topic~number`."""
    names = {it.name for it in activity.waiting_for() if isinstance(it, Signal)}
    found = []
    for topic in sorted({name.rpartition("~")[0] for name in names} - {""}):
        found += await persevere(store.subscriptions, topic, None, key)
    return [it for it in found if it.key == key]
