import asyncio
import json
from pathlib import Path

import pytest

import perdure
from perdure.workflows import http
from tests.support.sites import entries, result_of

THRICE = perdure.Retry(3, backoff=0)


def requesting(*args, **options):
    @perdure.workflow
    async def flow() -> perdure.HttpResponse:
        return await perdure.http(*args, **options)

    return flow


async def test_a_request_is_retried_under_one_idempotency_key(site, web):
    web.answers = [None, (503, {}, b"busy"), (201, {"X-Id": "7"}, b'{"made": true}')]
    flow = requesting("post", f"{web.url}/orders", json={"n": 1}, retry=THRICE)
    execution = await site.start(flow)
    response = await result_of(execution)
    assert (response.ok, response.headers["x-id"], response.json()) == (True, "7", {"made": True})
    (invoke,) = await entries(execution, "InvokeScheduled")
    assert invoke["kind"] == "Http"
    assert [
        (it.method, it.path, it.body, it.headers["content-type"], it.headers["idempotency-key"])
        for it in web.requests
    ] == [("POST", "/orders", b'{"n":1}', "application/json", invoke["promise_id"])] * 3


@pytest.mark.parametrize("status", [408, 429, 500])
async def test_an_answer_that_says_to_try_again_is_an_error(calm_site, web, status):
    web.answers = [(status, {}, b"later")]
    with pytest.raises(perdure.HttpError, match=f"answered {status}: later") as caught:
        await calm_site.run(requesting("GET", web.url))
    assert caught.value.status == status


@pytest.mark.parametrize("status", [302, 404])
async def test_any_other_answer_is_returned_as_it_is(calm_site, web, status):
    headers = {"location": "/next", "content-type": "text/plain; charset=latin-1"}
    web.answers = [(status, headers, b"caf\xe9")]
    response = await calm_site.run(requesting("GET", web.url, retry=THRICE))
    assert (response.status, response.ok, response.text) == (status, False, "café")
    assert len(web.requests) == 1


@pytest.mark.parametrize(("body", "sent"), [("é", b"\xc3\xa9"), (b"\x00\xff", b"\x00\xff")])
async def test_a_body_and_headers_arrive_unchanged(calm_site, web, body, sent):
    await calm_site.run(requesting("POST", web.url, body=body, headers={"Idempotency-Key": "own"}))
    (request,) = web.requests
    assert (request.body, request.headers.get_all("idempotency-key")) == (sent, ["own"])


async def test_secrets_and_cookies_stay_out_of_the_store(calm_site, web, monkeypatch):
    monkeypatch.setenv("SHOP_TOKEN", "Bearer hunter2\n")
    web.answers = [None, (200, {"Set-Cookie": "id=hunter2"}, b"")]
    flow = requesting("GET", web.url, secret_headers={"Authorization": "SHOP_TOKEN"}, retry=THRICE)
    execution = await calm_site.start(flow)
    await result_of(execution)
    assert [request.headers["authorization"] for request in web.requests] == ["Bearer hunter2"] * 2
    journal = json.dumps(await execution.journal())
    assert "SHOP_TOKEN" in journal
    assert "hunter2" not in journal


@pytest.mark.parametrize("value", ["", "hunter2\nmore"])
async def test_an_unusable_secret_is_named_but_not_quoted(calm_site, web, monkeypatch, value):
    monkeypatch.setenv("SHOP_TOKEN", value)
    execution = await calm_site.start(
        requesting("GET", web.url, secret_headers={"a": "SHOP_TOKEN"})
    )
    with pytest.raises(perdure.BadValue, match="Set the environment variable SHOP_TOKEN"):
        await result_of(execution)
    assert "hunter2" not in json.dumps(await execution.journal())
    assert not web.requests


async def test_a_response_past_the_limit_is_refused(calm_site, web):
    web.answers = [(200, {}, bytes(http.LARGEST_BODY + 1))]
    with pytest.raises(perdure.BadValue, match="past the limit of 16 MiB"):
        await calm_site.run(requesting("GET", web.url))


async def test_a_server_that_never_answers_meets_the_timeout(calm_site, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")

    async def stay_silent(reader, writer):
        await reader.read()
        writer.close()

    async with await asyncio.start_server(stay_silent, "127.0.0.1") as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        with pytest.raises(perdure.StepTimeout):
            await calm_site.run(requesting("GET", url, timeout=0.05))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"url": "example"}, "must start with http:// or https://"),
        ({"url": Path()}, "must start with http:// or https://"),
        ({"method": None}, "The method must be a string"),
        ({"json": 1, "body": "a"}, "either json or body"),
        ({"json": object()}, "The request's JSON cannot be stored"),
        ({"body": {"a": 1}}, "A body is text or bytes"),
        ({"headers": {"a": 1}}, "Expected `str`, got `int`"),
        ({"timeout": -1}, "timeout must be between"),
    ],
)
async def test_a_bad_request_is_explained_and_never_sent(calm_site, web, change, message):
    with pytest.raises(perdure.BadValue, match=message):
        await calm_site.run(requesting(**{"method": "GET", "url": web.url, **change}))
    assert not web.requests
