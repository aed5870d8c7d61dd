"""What a running workflow tells its clients: its state, its output, and answers to requests."""

from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

from msgspec import Raw

from perdure.errors import BadValue, UsageError
from perdure.journal import failures, ids, values
from perdure.journal.events import Outcome
from perdure.workflows import messages, notes
from perdure.workflows.definitions import Call, Pending
from perdure.workflows.loop import current_instance, running_loop
from perdure.workflows.operations import payload_codec
from perdure.workflows.step_calls import emit_from_step

if TYPE_CHECKING:
    from perdure.workflows.instance import Instance

T = TypeVar("T")


def set_state(name: str, value: object) -> None:
    """Publish a value, which clients read with `Execution.state` and no worker's help."""
    instance = current_instance("set_state")
    raw = values.encode(value, f"The state {ids.check_name(name, 'The name of a state')!r}")
    instance.recorder.instant(instance.promises.allocate(), "State", name, raw)
    instance.publish("state", name, raw)


def emit(value: object) -> None:
    """Append to the execution's output, which clients follow with `Execution.output`.

    From a workflow, each value appears exactly once. From a step, it appears with the next
    commit, and an attempt that is repeated emits again.
    """
    raw, loop = values.encode(value, "The output"), running_loop()
    if loop is None:
        emit_from_step(raw)
        return
    loop.instance.recorder.instant(loop.instance.promises.allocate(), "Output", "emit", raw)
    loop.instance.publish("output", "", notes.Emitted(raw))


class Request(Generic[T]):
    """Comes from `receive_request`. Answer it once, now or after any number of steps."""

    def __init__(self, instance: "Instance", request_id: str | None, payload: T) -> None:
        self.payload = payload
        self._instance = instance
        self._id = request_id

    def reply(self, value: object = None) -> None:
        self._answer(Outcome(ok=values.encode(value, "The reply")))

    def fail(self, error: Exception) -> None:
        """Make the client's `ask` raise this."""
        if not isinstance(error, Exception):
            raise BadValue(f"fail takes an exception, such as ValueError('why'), not {error!r}.")
        self._answer(Outcome(error=failures.capture(error)))

    def _answer(self, outcome: Outcome) -> None:
        instance = self._instance
        if (loop := running_loop()) is None or loop.instance is not instance:
            raise UsageError("Only the workflow that received a request can answer it, not a step.")
        if self._id is None:
            return  # it came as a plain signal, so nobody is waiting
        if self._id not in instance.signals.unanswered:
            raise UsageError("This request has been answered already.")
        del instance.signals.unanswered[self._id]
        raw = Raw(messages.encode(outcome))
        instance.recorder.instant(instance.promises.allocate(), "Reply", self._id, raw)
        instance.publish("reply", self._id, raw)


@overload
def receive_request(name: str, type: type[T]) -> Pending[Request[T]]: ...
@overload
def receive_request(name: str, type: Any = Any) -> Pending[Request[Any]]: ...
def receive_request(name: str, type: Any = Any) -> Pending[Request[Any]]:
    """Wait for the next `Execution.ask` of this name.

    One whose payload does not fit `type` is answered with `BadValue`, and the wait goes on.
    """
    instance = current_instance("receive_request")
    codec = payload_codec(name, type)

    async def receive_request() -> Request[Any]:
        while True:
            event = await instance.signals.receive(name)
            try:
                return Request(instance, event.request_id, codec.decode(event.payload))
            except BadValue as error:
                Request(instance, event.request_id, None).fail(error.with_traceback(None))

    return Call(receive_request(), instance.loop.next_order())
