"""What workflow code calls in place of the clock, of randomness, and of waiting for input."""

from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any, Literal, TypeVar, overload
from uuid import UUID

from perdure.clock import to_datetime
from perdure.errors import BadValue
from perdure.journal import ids
from perdure.journal.events import RandomGenerated, TimeRecorded
from perdure.journal.values import Codec, codec_for
from perdure.workflows.definitions import Call, Pending
from perdure.workflows.join_sets import JoinSet
from perdure.workflows.loop import current_instance
from perdure.workflows.recorder import same_promise

if TYPE_CHECKING:
    from perdure.workflows.instance import Instance

T = TypeVar("T")


def now() -> datetime:
    """The time in UTC, to the millisecond. Replay gives the same answer."""
    return to_datetime(recorded_time(current_instance("now")))


def recorded_time(instance: "Instance") -> int:
    command = TimeRecorded(instance.promises.allocate(), instance.recorder.now)
    return instance.recorder.act(command, same_promise).time


def random() -> float:
    """A number from 0 up to but not including 1. Replay gives the same answer."""
    return float(_draw("random", "float"))


def uuid4() -> UUID:
    """A random UUID. Replay gives the same answer."""
    return UUID(_draw("uuid4", "uuid"))


def _draw(caller: str, form: Literal["float", "uuid"]) -> str:
    instance = current_instance(caller)
    entropy = instance.runner.node.engine.entropy
    value = UUID(int=entropy.getrandbits(128), version=4) if form == "uuid" else entropy.random()
    command = RandomGenerated(instance.promises.allocate(), str(value), form)
    return instance.recorder.act(command, _same_draw).value


def _same_draw(recorded: RandomGenerated, command: RandomGenerated) -> bool:
    return same_promise(recorded, command) and recorded.form == command.form


@overload
def receive(name: str, type: type[T]) -> Pending[T]: ...
@overload
def receive(name: str, type: Any = Any) -> Pending[Any]: ...
def receive(name: str, type: Any = Any) -> Pending[Any]:
    """Wait for the next signal of this name, and give its payload, decoded as `type`.

    A payload that does not fit is used up, and raises `BadValue`.
    """
    instance = current_instance("receive")
    codec = payload_codec(name, type)

    async def receive() -> Any:
        return codec.decode((await instance.signals.receive(name)).payload)

    return Call(receive(), instance.loop.next_order())


def payload_codec(name: str, annotation: Any) -> Codec[Any]:
    if isinstance(annotation, int | float | timedelta):
        raise BadValue(
            f"After the signal's name comes a type, not {annotation!r}. "
            "To limit the wait, put it inside `async with asyncio.timeout(seconds):`."
        )
    ids.check_name(name, "A signal's name")
    return codec_for(annotation, f"The payload of signal {name!r}")


def join_set() -> JoinSet:
    """A new, empty join set."""
    return JoinSet()
