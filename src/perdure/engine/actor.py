"""What a front end gives the engine for each stream that it runs."""

from collections.abc import Iterator, Sequence

from perdure.journal.entries import Entry
from perdure.journal.events import Event
from perdure.store.records import Message


class Actor:
    """The state of one stream while it is in memory. It may run ahead of the store, but must
    let nothing out before `after_commit`."""

    __slots__ = ()

    def forestall(self, entries: Sequence[Entry[Event]], first: Message) -> bool:
        """End the stream without restoring it, if its first mail calls for that.

        The entries may still be sealed.
        """
        return False

    async def prepare(self, entries: Sequence[Entry[Event]]) -> None:
        """Fetch what `restore` will need from the store."""

    def restore(self, entries: Sequence[Entry[Event]]) -> Iterator[None]:
        """Rebuild state. A long replay yields now and then, to let other work run."""
        return iter(())

    def deliver(self, message: Message) -> bool:
        """Record a message, or return False to leave it in the inbox. It may come twice."""
        return False

    def resume(self) -> None:
        """The stream is restored and has read its first mail: set timers and carry on."""

    def wake(self) -> None:
        """`Stream.read_until` has moved on, as `Node.catch_up` was asked to see to."""

    def before_commit(self) -> None:
        """Record what is about to start. Called only while the node may start things."""

    def after_commit(self) -> None:
        """Start what the last `before_commit` recorded, which is now durable."""

    def close(self) -> None:
        """Stop everything, and record nothing."""

    def dispose(self) -> None:
        """Its stream's end is durable. Undo reference cycles, so that it is freed at once."""

    @property
    def busy(self) -> bool:
        """Whether leaving memory now would cut work off."""
        return False

    @property
    def wake_at(self) -> int | None:
        """When the stream next has something to do, mail aside."""
        return None

    def requeued(self, messages: Sequence[Message]) -> tuple[int, int]:
        """How many envelopes and signals were among these messages, which waited for it."""
        return 0, len(messages)

    @property
    def timer_count(self) -> int:
        return 0
