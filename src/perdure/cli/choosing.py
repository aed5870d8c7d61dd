"""The filters that `list`, `cancel` and `terminate` share."""

from collections.abc import Iterable
from dataclasses import dataclass

from perdure.cli import times
from perdure.errors import BadValue, UsageError
from perdure.runtime import filters


class Typed:
    """Options as they were typed, each in the field of its name."""

    def words(self) -> list[str]:
        """For a command that repeats them."""
        words = []
        for name, given in vars(self).items():
            for value in given if isinstance(given, list) else [given]:
                words += [] if value is None else [f"--{name.replace('_', '-')}", str(value)]
        return words


@dataclass(frozen=True)
class Choice(Typed):
    status: list[str] | None
    workflow: str | None
    version: str | None
    since: str | None
    until: str | None
    label: list[str] | None

    def filters(self) -> filters.Filters:
        for status in self.status or ():
            if status not in filters.STATUSES:
                raise BadValue(
                    f"There is no status {status!r}. --status takes one of "
                    f"{', '.join(filters.STATUSES)}, and may be repeated."
                )
        if self.version is not None and self.workflow is None:
            raise UsageError("A version belongs to a workflow. Give --workflow too.")
        chosen = filters.Filters(
            status=self.status or None,
            workflow=self.workflow,
            version=self.version,
            since=None if self.since is None else times.moment(self.since, "--since"),
            until=None if self.until is None else times.moment(self.until, "--until"),
            labels=parse_labels(self.label),
        )
        filters.selection(chosen)  # refuses what is wrong, even where there is no store
        return chosen


def parse_labels(given: Iterable[str] | None) -> dict[str, str]:
    labels: dict[str, str] = {}
    for label in given or ():
        name, equals, value = label.partition("=")
        if not equals:
            raise BadValue(f"--label takes NAME=VALUE, not {label!r}.")
        if labels.setdefault(name, value) != value:
            raise BadValue(f"A label has one value, but --label gives {name!r} two. Keep one.")
    return labels
