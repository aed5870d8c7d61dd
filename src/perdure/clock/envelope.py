"""The temporal envelope in the form that leaves perdure."""

from datetime import UTC, datetime, timedelta

from msgspec import Struct

from perdure.errors import BadValue

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)


class Envelope(Struct, frozen=True):
    hlc: str
    recorded_at: str
    correlation_id: str
    """The id of the root execution: the same through every level of children."""
    causation_id: str
    """The id of the entry or message that led directly to this one."""


def to_datetime(ms: int) -> datetime:
    return _EPOCH + ms * _MILLISECOND


def from_datetime(moment: datetime, name: str) -> int:
    """`name` is the option that an error blames."""
    if not isinstance(moment, datetime) or moment.utcoffset() is None:
        raise BadValue(f"{name} must be a datetime with a time zone, not {moment!r}.")
    return (moment - _EPOCH) // _MILLISECOND


def format_time(ms: int) -> str:
    return to_datetime(ms).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def parse_time(text: str) -> int:
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None:
        raise ValueError(f"{text!r} has no time zone")
    return (moment - _EPOCH) // _MILLISECOND
