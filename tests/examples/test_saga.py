import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

TARGET = f"{Path(__file__).parents[2]}/examples/saga/trip.py:book_trip"
PERDURE = [sys.executable, "-m", "perdure"]
BOOK = ["book flight", "book hotel", "book car"]
UNBOOK = ["unbook car", "unbook hotel", "unbook flight"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PERDURE_STORE", raising=False)


@contextlib.contextmanager
def running(city, hang=""):
    """Gives the process once it hangs, and kills it on the way out."""
    with subprocess.Popen(
        [*PERDURE, "run", TARGET, "--input", json.dumps({"city": city}), "--key", "trip", "--json"],
        env=os.environ | {"HANG": hang},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert not hang or hang in calls(process)
            yield process
        finally:
            process.kill()


def calls(process):
    return (line[8:].strip() for line in process.stderr if line.startswith("agency: "))


def finish(process):
    """The calls that it goes on to make, and how the execution ends."""
    return list(calls(process)), json.loads(process.stdout.read())


def bookings():
    return sorted(path.name.partition("-")[2] for path in Path("bookings").iterdir())


def test_a_kill_in_the_middle_books_each_thing_once():
    with running("Oslo", hang="book hotel"):
        assert bookings() == ["flight", "hotel"]
    with running("Oslo") as process:
        made, outcome = finish(process)
    assert (made, outcome["status"], len(outcome["result"])) == (BOOK[1:], "completed", 3)
    assert bookings() == ["car", "flight", "hotel"]


def test_a_failure_undoes_the_bookings_in_reverse():
    with running("Venice") as process:
        made, outcome = finish(process)
    assert (made, outcome["status"], bookings()) == (BOOK[:2] + UNBOOK, "failed", [])
    assert "no cars in Venice" in str(outcome["error"])


def test_a_cancel_also_undoes_the_booking_that_never_answered():
    with running("Oslo", hang="book hotel") as process:
        subprocess.run([*PERDURE, "cancel", "trip"], check=True, capture_output=True)
        made, outcome = finish(process)
    assert (made, outcome["status"], bookings()) == (UNBOOK[1:], "cancelled", [])


def test_a_kill_during_the_undoing_does_not_stop_it():
    with running("Venice", hang="unbook hotel"):
        assert bookings() == ["flight"]
    with running("Venice") as process:
        made, outcome = finish(process)
    assert (made, outcome["status"], bookings()) == (UNBOOK[1:], "failed", [])
