"""Journals as JSON lines: the form that people and other programs read, and its verifier.

A line spells out what a stored entry leaves implicit: whole promise ids and the whole envelope.
Reading undoes exactly that, so that hashes can be checked away from the store.
"""

import functools
import typing
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import msgspec

from perdure.clock import format_time, parse_hlc, parse_time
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
_SIGNAL = {"signal_name": str, "delivery_id": int}
_NEEDED: dict[type[Event], dict[str, Any]] = {
    events.InvokeStarted: {"attempt": int},
    events.InvokeRetrying: {"failed_attempt": int},
    events.SignalDelivered: _SIGNAL,
    events.SignalReceived: _SIGNAL,
    events.ExecutionAwaiting: {
        "waiting_on": list[str | int] | events.WaitChange,
        "kind": events.AwaitKind,
    },
}
_SEQUENCE = Annotated[int, msgspec.Meta(ge=-(2**62), le=2**62)]

_Line = dict[str, Any]

_execution_event = msgspec.json.Decoder(events.ExecutionEvent).decode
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
    types = [_type_of(number, line) for number, line in lines]
    of_system = [issubclass(cls, system.SystemEvent) for cls in types]
    if lines and all(of_system):
        streams: dict[str, list[tuple[int, _Line]]] = {}  # they are exported merged
        for number, line in lines:
            streams.setdefault(_origin_of([line]).stream_id, []).append((number, line))
        problems = [problem for stream in streams.values() for problem in _read(stream)[1]]
    elif any(of_system):
        why = "its event belongs in a system stream, and the file holds an execution"
        raise _unreadable(lines[of_system.index(True)][0], why)
    else:
        entries, problems = _read(lines)
        # A real promise takes up bytes somewhere, so this keeps the work linear in the file's size.
        if sum(map(_range_sizes, entries)) > 100_000 + len(text):
            raise BadValue("The journal waits on more promises than a file of its size can hold.")
        problems += invariants.check(entries)
    return len(lines), sorted(problems, key=lambda problem: problem.sequence or 0)


def read_execution(text: str) -> list[Entry[Event]]:
    """The entries of an exported execution, as the store would give them. It must be sound."""
    _, problems = verify_lines(text)
    if problems:
        raise BadValue(
            f"The journal does not verify ({problems[0].rule}: {problems[0].message}). "
            "`perdure verify --file` lists every problem."
        )
    lines = list(_parse(text))
    entries = _read(lines)[0]
    for (number, _), entry in zip(lines, entries, strict=True):
        try:
            entry.event = _execution_event(msgspec.json.encode(entry.event))
        except (msgspec.DecodeError, RecursionError) as error:
            raise _unreadable(
                number, f"it is not a whole event of an execution ({error})"
            ) from None
    return entries


def _read(lines: list[tuple[int, _Line]]) -> tuple[list[Entry[Event]], list[Problem]]:
    """One stream's entries, and what is wrong with their hashes and stamps."""
    origin = _origin_of([line for _, line in lines])
    pairs = [(_import(number, line, origin), line) for number, line in lines]
    problems = _check_hashes(pairs, origin)
    problems += check_stamps(entry for entry, line in pairs if line.get("hlc") is not None)
    return [entry for entry, _ in pairs], problems


def _parse(text: str) -> Iterator[tuple[int, _Line]]:
    for number, line in enumerate(text.removeprefix("\ufeff").split("\n"), 1):
        if line.strip():
            try:
                yield number, msgspec.json.decode(line, type=_Line)
            except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
                raise _unreadable(number, str(error)) from None


def _unreadable(number: int, why: str) -> BadValue:
    return BadValue(
        f"Line {number} is not a journal entry: {why}. "
        "A journal has one JSON object a line, as `perdure journal KEY --json` prints it."
    )


def _origin_of(lines: list[_Line]) -> Origin:
    for line in lines:
        if isinstance(entry_id := line.get("id"), str) and "#" in entry_id:
            return Origin(entry_id.rpartition("#")[0], line.get("correlation_id", ""))
    for line in lines:  # a compact wait has only positions, which must be matched with ids
        if isinstance(promise := line.get("promise_id"), str):
            return Origin(promise.rpartition(".")[0], "")
    return Origin("", "")


def _field(number: int, line: _Line, name: str, annotation: Any) -> Any:
    if name not in line:
        raise _unreadable(number, f"it has no {name!r}")
    try:
        return msgspec.convert(line[name], annotation)
    except msgspec.ValidationError as error:
        raise _unreadable(number, f"its {name!r} is wrong ({error})") from None


def _type_of(number: int, line: _Line) -> type[Event]:
    cls = _TYPES.get(_field(number, line, "type", str))
    if cls is None:
        raise _unreadable(number, f"there is no event type {line['type']!r}")
    return cls


def _import(number: int, line: _Line, origin: Origin) -> Entry[Event]:
    field = functools.partial(_field, number, line)

    def local(promise: str | int) -> Any:
        position = ids.position_of(promise, origin.stream_id) if isinstance(promise, str) else None
        return promise if position is None else position

    cls = _type_of(number, line)
    needed = _NEEDED.get(cls, {})
    found: dict[str, Any] = {}
    for spec in _fields(cls):
        name = spec.name
        value: Any = line.get(name)
        if value is None and not spec.required:
            continue
        if name in needed:
            value = field(name, needed[name])
        if name in _PROMISES:
            value = local(field(name, str | int))
        elif name == "waiting_on" and isinstance(value, list):
            value = [local(promise) for promise in value]
        elif name == "retry_policy":
            value = _policy(value)
        found[name] = value
    sequence = field("sequence", _SEQUENCE)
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
    )


def _policy(value: object) -> object:
    try:
        return msgspec.convert(value, events.RetryPolicy)
    except msgspec.ValidationError:
        attempts = value.get("attempts") if isinstance(value, dict) else None
        return events.RetryPolicy(attempts) if type(attempts) is int else value


def _recorded_at(line: _Line) -> int:
    try:
        time = parse_time(line["recorded_at"])
        format_time(time)  # an offset can push it out of the years that a date can have
        return time
    except (KeyError, TypeError, ValueError, OverflowError):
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


def _check_hashes(pairs: list[tuple[Entry[Event], _Line]], origin: Origin) -> list[Problem]:
    if all(line.get("hash") is None for _, line in pairs):
        return []
    problems = []
    previous = GENESIS.decode()
    for entry, line in pairs:
        try:
            entry.hash = hash_of(previous, entry)
            # This also catches an edit that reading would drop, such as an added field.
            sound = line.get("hash") is None or _exports_as(entry, origin, line)
        except RecursionError:  # it is nested deeper than anything that is stored
            sound = False
        if not sound:
            message = "its hash does not match: it was edited, or the entry before it is missing"
            problems.append(Problem("CHAIN", entry.sequence, message))
        previous = line["hash"] if isinstance(line.get("hash"), str) else entry.hash
    return problems


def _exports_as(entry: Entry[Event], origin: Origin, line: _Line) -> bool:
    exported = msgspec.json.encode(export_entry(entry, origin))
    return bool(msgspec.json.decode(exported) == line)
