"""How an expression fails."""

from perdure.errors import BadValue


class ExpressionError(BadValue):
    """An expression has no value: it names a variable that is not set, or is past a limit."""


class UnsetVariable(ExpressionError):
    pass


def unset(name: str) -> UnsetVariable:
    return UnsetVariable(
        f"The variable {quoted(name)} is not set. Set it before this point, or give it as input."
    )


def quoted(text: str, most: int = 120) -> str:
    text = " ".join(text[: 4 * most].split())
    return f"`{text}`" if len(text) <= most else f"`{text[:most]}...`"
