"""Events in words, for the messages that compare code with a journal."""

from msgspec import Raw

from perdure.journal import events
from perdure.journal.events import Event

_LONGEST_EXCERPT = 120
_INSTANTS = {
    "State": "sets the state {!r}",
    "Output": "emits output",
    "Reply": "answers a request",
    "Patch": "takes the patch {!r}",
    "Publish": "publishes on {!r}",
    "Subscribe": "subscribes to {!r}",
}


def excerpt(raw: Raw | bytes, longest: int = _LONGEST_EXCERPT) -> str:
    text = bytes(memoryview(raw)[: 4 * longest + 4]).decode(errors="ignore")
    return text if len(text) <= longest else text[: longest - 1] + "…"


def as_operation(event: Event) -> str:
    """A phrase that follows "the code" or "the journal"; for an input, one that stands alone."""
    match event:
        case events.InvokeScheduled() if event.kind in _INSTANTS:
            does = _INSTANTS[event.kind].format(event.function_name)
            return f"{does} as operation {event.promise_id}"
        case events.InvokeScheduled():
            noun = "step" if event.child_key is None else "child workflow"
            return (
                f"calls {noun} {event.function_name!r} with {excerpt(event.input)} "
                f"as operation {event.promise_id}"
            )
        case events.InvokeCompleted(abandoned=True):
            return f"gives up on operation {event.promise_id}"
        case events.TimerScheduled():
            return f"sets a timer of {event.duration / 1000:g} s as operation {event.promise_id}"
        case events.RandomGenerated():
            name = "uuid4" if event.form == "uuid" else "random"
            return f"calls {name}() as operation {event.promise_id}"
        case events.TimeRecorded():
            return f"calls now() as operation {event.promise_id}"
        case events.SignalReceived():
            return f"receives signal {event.signal_name!r} as operation {event.promise_id}"
        case events.ExecutionAwaiting(kind="Signal"):
            return f"waits for signal {event.signal_name!r} as operation {event.promise_id}"
        case events.ExecutionAwaiting():
            operations = event.waiting_on if isinstance(event.waiting_on, list) else "in flight"
            signals = "".join(f" and signal {name!r}" for _, name in (event.signals or ())[:3])
            return f"waits on operations {operations}{signals}"
        case events.JoinSetCreated():
            return f"creates a join set as operation {event.join_set_id}"
        case events.JoinSetSubmitted():
            return f"submits operation {event.promise_id} to a join set"
        case events.JoinSetAwaited():
            return f"takes operation {event.promise_id} from a join set"
        case events.ExecutionCompleted() if event.continued_as is not None:
            return f"continues as {event.continued_as} with {excerpt(event.result)}"
        case events.ExecutionCompleted():
            return f"returns {excerpt(event.result)}"
        case events.ExecutionFailed():
            return f"raises {str(event.error)[:_LONGEST_EXCERPT]}"
        case events.ExecutionCancelled():
            return "ends as cancelled"
    return f"{type(event).__name__} comes"
