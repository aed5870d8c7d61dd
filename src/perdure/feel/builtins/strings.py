"""Strings. Positions count characters from 1, or from -1 at the end."""

import base64
import re
from decimal import Decimal

from perdure.feel.builtins.registry import builtin
from perdure.feel.numbers import truncate
from perdure.feel.regex import Pattern
from perdure.feel.values import Run, Value

_REPLACEMENT_PART = re.compile(r"\\([\\$])|\$([0-9]+)|([^\\$]+)|.", re.DOTALL)


@builtin("substring(string: string, start position: number, length?: number|Null)", flat_rate=True)
def substring(run: Run, text: str, start: Decimal, length: Decimal | None = None) -> str | None:
    position = truncate(start)
    count = len(text) if length is None else truncate(length)
    if not 1 <= abs(position) <= len(text) or count < 0:
        return None
    first = position - 1 if position > 0 else len(text) + position
    return run.join([text[first : first + count]])


@builtin("string length(string: string)", flat_rate=True)
def string_length(text: str) -> Decimal:
    return Decimal(len(text))


@builtin("upper case(string: string)")
def upper_case(text: str) -> str:
    return text.upper()


@builtin("lower case(string: string)")
def lower_case(text: str) -> str:
    return text.lower()


@builtin("substring before(string: string, match: string)")
def substring_before(text: str, match: str) -> str:
    return text[: max(text.find(match), 0)]


@builtin("substring after(string: string, match: string)")
def substring_after(text: str, match: str) -> str:
    return text.partition(match)[2] if match else text


@builtin("contains(string: string, match: string)")
def contains(text: str, match: str) -> bool:
    return match in text


@builtin("starts with(string: string, match: string)")
def starts_with(text: str, match: str) -> bool:
    return text.startswith(match)


@builtin("ends with(string: string, match: string)")
def ends_with(text: str, match: str) -> bool:
    return text.endswith(match)


@builtin("trim(string: string)")
def trim(text: str) -> str:
    return text.strip()


@builtin("is blank(string: string)")
def is_blank(text: str) -> bool:
    return not text.strip()


@builtin("to base64(value: string)")
def to_base64(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


@builtin("from base64(value: string)")
def from_base64(text: str) -> str:
    return base64.b64decode(text, validate=True).decode()


@builtin(
    "string join(list: list, delimiter?: string|Null)",
    "string join(list: list, delimiter: string|Null, prefix: string, suffix: string)",
)
def string_join(
    run: Run, items: list[Value], delimiter: str | None = None, prefix: str = "", suffix: str = ""
) -> str | None:
    pieces = [item for item in items if isinstance(item, str)]
    if len(pieces) != sum(item is not None for item in items):
        return None
    return prefix + run.join(pieces, delimiter or "") + suffix


@builtin("matches(input: string, pattern: string, flags?: string|Null)")
def matches(run: Run, text: str, pattern: str, flags: str | None = None) -> bool:
    return Pattern(run, pattern, flags or "").search(text) is not None


@builtin("extract(string: string, pattern: string)")
def extract(run: Run, text: str, pattern: str) -> list[str]:
    return [match.group(0) for match in Pattern(run, pattern).matches(text)]


@builtin("split(string: string, delimiter: string)")
def split(run: Run, text: str, delimiter: str) -> list[str]:
    pieces, done = [], 0
    for match in Pattern(run, delimiter).matches(text):
        if match.end > match.start or done < match.start < len(text):
            pieces.append(text[done : match.start])
            done = match.end
    return [*pieces, text[done:]]


@builtin("replace(input: string, pattern: string, replacement: string, flags?: string|Null)")
def replace(run: Run, text: str, pattern: str, replacement: str, flags: str | None = None) -> str:
    compiled = Pattern(run, pattern, flags or "")
    run.charge(len(replacement) // 2)
    template = [replacement] if "q" in (flags or "") else _template(replacement, compiled.groups)
    pieces, done = [], 0
    for match in compiled.matches(text):
        run.charge(len(template))
        pieces.append(text[done : match.start])
        for part in template:
            pieces.append(part if isinstance(part, str) else match.group(part))
            run.charge_for(pieces[-1])
        done = match.end
    return run.join([*pieces, text[done:]])


def _template(replacement: str, groups: int) -> list[str | int]:
    """Literal text, and the numbers of groups."""
    parts: list[str | int] = []
    for match in _REPLACEMENT_PART.finditer(replacement):
        escaped, digits, plain = match.groups()
        if digits:  # `$12` is group 1 and a "2", unless there are twelve groups
            width = min(len(digits), len(str(groups)))
            width -= width > 1 and int(digits[:width]) > groups
            parts += [int(digits[:width]), digits[width:]]
        elif escaped or plain:
            parts.append(escaped or plain)
        else:
            raise ValueError("a lone backslash or dollar sign")
    return parts
