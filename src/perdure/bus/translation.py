"""Between publications and CloudEvents: the attributes that perdure writes and reads."""

import re
from hashlib import sha256
from typing import NamedTuple

from perdure.bus.events import Attribute, Event
from perdure.bus.patterns import Patterns
from perdure.clock import first_stamp, format_hlc, format_time, parse_hlc, parse_time
from perdure.engine.engine import Engine
from perdure.errors import BadValue
from perdure.journal import ids
from perdure.store.operations import Post, Publish
from perdure.workflows import messages, topics

RELAY = "~relay:"
"""With a link's name, the key and the route of the stream whose inbox is that link's outbox."""

_LONGEST_TTL_S = 2**31 - 1  # a CloudEvent's integers have 32 bits
_HLC = re.compile(r"([0-9]{1,15}):([0-9]{1,19})")
_LARGEST_COUNTER = first_stamp(1) - 1


class Outgoing(NamedTuple):
    topic: str
    id: str
    """For the far side to drop repeats by: the event's id, or a digest if it is passed on."""
    event: Event


def outgoing(mail: messages.Published, stamp: int, source: str, wall_ms: int) -> Outgoing:
    recorded = format_time(mail.at)
    name = mail.foreign or messages.Foreign(mail.id, source, mail.topic, recorded)
    attributes: dict[str, Attribute] = {
        "specversion": "1.0",
        "id": name.id,
        "source": name.source,
        "type": name.type,
        "subject": mail.topic,
        "time": name.time,
        "eventtime": name.time,
        "recordedat": recorded,
        "hlc": format_hlc(stamp),
        "correlationid": mail.conversation or name.id,
        "causationid": mail.cause or name.id,
        "sentat": format_time(wall_ms),
    }
    if mail.ttl_ms is None:
        attributes["broadcast"] = True
    else:
        attributes["ttl"] = min(-(-mail.ttl_ms // 1000), _LONGEST_TTL_S)
        if mail.foreign is None:
            attributes["broadcast"] = False
    if mail.correlation:
        attributes["correlationkey"] = mail.correlation
    return Outgoing(mail.topic, mail.id, Event(attributes, mail.payload))


def incoming(
    engine: Engine, link: str, topic: str, event: Event, remember_ms: int
) -> Publish | Post:
    """The operation that takes an event in, once however often it is committed."""
    now = engine.clock.now()
    stamp, once = engine.clock.stamp(now), f"event:{digest_of(topic, event)}"
    if key := event.text("executionkey"):
        if ids.check_name(key, "Its executionkey").startswith("~"):
            raise unknown_key(key)
        signal = messages.Signal(ids.check_signal(event.text("signal") or topic), event.data)
        return Post(messages.message(once, key, stamp, signal, engine.sealer), once=True)
    broadcast, ttl = event.text("broadcast"), event.text("ttl") or str(topics.DEFAULT_TTL_S)
    if broadcast not in ("", "true", "false"):
        raise BadValue(f"Its attribute 'broadcast' must be true or false, not {broadcast!r:.40}.")
    if not re.fullmatch("[0-9]{1,10}", ttl):
        raise BadValue(f"Its attribute 'ttl' must be a whole number of seconds, not {ttl!r:.40}.")
    happened = time_in(event, "eventtime") or time_in(event, "time") or now
    mail = messages.Published(
        once,
        event.data,
        conversation=event.text("correlationid"),
        cause=event.text("causationid"),
        foreign=messages.Foreign(
            event.text("id"), event.text("source"), event.text("type"), format_time(happened)
        ),
        at=now,
    )
    correlation = topics.correlation_key(event.text("correlationkey") or None)
    ttl_ms = None if broadcast == "true" else int(ttl) * 1000
    operation = topics.publishing(
        ids.check_topic(topic),
        mail,
        correlation,
        ttl_ms,
        stamp,
        engine.sealer,
        not_to=RELAY + link,
        overheard=not broadcast,
    )
    return Publish(operation.publication, once, now + remember_ms, tells_repeat=True)


def topic_of(event: Event, receive: Patterns) -> str:
    named = [it for it in (event.text("subject"), event.text("type")) if it]
    return next(filter(receive.match, named), named[0])


def digest_of(topic: str, event: Event) -> str:
    return sha256(messages.encode([topic, event.text("source"), event.text("id")])).hexdigest()[:32]


def stamp_in(event: Event) -> int | None:
    if not (text := event.text("hlc")):
        return None
    if (parts := _HLC.fullmatch(text)) is None:
        raise BadValue(f"Its attribute 'hlc' must be <milliseconds>:<counter>, not {text!r:.60}.")
    # Other clocks may count further than ours, which then goes on from the next millisecond.
    return parse_hlc(f"{parts[1]}:{min(int(parts[2]), _LARGEST_COUNTER)}")


def time_in(event: Event, name: str) -> int | None:
    if not (text := event.text(name)):
        return None
    try:
        format_time(ms := parse_time(text.upper()))
    except (ValueError, OverflowError):
        raise BadValue(
            f"Its attribute {name!r} must be a time such as 2030-01-31T12:00:00Z, not {text!r:.60}."
        ) from None
    return ms


def unknown_key(key: str) -> BadValue:
    return BadValue(f"It is a signal for the key {key!r}, which no execution has.")


def finished_key(key: str) -> BadValue:
    return BadValue(f"It is a signal for the execution {key!r}, which has already finished.")
