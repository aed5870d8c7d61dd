"""Publish and subscribe for workflows. A subscription turns publications into signals."""

from typing import TYPE_CHECKING, Any, Literal, TypeVar, overload

from msgspec import Raw
from msgspec.structs import replace

from perdure.clock import Duration, physical_ms, to_ms
from perdure.errors import BadValue, CodecError
from perdure.journal import ids, values
from perdure.journal.sealing import Sealer
from perdure.store.operations import Accept, Publish, Subscribe, Unsubscribe
from perdure.store.records import Publication, Subscription
from perdure.workflows import messages
from perdure.workflows.definitions import Call, Pending
from perdure.workflows.loop import current_instance
from perdure.workflows.operations import payload_codec

if TYPE_CHECKING:
    from perdure.workflows.instance import Instance

T = TypeVar("T")

DEFAULT_TTL_S = 3600


class Topics:
    """Subscriptions belong to a key. They outlast a generation whose code does not end them."""

    def __init__(self, instance: "Instance") -> None:
        self._instance = instance
        self._open: dict[str, Subscription] = {}
        self._named = 0

    def new_name(self, topic: str) -> str:
        self._named += 1
        return f"{topic}~{self._named}"

    def subscribe(
        self,
        name: str,
        topic: str,
        correlation: str = "",
        standing: bool = False,
        broadcast: bool | None = None,
        note: Raw | None = None,
    ) -> None:
        """What comes is delivered as the signal `name`."""
        instance, recorder = self._instance, self._instance.recorder
        about = note or values.encode({"correlation": correlation} if correlation else {}, "")
        recorder.instant(instance.promises.allocate(), "Subscribe", topic, about)
        try:
            sealed = None if note is None else bytes(instance.stream.sealer.seal_value(note))
        except CodecError as error:
            recorder.halt_for(error)
        mode: Literal["once", "each"] = "each" if standing else "once"
        conversation = instance.origin.correlation_id
        self._open[name] = Subscription(
            instance.key,
            name,
            topic,
            correlation,
            mode,
            broadcast,
            conversation,
            recorder.now,
            sealed,
        )
        instance.effect(Subscribe(self._open[name]))

    def unsubscribe(self, name: str) -> None:
        del self._open[name]
        self._instance.signals.discard(name)
        self._instance.effect(Unsubscribe(self._instance.key, name, self._instance.recorder.now))

    def publish(
        self, topic: str, payload: Raw, correlation: str, ttl_ms: int | None, private: bool = False
    ) -> None:
        """With no `ttl_ms`, it is a broadcast to all other executions."""
        instance, recorder = self._instance, self._instance.recorder
        position = instance.promises.allocate()
        recorder.instant(position, "Publish", topic, payload)
        if not recorder.live:
            return
        origin, stream = instance.origin, instance.stream
        mail = messages.Published(
            f"{ids.promise_id(origin.stream_id, position)}@{stream.hlc}",  # a pruned key may recur
            payload,
            instance.workflow.name,
            origin.correlation_id,
            ids.entry_id(origin.stream_id, recorder.sequence),
            at=recorder.now,
        )
        try:
            instance.effect(
                publishing(
                    topic,
                    mail,
                    correlation,
                    ttl_ms,
                    stream.hlc,
                    stream.sealer,
                    conversation=origin.correlation_id if private else "",
                    not_to=instance.key if ttl_ms is None else "",
                )
            )
        except CodecError as error:
            recorder.halt_for(error)

    def arrived(self, mail: messages.Published, message_id: str) -> None:
        """If its subscription has just ended, the store gives it to another."""
        if (name := mail.subscription_in(message_id)) in self._open:
            self._instance.signals.arrived(messages.Signal(name, mail.payload), message_id)

    def received(self, name: str, message_id: str) -> None:
        """Only now is it taken for good: a signal that is just buffered may never be read."""
        if name in self._open:
            instance = self._instance
            instance.effect(Accept(instance.key, name, message_id.removesuffix(f" {name}")))

    def renew(self) -> None:
        """For a fork, whose journal has subscriptions that were made under another key."""
        instance = self._instance
        for subscription in self._open.values():
            instance.stream.send(Subscribe(replace(subscription, since=instance.clock.now())))


def publishing(
    topic: str,
    mail: messages.Published,
    correlation: str,
    ttl_ms: int | None,
    stamp: int,
    sealer: Sealer,
    conversation: str = "",
    not_to: str = "",
    overheard: bool = False,
) -> Publish:
    at = mail.at or physical_ms(stamp)
    mail = replace(mail, topic=topic, correlation=correlation, ttl_ms=ttl_ms, at=at)
    body, broadcast = messages.encode(sealer.seal(mail)), ttl_ms is None
    expires_at = physical_ms(stamp) + ttl_ms if ttl_ms else 0
    return Publish(
        Publication(
            *(mail.id, topic, correlation, stamp, body),
            *(expires_at, broadcast, conversation, not_to, overheard),
        )
    )


def checked(topic: str, payload: object) -> Raw:
    return values.encode(payload, f"The payload for topic {ids.check_topic(topic)!r}")


def correlation_key(given: str | int | None) -> str:
    if isinstance(given, bool) or not isinstance(given, str | int | None):
        raise BadValue(f"correlation must be text or a whole number, not {given!r}.")
    if isinstance(given, int) and abs(given) >= 10**ids.LONGEST_NAME:  # str() may refuse it
        raise BadValue(f"correlation must have 1 to {ids.LONGEST_NAME} characters.")
    return "" if given is None else ids.check_name(str(given), "correlation")


def publish(
    topic: str,
    payload: object = None,
    *,
    correlation: str | int | None = None,
    ttl: Duration = DEFAULT_TTL_S,
) -> None:
    """Send a message to one subscriber, exactly once. It waits up to `ttl` for there to be one."""
    topics = current_instance("publish").topics
    topics.publish(topic, checked(topic, payload), correlation_key(correlation), to_ms(ttl, "ttl"))


def broadcast(topic: str, payload: object = None) -> None:
    """Send to every other execution that is subscribed now."""
    current_instance("broadcast").topics.publish(topic, checked(topic, payload), "", None)


@overload
def subscribe(topic: str, type: type[T], *, correlation: str | int | None = None) -> Pending[T]: ...
@overload
def subscribe(
    topic: str, type: Any = Any, *, correlation: str | int | None = None
) -> Pending[Any]: ...
def subscribe(topic: str, type: Any = Any, *, correlation: str | int | None = None) -> Pending[Any]:
    """Wait for the next message or broadcast on a topic, and give its payload, decoded as `type`.

    With `correlation`, it takes only a message that has the same one.
    """
    instance = current_instance("subscribe")
    codec, key = payload_codec(ids.check_topic(topic), type), correlation_key(correlation)

    async def subscribe() -> Any:
        if instance.loop.halted:
            await instance.loop.create_future()
        name = instance.topics.new_name(topic)
        instance.topics.subscribe(name, topic, key)
        try:
            return codec.decode((await instance.signals.receive(name)).payload)
        finally:
            instance.topics.unsubscribe(name)

    return Call(subscribe(), instance.loop.next_order())
