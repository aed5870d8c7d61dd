"""When each of a stream's timers falls due. Those of one instant go in the order of their keys."""

import heapq
from typing import Generic, TypeVar

K = TypeVar("K")


class Agenda(Generic[K]):
    def __init__(self) -> None:
        self._due: dict[K, int] = {}
        self._heap: list[tuple[int, K]] = []

    def __len__(self) -> int:
        return len(self._due)

    def add(self, key: K, when: int) -> None:
        if len(self._heap) > 64 + 2 * len(self._due):
            self._heap = sorted((at, it) for it, at in self._due.items())
        self._due[key] = when
        heapq.heappush(self._heap, (when, key))

    def remove(self, key: K) -> None:
        self._due.pop(key, None)

    def due(self, key: K) -> int | None:
        return self._due.get(key)

    def earliest(self) -> int | None:
        heap = self._heap
        while heap and self._due.get(heap[0][1]) != heap[0][0]:
            heapq.heappop(heap)
        return heap[0][0] if heap else None

    def pop_before(self, time: int) -> K | None:
        """The key that fell due first, if any did before `time`."""
        earliest = self.earliest()
        if earliest is None or earliest >= time:
            return None
        key = heapq.heappop(self._heap)[1]
        del self._due[key]
        return key
