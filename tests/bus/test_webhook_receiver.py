import asyncio
import contextlib
import hmac

import fastapi
import httpx
import pytest

import perdure
from perdure.bus import webhook_receiver
from perdure.store import open_store
from tests.bus.hooked import OTHER_SECRET, SECRET, dead_letters, record, recorded, served, signed
from tests.support.sites import result_of
from tests.support.stores import Intercepted, sql

GITHUB_SECRET = "correct horse"
PLAIN = {"type": "orders.paid", "data": 1}
EVENT = {"specversion": "1.0", "id": "e1", "source": "urn:shop", "type": "orders.paid"}
BINARY = {f"ce-{name}": value for name, value in EVENT.items()}


def from_github(body, event="push", secret=GITHUB_SECRET, delivery="d1"):
    headers = {"x-github-event": event, "x-github-delivery": delivery}
    headers["x-hub-signature-256"] = f"sha256={hmac.digest(secret.encode(), body, 'sha256').hex()}"
    return {"content": body, "headers": headers}


def changed(request, content=None, **headers):
    return {"content": content or request["content"], "headers": request["headers"] | headers}


def receiver(**options):
    topics, secrets = ["orders.>", "fleet.gh.>"], [SECRET, GITHUB_SECRET]
    return perdure.WebhookReceiver(**{"receive": topics, "secret": secrets} | options)


@contextlib.asynccontextmanager
async def posting(app):
    async with served(app) as url, httpx.AsyncClient(trust_env=False) as client:
        yield lambda request: client.request(**{"method": "POST", "url": url} | request)


@contextlib.asynccontextmanager
async def site(store, *workflows, **options):
    link = receiver(**options)
    async with (
        perdure.Runtime(store, [record, *workflows], links=[link]) as runtime,
        posting(link) as post,
    ):
        yield runtime, post


async def statuses(post, *requests):
    return [(await post(it)).status_code for it in requests]


@pytest.mark.parametrize(
    ("request_", "payload"),
    [
        (lambda: signed(PLAIN), PLAIN),
        (lambda: signed(EVENT | {"data": [1]}), [1]),
        (lambda: signed([1], **BINARY), [1]),
        (lambda: from_github(b'{"ref": "main"}'), {"ref": "main"}),
    ],
    ids=["plain", "structured", "binary", "github"],
)
async def test_each_form_is_taken_once_even_over_a_restart(store, request_, payload):
    async with site(store) as (_, post):
        assert sorted(await asyncio.gather(*(statuses(post, request_()) for _ in "ab"))) == [
            [200],
            [202],
        ]
    async with site(store) as (runtime, post):
        assert (await post(request_())).json()["status"] == "duplicate"
        assert await recorded(runtime, store) == [payload]


@pytest.mark.both_stores
async def test_a_replay_with_other_unsigned_headers_is_a_duplicate(store):
    plain, binary = signed(PLAIN), signed([1], "msg_2", **BINARY)
    structured, push = signed(EVENT | {"id": "e2", "data": 2}, "msg_3"), from_github(b"3")
    elsewhere = BINARY | {"ce-id": "other", "ce-type": "orders.sent"}
    replays = [changed(it, **elsewhere) for it in (plain, binary, structured, push)]
    replays.append(from_github(b"3", "delete", delivery="d2"))
    async with site(store) as (runtime, post):
        assert await statuses(post, plain, binary, structured, push) == [202] * 4
        assert await statuses(post, *replays) == [200] * 5
        assert await recorded(runtime, store) == [PLAIN, [1], 2, 3]


async def test_what_is_refused_at_the_door_says_why_and_stores_nothing(store):
    async def in_parts():
        for _ in range(3):
            yield b" " * 400

    good = signed(PLAIN)
    cases = [
        (good | {"method": "PUT"}, 405, "POST"),
        ({"content": good["content"]}, 401, "not signed"),
        (signed(PLAIN, secret=OTHER_SECRET), 401, "does not match"),
        (changed(good, b"{}"), 401, "does not match"),
        (changed(good, **{"webhook-id": "msg_2"}), 401, "does not match"),
        (changed(good, **{"webhook-signature": b"v1,\xff v2"}), 401, "does not match"),
        (changed(good, **{"webhook-timestamp": "1e9"}), 401, "whole seconds"),
        (signed(PLAIN, age=600), 401, "more than 300 s"),
        (signed(PLAIN, age=-600), 401, "more than 300 s"),
        (from_github(b"{}", secret="wrong"), 401, "does not match"),
        (from_github(b"{}", secret=SECRET), 401, "does not match"),
        (from_github(b"{}", event="push.>"), 400, "must name an event"),
        (from_github(b"payload=%7B%7D"), 400, "application/json"),
        (signed({"type": "payroll.run"}), 403, "'payroll.run'"),
        (signed({"type": "~tap"}), 403, "'~tap'"),
        (signed(1, **BINARY, **{"ce-executionkey": "k"}), 403, "structured"),
        (signed(b" " * 1001), 413, "1,000 bytes"),
        (changed(good, in_parts()), 413, "1,000 bytes"),
    ]
    async with site(store, max_size=1000) as (runtime, post):
        for request, status, reason in cases:
            answer = await post(request)
            assert (answer.status_code, reason in answer.json()["reason"]) == (status, True), reason
        for table in ("dead_letters", "receipts", "published"):
            assert sql(store, f"SELECT * FROM perdure_{table}") == []
        assert await statuses(post, good) == [202]
        assert await recorded(runtime, store) == [PLAIN]


