"""Exit codes, and how an error becomes one message and one of them."""

import contextlib
import sys
import traceback
from collections.abc import Iterator
from enum import IntEnum

from perdure.cli import output
from perdure.errors import PerdureError, StoreError, UsageError


class Code(IntEnum):
    UNSUCCESSFUL = 1
    BAD_USAGE = 2
    BAD_STORE = 3


def by_signal(number: int) -> int:
    """What a shell reports for a process that this signal ended."""
    return 128 + number


@contextlib.contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not isinstance(error, PerdureError) and sys.flags.dev_mode:
            raise
        output.note(("Error: ", "bold red"), _message_of(error))
        sys.exit(_code_of(error))


def _message_of(error: Exception) -> str:
    if isinstance(error, PerdureError):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"perdure did not expect {error!r} at {frame.filename}:{frame.lineno}. "
        "Please report this; PYTHONDEVMODE=1 shows the details."
    )


def _code_of(error: Exception) -> Code:
    if isinstance(error, UsageError):
        return Code.BAD_USAGE
    return Code.BAD_STORE if isinstance(error, StoreError) else Code.UNSUCCESSFUL
