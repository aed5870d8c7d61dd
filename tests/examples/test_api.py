import contextlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import httpx

EXAMPLE = Path(__file__).parents[2] / "examples/api"
TAXI = {"what": "taxi", "amount": "23.50"}


@contextlib.contextmanager
def server(store):
    """A client of a real uvicorn, which gets SIGKILL on the way out."""
    with subprocess.Popen(
        [sys.executable, "-m", "uvicorn", "--app-dir", EXAMPLE, "app:app", "--port", "0"],
        env=os.environ | {"PERDURE_STORE": store},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            found = (re.search(r"http://127\.0\.0\.1:\d+", line) for line in process.stderr)
            url = next(filter(None, found))[0]
            with httpx.Client(base_url=url, timeout=60, trust_env=False) as client:
                yield client
        finally:
            process.kill()


def submit(client, key, expense=TAXI):
    return client.post("/claims", json=expense, headers={"Idempotency-Key": key})


def decide(client, key, approved):
    return client.post(f"/claims/{key}/decision", json={"approved": approved})


def events(response):
    lines = filter(None, response.iter_lines())
    for number, data in zip(lines, lines, strict=True):
        yield int(number.removeprefix("id: ")), json.loads(data.removeprefix("data: "))


def test_a_claim_and_its_events_carry_on_over_a_restart(store):
    with server(store) as client:
        assert submit(client, "c1").json() == {"key": "c1"}
        with client.stream("GET", "/claims/c1/events") as response:
            assert response.headers["content-type"].startswith("text/event-stream")
            assert next(events(response)) == (0, "waiting")
    with server(store) as client:
        assert submit(client, "c1").status_code == 202
        assert client.get("/claims/c1").json() == {"status": "blocked", "stage": "waiting"}
        with client.stream("GET", "/claims/c1/events", headers={"Last-Event-ID": "0"}) as response:
            assert decide(client, "c1", True).json() == {"stage": "paid"}
            assert list(events(response)) == [(1, "approved"), (2, "paid")]
        shown = client.get("/claims/c1").json()
        assert (shown["status"], shown["receipt"][:8]) == ("completed", "transfer")
        assert client.get("/claims/c1/events", headers={"Last-Event-ID": "2"}).status_code == 204


def test_the_first_decision_counts_and_mistakes_get_their_status_codes(store):
    with server(store) as client:
        submit(client, "c1")
        answers = [decide(client, "c1", approved).json() for approved in (False, True)]
        assert answers == [{"stage": "rejected"}] * 2
        assert list(events(client.get("/claims/c1/events"))) == [(0, "waiting"), (1, "rejected")]
        assert submit(client, "c1", TAXI | {"amount": "99"}).status_code == 409
        assert submit(client, "~c2").status_code == 422
        assert submit(client, "c2", {"what": "taxi"}).status_code == 422
        assert client.get("/claims/c1/events", headers={"Last-Event-ID": "-5"}).status_code == 422
        for path in ("/claims/c2", "/claims/c2/events"):
            assert client.get(path).status_code == 404
        assert decide(client, "c2", True).status_code == 404
