"""Definitions that are not Python, which the store keeps by digest for as long as it exists."""

from hashlib import sha256

from perdure.engine.patience import persevere
from perdure.errors import StoreDamaged
from perdure.store.operations import Deposit
from perdure.store.port import Store
from perdure.store.records import Source


def source_of(body: bytes) -> Source:
    return Source(sha256(body).hexdigest(), body)


class Sources:
    """Those that this process knows to be stored."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._known: dict[str, Source] = {}

    def __getitem__(self, digest: str) -> Source:
        return self._known[digest]

    def add(self, source: Source) -> None:
        self._known[source.digest] = source

    def deposits(self, source: Source | None) -> list[Deposit]:
        """What must be committed no later than an execution that is pinned to it."""
        return [] if source is None or source.digest in self._known else [Deposit(source)]

    async def fetch(self, digest: str) -> Source:
        if digest not in self._known:
            body = await persevere(self._store.source, digest)
            if body is None or (source := source_of(body)).digest != digest:
                raise StoreDamaged(
                    f"Its definition, {digest[:12]}, is missing or has been changed."
                )
            self.add(source)
        return self._known[digest]
