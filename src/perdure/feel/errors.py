"""The two ways in which an expression fails. Every other fault gives null."""

from perdure.errors import PerdureError


class FeelSyntaxError(PerdureError, ValueError):
    """The text is not a FEEL expression. `line` and `column` count from 1."""

    def __init__(self, reason: str, line: int, column: int) -> None:
        super().__init__(reason, line, column)
        self.reason = reason
        self.line = line
        self.column = column

    def __str__(self) -> str:
        return f"Syntax error at line {self.line}, column {self.column}: {self.reason}."


class FeelLimitError(PerdureError):
    """The expression is too long or too deep, does too much work, or builds too large a value."""
