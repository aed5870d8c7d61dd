"""Timer definitions, as text that `timetable` accepts or as expressions that give such text."""

import re

from perdure.clock.recurrence import timetable
from perdure.errors import BadValue
from perdure.processes import expressions
from perdure.processes.bpmn.document import Element, children, label, tag, text
from perdure.processes.bpmn.source import Source, fixed_value, is_template, quoted
from perdure.processes.bpmn.vendors import ACTIVITI, CAMUNDA, ZEEBE
from perdure.processes.model import Expr

_KINDS = {
    "timeDate": "a date, such as 2030-01-31T09:00:00Z",
    "timeDuration": "a duration, such as PT15M",
    "timeCycle": "a cycle, such as R3/P1D, or a cron line",
}
_MEANT_LITERALLY = re.compile(r"[\d*@-]|R\d*/|P[T\d]")
_CRON_FIELDS = 5
_WEEKDAY = re.compile(r"(?<![/#\d])[1-7](?!\d)")


def timer(source: Source, event: Element, definition: Element) -> Expr:
    given = [it for it in children(definition, *_KINDS) if text(it)]
    if not given:
        named = f" {quoted(label(event))}" if label(event) else ""
        return source.lacks(
            event,
            f"the timer{named} does not say when it fires; give it a duration (PT15M), "
            "a date (2030-01-31T09:00:00Z) or a cycle (R3/P1D)",
            label(event),
        )
    kind, written = tag(given[0]), text(given[0])
    if expr := _as_expression(source, given[0]):
        value = fixed_value(source.checked(expr, event, "the timer"))
        if not isinstance(value, str):
            return expr
        written = value.strip()
    try:
        written = _from_quartz(source, written)
        timetable(written, 0)
    except BadValue as error:
        # All that is not ISO 8601 is tried as cron, which is seldom what "2 days" was meant for.
        in_words = kind != "timeCycle" and 1 < len(written.split()) < _CRON_FIELDS
        why = (
            f"{quoted(written)} is not {_KINDS[kind]}; write it in that form" if in_words else error
        )
        return source.lacks(event, f"the timer's `{kind}` cannot be read: {why}", written)
    if (actual := _kind_of(written)) != kind:
        message = (
            f"the timer's `{kind}` must be {_KINDS[kind]}, but {quoted(written)} is not; "
            f"correct it, or make it a `{actual}`"
        )
        if source.engine not in (CAMUNDA, ACTIVITI):  # which go by the text
            return source.lacks(event, message, written)
        source.warn(event, message)
    return expressions.constant(written)


def _kind_of(valid: str) -> str:
    if valid.lstrip("-").startswith("P"):
        return "timeDuration"
    return "timeDate" if re.match(r"\d{4}", valid) else "timeCycle"


def _as_expression(source: Source, element: Element) -> Expr | None:
    written = text(element)
    if written.startswith("=") or is_template(written):
        return source.detect(element)
    if source.engine is ZEEBE or _MEANT_LITERALLY.match(written):
        return None
    # SpiffWorkflow's timers are Python with no mark. So are a drawing's, such as "Every Monday".
    expr = source.detect(element)
    in_words = source.engine is None and written.replace(" ", "").isalpha()
    return None if expr is None or in_words or expressions.fault(expr) else expr


def _from_quartz(source: Source, written: str) -> str:
    """Quartz counts weekdays from 1 for Sunday, and may end with a year."""
    fields = written.split()
    is_quartz = source.engine in (CAMUNDA, ACTIVITI) or (source.engine is None and "?" in fields)
    if len(fields) != 7 and not (len(fields) == 6 and is_quartz):
        return written
    if not _MEANT_LITERALLY.match(written):
        return written
    if fields[6:] not in ([], ["*"], ["?"]):
        raise BadValue(f"The cron line {quoted(written)} names a year. Remove it, or give a date.")
    weekdays = "7" if fields[5] == "L" else fields[5]
    weekdays = _WEEKDAY.sub(lambda day: str(int(day[0]) - 1), weekdays)
    return " ".join([*fields[:5], weekdays]).replace("?", "*")
