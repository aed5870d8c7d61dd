"""What a reader makes of a file, and what it finds wrong with it."""

from dataclasses import dataclass, field
from typing import Literal

from msgspec import Raw

from perdure.processes.model import Process

LARGEST_FILE = 16 * 1024 * 1024


@dataclass(frozen=True)
class Problem:
    severity: Literal["error", "warning"]
    element: str | None
    line: int | None
    message: str
    """The cause, and then the fix."""
    process: str | None = None
    """The process that it concerns, if only one."""
    guessable: bool = False
    """A dry run can go on in spite of this error, as with a condition in prose."""

    def __str__(self) -> str:
        line = f"line {self.line}" if self.line else ""
        where = ", ".join(filter(None, [line, self.element]))
        return f"{where}: {self.message}" if where else self.message


@dataclass
class Reading:
    """A reader gives one for any bytes at all, with as much of the model as it could make."""

    processes: list[Process] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    nodes: int = 0
    """Flow nodes or steps, as the file has them."""
    flows: int = 0
    drawing: Raw | None = None
    secrets: dict[str, str] = field(default_factory=dict, repr=False)
    """Credentials that were written in the file. The model names them, and is stored without."""
