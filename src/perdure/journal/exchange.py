"""Journals as JSON lines: the form that people and other programs read, and its verifier.

A line spells out what a stored entry leaves implicit: whole promise ids and the whole envelope.
Reading undoes exactly that, so that hashes can be checked away from the store.
"""

import functools
import typing
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import msgspec

from perdure.clock import parse_hlc, parse_time
from perdure.errors import BadValue
from perdure.journal import events, ids, invariants, system
from perdure.journal.entries import GENESIS, Entry, Origin, Problem, check_stamps, hash_of
from perdure.journal.events import Event

_TYPES: dict[object, type[Event]] = {
    cls.__struct_config__.tag: cls
    for cls in typing.get_args(events.ExecutionEvent | system.SystemEvent)
}
_PROMISES = ("promise_id", "join_set_id")
# The fields that the invariants read. Any other may be missing from a file, or hold anything.
_NEEDED: dict[str, Any] = {
    "promise_id": str | int,
    "join_set_id": str | int,
    "attempt": int,
    "failed_attempt": int,
    "signal_name": str,
    "delivery_id": int,
    "waiting_on": list[str | int] | events.WaitChange,
}
_MOST_WAITS = 10_000_000  # bounds the work that a few bytes of ranges can ask for

_fields = functools.cache(msgspec.structs.fields)


def export(entries: Sequence[Entry[Event]]) -> Iterator[dict[str, Any]]:
    """Each entry as a JSON object, ready for `msgspec.json.encode`."""
    origin = (entries[0].origin if entries else None) or Origin("unknown", "unknown")
    return (export_entry(entry, origin) for entry in entries)


def export_entry(entry: Entry[Event], origin: Origin) -> dict[str, Any]:
    def whole(position: int) -> str:
        return ids.promise_id(origin.stream_id, position)

    line: dict[str, Any] = {
        "sequence": entry.sequence,
        "id": ids.entry_id(origin.stream_id, entry.sequence),
        **msgspec.structs.asdict(entry.envelope(origin)),
        "type": entry.event.__struct_config__.tag,
    }
    for field in _fields(type(entry.event)):
        value = getattr(entry.event, field.name)
        if not field.required and value == field.default:
            continue
        if field.name in _PROMISES:
            value = whole(value)
        elif field.name == "waiting_on" and isinstance(value, list):
            value = [whole(position) for position in value]
        line[field.name] = value
    line["hash"] = entry.hash
    return line


def verify_lines(text: str) -> tuple[int, list[Problem]]:
    """Check an exported journal. Returns how many entries it has, and its problems."""
    lines = list(_parse(text))
    origin = _origin_of(line for _, line in lines)
    entries = [_import(number, line, origin) for number, line in lines]
    if sum(map(_range_sizes, entries)) > _MOST_WAITS:
        raise BadValue(f"The journal waits on more than {_MOST_WAITS:,} promises, the limit.")
    pairs = [(entry, line) for entry, (_, line) in zip(entries, lines, strict=True)]
    problems = _check_hashes(pairs, origin)
    problems += check_stamps(entry for entry, line in pairs if line.get("hlc") is not None)
    if not entries or not all(isinstance(entry.event, system.SystemEvent) for entry in entries):
        problems += invariants.check(entries)
    return len(entries), sorted(problems, key=lambda problem: problem.sequence or 0)


def _parse(text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            try:
                yield number, msgspec.json.decode(line, type=dict[str, Any])
            except (msgspec.DecodeError, RecursionError) as error:
                raise _unreadable(number, str(error)) from None


def _unreadable(number: int, why: str) -> BadValue:
    return BadValue(
        f"Line {number} is not a journal entry: {why}. "
        "A journal has one JSON object a line, as `perdure journal KEY --json` prints it."
    )


def _origin_of(lines: Iterable[dict[str, Any]]) -> Origin:
    for line in lines:
        if isinstance(line.get("id"), str):
            return Origin(line["id"].rpartition("#")[0], line.get("correlation_id", ""))
    return Origin("", "")


def _import(number: int, line: dict[str, Any], origin: Origin) -> Entry[Event]:
    def field(name: str, annotation: Any) -> Any:
        if name not in line:
            raise _unreadable(number, f"it has no {name!r}")
        try:
            return msgspec.convert(line[name], annotation)
        except msgspec.ValidationError as error:
            raise _unreadable(number, f"its {name!r} is wrong ({error})") from None

    def local(promise: str | int) -> Any:
        position = ids.position_of(promise, origin.stream_id) if isinstance(promise, str) else None
        return promise if position is None else position

    cls = _TYPES.get(field("type", str))
    if cls is None:
        raise _unreadable(number, f"there is no event type {line['type']!r}")
    found: dict[str, Any] = {}
    for spec in _fields(cls):
        name = spec.name
        value: Any = line.get(name)
        if value is None and not spec.required:
            continue
        if name in _NEEDED:
            value = field(name, _NEEDED[name])
        if name in _PROMISES:
            value = local(value)
        elif name == "waiting_on" and isinstance(value, list):
            value = [local(promise) for promise in value]
        elif name == "kind" and cls is events.ExecutionAwaiting:
            value = field(name, events.AwaitKind)
        elif name == "retry_policy":
            value = _policy(value)
        found[name] = value
    sequence = field("sequence", int)
    try:
        hlc = 0 if line.get("hlc") is None else parse_hlc(field("hlc", str))
    except BadValue:
        raise
    except ValueError as error:
        raise _unreadable(number, f"its 'hlc' is wrong ({error})") from None
    return Entry(
        sequence,
        hlc,
        _recorded_at(line),
        _cause(line.get("causation_id"), origin),
        cls(**found),
        origin if sequence == 0 else None,
        str(line.get("hash") or ""),
    )


def _policy(value: object) -> object:
    try:
        return msgspec.convert(value, events.RetryPolicy)
    except msgspec.ValidationError:
        return value


def _recorded_at(line: dict[str, Any]) -> int:
    try:
        return parse_time(line["recorded_at"])
    except (KeyError, TypeError, ValueError):
        return 0  # no invariant reads it, and a hash that covers it will not match


def _cause(causation_id: object, origin: Origin) -> int | str:
    stream_id, _, sequence = str(causation_id).rpartition("#")
    if stream_id == origin.stream_id and sequence.isdecimal() and len(sequence) < 19:
        return int(sequence)
    return str(causation_id)


def _range_sizes(entry: Entry[Event]) -> int:
    change = getattr(entry.event, "waiting_on", None)
    if not isinstance(change, events.WaitChange):
        return 0
    return sum(max(0, last - first + 1) for first, last in change.add + change.drop)


def _check_hashes(
    pairs: list[tuple[Entry[Event], dict[str, Any]]], origin: Origin
) -> list[Problem]:
    problems = []
    previous = GENESIS.decode()
    for entry, line in pairs:
        digest = hash_of(previous, entry)
        # The second test catches an edit that reading would drop, such as an added field.
        if entry.hash and (digest != entry.hash or not _exports_as(entry, origin, line)):
            message = "its hash does not match: it was edited, or the entry before it is missing"
            problems.append(Problem("CHAIN", entry.sequence, message))
        previous = entry.hash or digest
    return problems


def _exports_as(entry: Entry[Event], origin: Origin, line: dict[str, Any]) -> bool:
    exported = msgspec.json.encode(export_entry(entry, origin))
    return bool(msgspec.json.decode(exported) == line)
