"""Real workflows give the journals that the journal's specification has as its examples.

An attempt's start is committed with the wait before it, and a signal is recorded when the worker
reads it. So the traces are compared apart from where those two fall.
"""

import asyncio

import perdure
from tests.support.sites import recorded, result_of
from tests.support.stores import until

FIELDS = [
    "join_set_id",
    "promise_id",
    "waiting_on",
    "function_name",
    "signal_name",
    "delivery_id",
    "attempt",
]


def in_brief(entry):
    words = [entry["type"], *(entry[name] for name in FIELDS if name in entry)]
    if entry["type"] == "ExecutionAwaiting":
        words.append(entry["kind"])
    if entry["type"] == "InvokeRetrying":
        words.append(entry["failed_attempt"])
    return " ".join(map(str, words)).replace(entry["correlation_id"], "root").replace("'", "")


def apart(trace):
    """The events whose place is fixed, and the others."""
    movable = [it for it in trace if it.startswith(("InvokeStarted", "SignalDelivered"))]
    return [it for it in trace if it not in movable], sorted(movable)


async def trace_of(execution):
    return [in_brief(entry) for entry in await execution.journal()]


async def test_the_full_example(calm_site):
    sms_taken, tries = asyncio.Event(), []

    @perdure.step
    async def fetch_user(id: int) -> str:
        return "Ada"

    @perdure.step(retry=perdure.Retry(backoff=0))
    async def send_email(user: str) -> str:
        await sms_taken.wait()
        tries.append(user)
        if len(tries) == 1:
            raise ConnectionError
        return "email"

    @perdure.step
    async def send_sms(user: str) -> str:
        return "sms"

    @perdure.workflow
    async def notify():
        perdure.random()
        user = await fetch_user(42)
        messages = perdure.join_set()
        messages.submit(send_email, user)
        messages.submit(send_sms, user)
        return await messages.next(), await messages.next()

    execution = await calm_site.start(notify)
    await recorded(execution, "JoinSetAwaited")
    sms_taken.set()
    assert await result_of(execution) == ["sms", "email"]
    assert apart(await trace_of(execution)) == apart(
        [
            "ExecutionStarted",
            "RandomGenerated root.0",
            "InvokeScheduled root.1 fetch_user",
            "ExecutionAwaiting [root.1] Single",
            "InvokeStarted root.1 1",
            "InvokeCompleted root.1 1",
            "ExecutionResumed",
            "JoinSetCreated root.2",
            "InvokeScheduled root.3 send_email",
            "JoinSetSubmitted root.2 root.3",
            "InvokeScheduled root.4 send_sms",
            "JoinSetSubmitted root.2 root.4",
            "ExecutionAwaiting [root.3, root.4] Any",
            "InvokeStarted root.4 1",
            "InvokeCompleted root.4 1",
            "ExecutionResumed",
            "JoinSetAwaited root.2 root.4",
            "ExecutionAwaiting [root.3] Any",
            "InvokeStarted root.3 1",
            "InvokeRetrying root.3 1",
            "InvokeStarted root.3 2",
            "InvokeCompleted root.3 2",
            "ExecutionResumed",
            "JoinSetAwaited root.2 root.3",
            "ExecutionCompleted",
        ]
    )


ORDER_CREATED = [
    "ExecutionStarted",
    "InvokeScheduled root.0 create_order",
    "ExecutionAwaiting [root.0] Single",
    "InvokeStarted root.0 1",
    "InvokeCompleted root.0 1",
    "ExecutionResumed",
]


async def start_order(site):
    create_order = perdure.step(name="create_order")(site.gated.fn)

    @perdure.workflow
    async def order():
        await create_order("order")
        return await perdure.receive("user_approval")

    execution = await site.start(order)
    await until(lambda: site.ran)
    return execution


async def test_the_buffered_signal(calm_site):
    execution = await start_order(calm_site)
    await execution.signal("user_approval", {"approved": True})
    await recorded(execution, "SignalDelivered")
    await calm_site.finish(execution, "order")
    assert await result_of(execution) == {"approved": True}
    assert apart(await trace_of(execution)) == apart(
        [
            *ORDER_CREATED,
            "SignalDelivered user_approval 1",
            "SignalReceived root.1 user_approval 1",
            "ExecutionCompleted",
        ]
    )


async def test_the_blocking_signal(calm_site):
    execution = await start_order(calm_site)
    await calm_site.finish(execution, "order")
    await execution.signal("user_approval", {"approved": True})
    assert await result_of(execution) == {"approved": True}
    assert await trace_of(execution) == [
        *ORDER_CREATED,
        "ExecutionAwaiting root.1 [root.1] user_approval Signal",
        "SignalDelivered user_approval 1",
        "SignalReceived root.1 user_approval 1",
        "ExecutionResumed",
        "ExecutionCompleted",
    ]
