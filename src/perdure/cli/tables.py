"""Rows in columns."""

from collections.abc import Sequence

from rich.cells import cell_len

from perdure.cli import output
from perdure.cli.output import Part

_WIDEST_COLUMN = 60  # a longer cell pushes its own row along, and no other


def show(headings: Sequence[str], rows: Sequence[Sequence[Part]]) -> None:
    """A column with nothing in it is left out."""
    styled = ([(it, "") if isinstance(it, str) else it for it in row] for row in rows)
    columns = [  # control characters take the room in which they are spelled out
        [(heading, "bold"), *((output.harmless(text), style) for text, style in cells)]
        for heading, *cells in zip(headings, *styled, strict=True)
        if any(text for text, _ in cells)
    ]
    widths = [min(max(cell_len(text) for text, _ in it), _WIDEST_COLUMN) for it in columns]
    for row in map(list, zip(*columns, strict=True)):
        while len(row) > 1 and not row[-1][0]:
            row.pop()
        padded = (
            (text + " " * max(width - cell_len(text), 0) + "  ", style)
            for (text, style), width in zip(row[:-1], widths, strict=False)
        )
        output.say(*padded, row[-1])
