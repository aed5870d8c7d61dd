"""A stand-in for the travel agency. Each booking is a file in `./bookings`.

Both calls are safe to repeat, as the calls behind a step must be. With `HANG="book hotel"` in the
environment, that call takes effect and then never answers.
"""

import asyncio
import os
import sys
from pathlib import Path

BOOKINGS = Path("bookings")


class SoldOut(Exception):
    pass


async def book(service: str, city: str, reference: str) -> str:
    if (service, city) == ("car", "Venice"):
        raise SoldOut("There are no cars in Venice.")
    BOOKINGS.mkdir(exist_ok=True)
    (BOOKINGS / f"{reference}-{service}").write_text(city)
    await _answer(f"book {service}")
    return f"{service} {reference}"


async def unbook(service: str, reference: str) -> None:
    (BOOKINGS / f"{reference}-{service}").unlink(missing_ok=True)
    await _answer(f"unbook {service}")


async def _answer(call: str) -> None:
    print(f"agency: {call}", file=sys.stderr, flush=True)
    if call == os.environ.get("HANG"):
        await asyncio.Event().wait()
