"""Labelled values, one below the other."""

from perdure.cli import output, payloads, wording
from perdure.cli.output import Part
from perdure.journal.sealing import is_sealed

_LABEL_WIDTH = 10
_MOST_LINES = 40


def value(label: str, given: object) -> None:
    if is_sealed(given):
        show(label, (payloads.SEALED, "dim"))
        return
    text, width = output.as_json(given), output.terminal_width()
    if width is not None and len(text) > width - _LABEL_WIDTH:
        text = output.as_json(given, indent=2)
    lines(label, text.split("\n"))


def lines(label: str, texts: list[str], style: str = "") -> None:
    """A field of any size. A terminal gets a screenful of it."""
    if (width := output.terminal_width()) is not None:
        if (hidden := len(texts) - _MOST_LINES) > 1:
            texts = [*texts[:_MOST_LINES], f"… and {hidden:,} more lines (pipe this to see all)"]
        texts = [wording.shortened(line, 4 * width) for line in texts]
    if texts:
        show(label, ("\n".join(texts), style))


def show(label: str, *parts: Part) -> None:
    margin = "\n" + " " * _LABEL_WIDTH
    styled = ((part, "") if isinstance(part, str) else part for part in parts)
    indented = ((text.replace("\n", margin), style) for text, style in styled)
    output.say((f"{label} ".ljust(_LABEL_WIDTH), "dim"), *indented)
