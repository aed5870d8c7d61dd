"""How an expression fails. Inside this package a message has the cause and the fix, and `api`
puts the expression before it."""

from perdure.errors import BadValue


class ExpressionError(BadValue):
    """An expression has no value: it names a variable that is not set, or is past a limit."""


class UnsetVariable(ExpressionError):
    pass


class Unsupported(ExpressionError):
    """The text is well formed, but uses something that perdure does not run."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"perdure does not run {what}. Work the value out in a handler, and use its variable."
        )


def unset(name: str) -> UnsetVariable:
    return UnsetVariable(
        f"The variable {quoted(name)} is not set. Set it before this point, or give it as input."
    )


def quoted(text: str, most: int = 120) -> str:
    text = " ".join(text[: 4 * most].split())
    return f"`{text}`" if len(text) <= most else f"`{text[:most]}...`"
