"""Journals as another program would write them: the specification's three examples."""

import json

from perdure.journal.exchange import verify_lines


def event(type, **fields):
    return {"type": type, **fields}


def scheduled(promise, name="work", **fields):
    return event(
        "InvokeScheduled", promise_id=promise, kind="Function", function_name=name, **fields
    )


def started(promise, attempt=1):
    return event("InvokeStarted", promise_id=promise, attempt=attempt)


def retrying(promise, attempt=1):
    return event(
        "InvokeRetrying", promise_id=promise, failed_attempt=attempt, error="busy", retry_at=20
    )


def completed(promise, attempt=1):
    return event("InvokeCompleted", promise_id=promise, result={"ok": {}}, attempt=attempt)


def awaiting(kind, *promises, **fields):
    return event("ExecutionAwaiting", waiting_on=list(promises), kind=kind, **fields)


def delivered(delivery_id=1, name="user_approval", payload=None):
    payload = {"approved": True} if payload is None else payload
    return event("SignalDelivered", signal_name=name, payload=payload, delivery_id=delivery_id)


def received(promise, *args, **kwargs):
    return delivered(*args, **kwargs) | event("SignalReceived", promise_id=promise)


def created(join_set):
    return event("JoinSetCreated", join_set_id=join_set)


def submitted(join_set, promise):
    return event("JoinSetSubmitted", join_set_id=join_set, promise_id=promise)


def taken(join_set, promise):
    return event("JoinSetAwaited", join_set_id=join_set, promise_id=promise, result={"ok": {}})


BEGIN = event(
    "ExecutionStarted", component_digest="d1", input={}, parent_id=None, idempotency_key="k1"
)
RESUMED = event("ExecutionResumed")
END = event("ExecutionCompleted", result={"ok": "done"})

FULL = [
    BEGIN,
    event("RandomGenerated", promise_id="root.0", value=0x1A2B),
    scheduled("root.1", "fetch_user", input={"id": 42}),
    awaiting("Single", "root.1"),
    started("root.1"),
    completed("root.1"),
    RESUMED,
    created("root.2"),
    scheduled("root.3", "send_email", input={}),
    submitted("root.2", "root.3"),
    scheduled("root.4", "send_sms", input={}),
    submitted("root.2", "root.4"),
    awaiting("Any", "root.3", "root.4"),
    started("root.4"),
    completed("root.4"),
    RESUMED,
    taken("root.2", "root.4"),
    awaiting("Any", "root.3"),
    started("root.3"),
    retrying("root.3"),
    started("root.3", 2),
    completed("root.3", 2),
    RESUMED,
    taken("root.2", "root.3"),
    END,
]
_ORDER_CREATED = [
    BEGIN,
    scheduled("root.0", "create_order", input={}),
    awaiting("Single", "root.0"),
    started("root.0"),
    completed("root.0"),
    RESUMED,
]
BUFFERED_SIGNAL = [*_ORDER_CREATED, delivered(), received("root.1"), END]
BLOCKING_SIGNAL = [
    *_ORDER_CREATED,
    awaiting("Signal", "root.1", signal_name="user_approval"),
    delivered(),
    received("root.1"),
    RESUMED,
    END,
]
EXAMPLES = {"full": FULL, "buffered signal": BUFFERED_SIGNAL, "blocking signal": BLOCKING_SIGNAL}


def numbered(events):
    return [{"sequence": sequence, **fields} for sequence, fields in enumerate(events)]


def as_text(lines):
    return "".join(json.dumps(line) + "\n" for line in lines)


def broken(lines):
    """The rule and the sequence number of each problem."""
    count, problems = verify_lines(as_text(lines))
    assert count == len(lines)
    return [(problem.rule, problem.sequence) for problem in problems]
