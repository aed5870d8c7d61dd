"""The values of an expression. None is changed once built, so they are freely shared."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import TypeAlias

from perdure.feel.limits import Budget, Limits
from perdure.feel.temporal import Date, DateTime, DaysDuration, MonthsDuration, Temporal, Time

Value: TypeAlias = (
    "bool | Decimal | str | Temporal | Range | Function | list[Value] | dict[str, Value] | None"
)

UNDEFINED = (ArithmeticError, ValueError)
"""What an operation raises when it has no result. The expression goes on with null."""


@dataclass(frozen=True, slots=True)
class Range:
    start: Value
    end: Value
    start_included: bool
    end_included: bool
    operator: str = ""
    """Set if it was written as a comparison: `< 10` has no start, `[null..10)` a null one."""

    @classmethod
    def of_test(cls, operator: str, operand: Value) -> "Range":
        start = None if operator[0] == "<" else operand
        end = None if operator[0] == ">" else operand
        return cls(start, end, operator in (">=", "="), operator in ("<=", "="), operator)

    @property
    def operand(self) -> Value:
        return self.end if self.start is None else self.start


class Function:
    """A built-in, or a function that an expression defined."""

    def takes(self, count: int) -> bool:
        """Whether it can be called with this many arguments."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "<FEEL function>"


class Run(Budget):
    """One evaluation, as a built-in sees it."""

    def __init__(self, limits: Limits, now: DateTime | None) -> None:
        super().__init__(limits)
        self.now = now

    def call(self, function: Function, arguments: Sequence[Value]) -> Value:
        raise NotImplementedError


_KINDS: dict[type, str] = {
    type(None): "Null",
    bool: "boolean",
    Decimal: "number",
    str: "string",
    Date: "date",
    Time: "time",
    DateTime: "date and time",
    DaysDuration: "days and time duration",
    MonthsDuration: "years and months duration",
    Range: "range",
    list: "list",
    dict: "context",
}


def kind_of(value: Value) -> str:
    return _KINDS.get(type(value), "function")


def as_list(value: Value) -> list[Value]:
    return value if isinstance(value, list) else [value]
