import asyncio
from typing import Annotated

import typer

from perdure.cli import answers, inputs, options, output, payloads, stores, times, wording
from perdure.cli.commands.signal import refuse_options
from perdure.errors import UsageError
from perdure.journal import ids
from perdure.runtime import Runtime
from perdure.store.records import Subscription
from perdure.workflows import topics


def publish(
    topic: Annotated[str, typer.Argument(metavar="TOPIC", help="A message's or a signal's name.")],
    payload: options.Payload = "null",
    correlation: Annotated[
        str | None,
        typer.Option("--correlation", metavar="KEY", help="Says which instance it is for."),
    ] = None,
    ttl: Annotated[
        str | None,
        typer.Option(
            "--ttl", metavar="DURATION", help="How long it waits for a subscriber. By default, 1h."
        ),
    ] = None,
    message_id: Annotated[
        str | None,
        typer.Option("--id", metavar="ID", help="Of those with one topic and id, one counts."),
    ] = None,
    broadcast: Annotated[
        bool,
        typer.Option("--broadcast", help="Send it to all that wait now, as a BPMN signal."),
    ] = False,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Publish a message, to whichever execution waits for it or starts on it.

    It is durable when this returns. A JSON object's members become a process's variables.
    """
    refuse_options("publish", topic, payload)
    if broadcast and (correlation is not None or ttl is not None):
        raise UsageError("A broadcast goes to all that wait now. Drop --correlation and --ttl.")
    ids.check_topic(topic)
    topics.correlation_key(correlation)
    if message_id is not None:
        ids.check_name(message_id, "--id")
    raw, chosen = inputs.read_json(payload, "The payload"), payloads.load_codec(codec)
    seconds = topics.DEFAULT_TTL_S if ttl is None else times.duration(ttl, "--ttl")

    async def send() -> tuple[int, Subscription | None]:
        """How many took it. If none did, one that waits on the topic for something else."""
        opened = await stores.connect_briefly(store, create=not broadcast)
        async with Runtime(opened, codec=chosen) as client:
            waiting = await opened.subscriptions(topic, correlation)
            for record in await opened.find([it.key for it in waiting[:1]]):
                await payloads.require_codec(opened, record, chosen)
            if broadcast:
                takers = await client.broadcast(topic, raw, id=message_id)
            else:
                takers = await client.publish(
                    topic, raw, correlation=correlation, ttl=seconds, id=message_id
                )
            others = [] if takers else await opened.subscriptions(topic)
            return int(takers), next((it for it in others if it.mode != "start"), None)

    takers, near = asyncio.run(send())
    if as_json:
        output.emit({"topic": topic, "delivered": takers})
    elif broadcast:
        output.say(f"Broadcast {topic!r} to {wording.count(takers, 'subscriber')}.")
    elif takers:
        output.say(f"Delivered {topic!r}.")
    else:
        kept = f"is kept for {wording.duration(round(seconds * 1000))}" if seconds else "is dropped"
        output.say(f"Nothing waits for this {topic!r} yet, so it {kept}.")
    if near is not None:
        command = answers.how_to_publish(near, store)
        output.note(f"{near.key!r} waits for {answers.message(near)}:\n  ", (command, "bold"))
