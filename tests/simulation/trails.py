"""What must hold between the trails of workspaces, once all of them have ended."""

import json
from collections import Counter

from perdure.workspaces import events as ev
from perdure.workspaces import fold

_NOT_FOR_THE_PARENT = ("acknowledged", "integrate")


def violations(trails, calls, taken):
    """`trails` has the entries of each workspace, by its id."""
    yield from _calls(trails, calls, taken)
    yield from _channels(trails)
    for key, entries in trails.items():
        if (parent := entries[0].event.parent) is not None:
            yield from _signals(key, entries, trails[parent])
        yield from _usage(key, trails)


def _all(kind, *trails):
    return [it.event for entries in trails for it in entries if isinstance(it.event, kind)]


def _calls(trails, calls, taken):
    made = _all(ev.EnvelopeCreated | ev.CheckpointCreated, *trails.values())
    effects = Counter(bytes(event.content).decode() for event in made)
    for content, acknowledged in calls.items():
        times = effects[json.dumps(content)]
        if times > 1:
            yield f"exactly once: {content!r} had its effect {times} times"
        elif acknowledged and not times:
            yield f"lost input: {content!r} was acknowledged, and had no effect"
    read = Counter(event.envelope_id for event in _all(ev.EnvelopeRead, *trails.values()))
    if extra := (Counter(taken) - read) + (read - Counter(set(read))):
        yield f"exactly once: the envelopes {sorted(extra)} were taken again"
    for key, entries in trails.items():
        for kind, name in ((ev.IntegrationCompleted, "source"), (ev.GateResolved, "gate_id")):
            times = Counter(getattr(event, name) for event in _all(kind, entries))
            if max(times.values(), default=0) > 1:
                yield f"exactly once: {key} has {kind.__name__} for {times}"


def _channels(trails):
    """What a target gets is what was sent, in order, up to the point where it stops taking any."""
    sent, delivered = {}, {}
    for kind, channels in ((ev.EnvelopeCreated, sent), (ev.EnvelopeDelivered, delivered)):
        for event in _all(kind, *trails.values()):
            channels.setdefault((event.sender, event.to), []).append(event.envelope_id)
    refused = {event.envelope_id for event in _all(ev.EnvelopeRejected, *trails.values())}
    given_up = {event.envelope_id for event in _all(ev.EnvelopeUndeliverable, *trails.values())}
    for channel in sent | delivered:
        got = delivered.get(channel, [])
        due = [it for it in sent.get(channel, []) if it in got or it not in refused | given_up]
        if got != due:
            yield f"channel order: {channel} delivered {got} for {due}"


def _signals(key, entries, parents_entries):
    emitted = [
        event.signal_id
        for event in _all(ev.SignalEmitted, entries)
        if event.type not in _NOT_FOR_THE_PARENT and event.reason != "system_shutdown"
    ]
    heard = [it.signal_id for it in _all(ev.SignalDelivered, parents_entries)]
    if [it for it in heard if it in emitted] != emitted:
        yield f"signals: {key} emitted {emitted}, and its parent heard {heard}"


def _usage(key, trails):
    tree = [entries for other, entries in trails.items() if f"{other}~".startswith(f"{key}~")]
    charges = [it.resource_usage for it in _all(ev.CheckpointCreated | ev.UsageRecorded, *tree)]
    consumed = fold.folded(trails[key]).consumed
    for dimension in ("tokens", "cost"):
        spent = sum(charge.get(dimension, 0) for charge in charges)
        if consumed.get(dimension, 0) != spent:
            yield f"usage: {key} counts {consumed}, but its tree has spent {spent} of {dimension}"
