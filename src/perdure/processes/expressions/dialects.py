"""From text in a known dialect to a program."""

from collections.abc import Callable
from functools import lru_cache

from perdure.feel.errors import FeelLimitError, FeelSyntaxError
from perdure.processes.expressions import java, python, stix, xpath
from perdure.processes.expressions.errors import ExpressionError
from perdure.processes.expressions.feel import Feel
from perdure.processes.expressions.program import LIMITS, Json, Program

FAILURES = (
    *(ExpressionError, FeelLimitError, FeelSyntaxError, RecursionError),
    *(ArithmeticError, LookupError, TypeError, ValueError),  # from Python's own operations
)
_LONGEST_SHORT_TEXT = 4_000


def _prose(text: str) -> Program:
    raise ExpressionError(
        "It is prose, not an expression. Write one, such as `= amount > 100` or `${approved}`."
    )


_READERS: dict[str, Callable[[str], Program]] = {
    "json": Json,
    "feel": Feel,
    "juel": java.read_template,
    "java": java.read_java,
    "python": python.read,
    "xpath": xpath.read,
    "stix": stix.read,
    "prose": _prose,
}


def program(text: str, dialect: str) -> Program:
    """Raises one of `FAILURES`."""
    return (_short if len(text) <= _LONGEST_SHORT_TEXT else _long)(text, dialect)


def _read(text: str, dialect: str) -> Program:
    if dialect != "json":
        LIMITS.check_length(text)
    if not text.strip():
        raise ExpressionError("It is empty. Write an expression, or remove it.")
    return _READERS[dialect](text)


_short = lru_cache(maxsize=4096)(_read)
_long = lru_cache(maxsize=16)(_read)


def explain(error: Exception) -> str:
    """The cause and the fix."""
    match error:
        case ExpressionError():
            return str(error)
        case FeelSyntaxError():
            return f"{error} Correct it."
        case FeelLimitError():  # a process has no option that raises a limit
            cause, _, fix = str(error).partition(", and max_length is ")
            cause += f", and may have {LIMITS.max_length:,}. Shorten it." if fix else ""
            return cause.partition(", or raise ")[0].rstrip(".") + "."
        case RecursionError():
            return "It is nested too deep for Python's stack. Flatten it."
        case ZeroDivisionError():
            return "It divides by zero. Check the divisor first."
        case OverflowError():
            return "A number in it is too large. Use smaller numbers."
        case KeyError():
            return f"There is no key {str(error)[:80]}. Set it, or give a default."
    cause = str(error)[:200].rstrip(".")
    return f"{cause[:1].upper()}{cause[1:]}. Correct the expression or its variables."