async def test_a_receiver_takes_only_the_scheme_of_its_secret(store):
    async with site(store, secret=SECRET) as (_, post):
        assert await statuses(post, from_github(b"{}", secret=SECRET)) == [401]
    async with site(store, secret=GITHUB_SECRET) as (_, post):
        assert await statuses(post, signed(PLAIN, secret=GITHUB_SECRET.encode())) == [401]


async def test_what_is_signed_but_malformed_becomes_a_dead_letter(store):
    bodies = [b"{", b"\xff", b"[" * 100_000, b'{"no": "type"}', b'{"specversion": "0.3"}']
    async with site(store) as (runtime, post):
        answers = [await post(signed(it, authorization="t0ken")) for it in bodies]
        letters = await dead_letters(runtime)
    assert [it.status_code for it in answers] == [400] * len(bodies)
    assert [(it.id, it.body) for it in letters] == [
        (answer.json()["dead_letter"], body) for answer, body in zip(answers, bodies, strict=True)
    ]
    assert "t0ken" not in str(letters)


async def test_a_file_holds_the_secrets_of_a_rotation_and_topic_names_plain_json(store, tmp_path):
    (file := tmp_path / "secrets").write_text(f"{OTHER_SECRET}\n\n{SECRET}\n")
    async with site(store, secret=file, topic="orders.sent") as (runtime, post):
        assert await statuses(post, signed([1]), signed(PLAIN, "2", OTHER_SECRET)) == [202, 202]
        assert len([it async for it in runtime.executions(labels={"on": "orders.sent"})]) == 2


async def test_a_structured_event_can_signal_an_execution(store):
    @perdure.workflow
    async def waiter():
        return await perdure.receive("orders.paid")

    async with site(store, waiter) as (runtime, post):
        execution = await runtime.start(waiter, key="k")
        assert await statuses(post, signed(EVENT | {"executionkey": "k", "data": 7})) == [202]
        assert await result_of(execution) == 7


async def test_it_asks_for_a_retry_while_the_runtime_or_its_store_is_away(store, monkeypatch):
    link, back = receiver(), asyncio.Event()

    async def stall(operations, commit):
        await back.wait()
        return await commit(operations)

    async with posting(link) as post:
        answer = await post(signed(PLAIN))
        assert (answer.status_code, answer.headers["retry-after"]) == (503, "5")
        back.set()
        stalling = Intercepted(await open_store(store), stall)
        async with perdure.Runtime(stalling, [record], links=[link]) as runtime:
            back.clear()
            with monkeypatch.context() as patch:
                patch.setattr(webhook_receiver, "_COMMITTING_S", 0.05)
                assert await statuses(post, signed(PLAIN)) == [503]
            back.set()
            assert (await post(signed(PLAIN))).is_success
            assert await recorded(runtime, store) == [PLAIN]


async def test_it_is_a_route_of_a_fastapi_app(store):
    link, app = receiver(), fastapi.FastAPI()
    app.add_route("/webhooks/shop", link, methods=["POST"])
    app.name = "shop"
    async with perdure.Runtime(store, [record], links=[link]) as runtime, posting(app) as post:
        assert await statuses(post, signed(PLAIN), {"content": b"{}"}) == [202, 401]
        assert await recorded(runtime, store) == [PLAIN]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"secret": []}, "needs a secret"),
        ({"secret": b"bytes"}, "must be text"),
        ({"topic": "payroll"}, "not among those in receive"),
        ({"remember": 60}, "half of remember"),
    ],
)
def test_bad_options_are_refused(options, complaint):
    with pytest.raises(perdure.BadValue, match=complaint):
        receiver(**options)


def test_a_missing_file_of_secrets_is_named(tmp_path):
    with pytest.raises(perdure.BadValue, match="nowhere cannot be read"):
        receiver(secret=tmp_path / "nowhere")
