"""The FEEL cases of the DMN TCK.

Expected dates and durations are read here, not by the code under test, so that a fault in its
reader cannot cancel itself out.
"""

import datetime as dt
import json
import re
from decimal import Decimal
from pathlib import Path

from perdure import PerdureError, feel
from tests.conformance.score import Score

PART = "feel/cases.json"
TOLERANCE = Decimal("1e-8")  # as the TCK's own runners allow
DURATION = re.compile(
    r"(-?)P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?"
)


def score(path: Path) -> list[Score]:
    cases = json.loads(path.read_text(encoding="utf-8"))
    outcomes = [(case["expected"]["type"] == "null", failure(case)) for case in cases]

    def tally(label, nulls, bar_percent):
        chosen = [problem for is_null, problem in outcomes if is_null in nulls]
        return Score(label, len(chosen), [problem for problem in chosen if problem], bar_percent)

    return [
        tally("all", (True, False), 95),
        tally("not null", [False], 90),
        tally("null", [True], 0),
    ]


def failure(case) -> str | None:
    context = {name: given(typed) for name, typed in case["context"].items()}
    try:
        result = feel.evaluate(case["expression"], context)
    except Exception as error:
        if case.get("error") and isinstance(error, PerdureError):
            return None
        result = error
    else:
        if agrees(result, case["expected"]):
            return None
    return f"{case['id']}: {case['expression']!r} gave {result!r}, not {case['expected']['value']}"


def given(typed):
    value = typed["value"]
    match typed["type"]:
        case "number":
            return Decimal(value)
        case "list":
            return [given(item) for item in value]
        case "context":
            return {key: given(item) for key, item in value.items()}
        case "date":
            return dt.date.fromisoformat(value)
        case "time":
            return dt.time.fromisoformat(value)
        case "date and time":
            return dt.datetime.fromisoformat(value)
        case "duration":
            unit, length = duration(value)
            if unit == "months":  # Python has no type for it
                return feel.evaluate("duration(text)", {"text": value})
            return dt.timedelta(seconds=float(length))
    return value


def agrees(result, typed) -> bool:
    value = typed["value"]
    match typed["type"]:
        case "number":
            return isinstance(result, Decimal) and abs(result - Decimal(value)) < TOLERANCE
        case "list":
            same_size = isinstance(result, list) and len(result) == len(value)
            return same_size and all(map(agrees, result, value))
        case "context":
            same_keys = isinstance(result, dict) and result.keys() == value.keys()
            return same_keys and all(agrees(result[key], value[key]) for key in value)
        case "duration":
            return not isinstance(result, str) and duration(str(result)) == duration(value)
        case "date" | "time" | "date and time":
            return not isinstance(result, str) and canonical(str(result)) == canonical(value)
    return type(result) is type(value) and result == value


def duration(text):
    if not (match := DURATION.fullmatch(text)):
        return None
    sign = -1 if match[1] else 1
    years, months, days, hours, minutes, seconds = (Decimal(it or 0) for it in match.groups()[1:])
    if match[2] or match[3]:
        return "months", sign * (years * 12 + months)
    return "seconds", sign * (((days * 24 + hours) * 60 + minutes) * 60 + seconds)


def canonical(text):
    text = re.sub(r"\.\d+", lambda fraction: fraction[0].rstrip("0").rstrip("."), text)
    return re.sub(r"[+-]00:00$", "Z", text)
