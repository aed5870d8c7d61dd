"""Which executions a listing or a bulk cancel is about."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import TypedDict

from perdure.clock import from_datetime
from perdure.errors import BadValue, UsageError
from perdure.journal import ids
from perdure.journal.status import Status
from perdure.store.records import Selection
from perdure.workflows.definitions import check_version
from perdure.workflows.kind import EXECUTION
from perdure.workflows.placing import check_labels

STATUSES = (*(status.value for status in Status), "held", "queued")


class Filters(TypedDict, total=False):
    """An execution must pass all that are given."""

    status: str | Iterable[str] | None
    """Any of these. `held` and `queued` count as statuses here."""
    workflow: str | None
    """A name."""
    version: str | int | None
    since: datetime | None
    """Started at this time or later."""
    until: datetime | None
    """Started before this time."""
    labels: Mapping[str, str] | None


def selection(filters: Filters, newest_first: bool = False) -> Selection:
    for name in filters:
        if name not in Filters.__annotations__:
            known = ", ".join(Filters.__annotations__)
            raise UsageError(f"There is no filter {name!r}. The filters are {known}.")
    name_given, version = filters.get("workflow"), filters.get("version")
    since, until, labels = filters.get("since"), filters.get("until"), filters.get("labels")
    if name_given is None and version is not None:
        raise UsageError("A version belongs to a workflow. Give that workflow's name too.")
    return Selection(
        kind=EXECUTION.name,
        held_too=True,  # a job is nobody's concern until it needs a person
        current=True,
        statuses=_statuses(filters.get("status")),
        name=None if name_given is None else ids.check_name(name_given, "workflow"),
        route=None if version is None else f"{name_given}@{check_version(version)}",
        created_from=None if since is None else from_datetime(since, "since"),
        created_before=None if until is None else from_datetime(until, "until"),
        labels=() if labels is None else tuple(check_labels(labels).items()),
        newest_first=newest_first,
    )


def row_of(cursor: str | None) -> int | None:
    if cursor is None:
        return None
    if not (
        isinstance(cursor, str) and cursor.isascii() and cursor.isdecimal() and len(cursor) < 19
    ):
        raise BadValue(f"after must be the cursor of a listed execution, not {cursor!r}.")
    return int(cursor)


def _statuses(given: str | Iterable[str] | None) -> tuple[str, ...]:
    if given is None:
        return ()
    statuses = (
        tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    )
    if not statuses or any(status not in STATUSES for status in statuses):
        raise BadValue(f"status must be one or more of {', '.join(STATUSES)}, not {given!r}.")
    return tuple(map(str, statuses))
