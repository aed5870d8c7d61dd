import contextlib
import logging
import socket
import time
from email.utils import formatdate

import pytest
import standardwebhooks
from msgspec import Raw

import perdure
from perdure.bus.link import NotNow
from perdure.bus.translation import outgoing
from perdure.workflows.messages import Published
from tests.bus.hooked import OTHER_SECRET, SECRET, dead_letters, record, recorded, served
from tests.support.stores import until
from tests.support.web import web

__all__ = ["web"]

OK = (204, {}, b"")


def webhook(url, **options):
    quick = perdure.Retry(attempts=3, backoff=0.01)
    return perdure.Webhook(url, **{"send": "orders.>", "secret": SECRET, "retry": quick} | options)


async def settled(link, count):
    await until(lambda: link.tally.sent + link.tally.dead_letters >= count)


def payloads(web, secret=SECRET):
    verify = standardwebhooks.Webhook(secret).verify
    return [verify(it.body, dict(it.headers))["data"] for it in web.requests]


async def test_events_go_out_in_order_and_the_reference_library_verifies_each_secret(store, web):
    link = webhook(f"{web.url}/in?a=1", secret=[SECRET, OTHER_SECRET])
    async with perdure.Runtime(store, links=[link]) as runtime:
        for topic, payload in [("orders.paid", "thé"), ("other", 2), ("orders.sent", 3)]:
            await runtime.publish(topic, payload)
        await settled(link, 2)
    assert payloads(web) == payloads(web, OTHER_SECRET) == ["thé", 3]
    first, second = web.requests
    assert (first.path, first.headers["content-type"]) == (
        "/in?a=1",
        "application/cloudevents+json",
    )
    assert first.headers["webhook-id"] != second.headers["webhook-id"]


@pytest.mark.parametrize("failure", [None, *((it, {}, b"") for it in (408, 429, 500, 503))])
async def test_a_passing_failure_is_tried_again_under_the_same_id(store, web, failure):
    web.answers, link = [failure, failure, OK], webhook(web.url)
    async with perdure.Runtime(store, links=[link]) as runtime:
        for payload in (1, 2):
            await runtime.publish("orders.paid", payload)
        await settled(link, 2)
        assert await dead_letters(runtime) == []
    assert payloads(web) == [1, 1, 1, 2]
    assert len({it.headers["webhook-id"] for it in web.requests[:3]}) == 1


@pytest.mark.parametrize(
    ("status", "attempts", "reason"),
    [(400, 1, "400 with 'no'"), (410, 1, "410"), (307, 1, "not followed"), (500, 3, "the last")],
)
async def test_a_failure_for_good_is_a_dead_letter_that_can_be_sent_again(
    store, web, status, attempts, reason
):
    web.answers = [*[(status, {"location": f"{web.url}/moved"}, b"no")] * attempts, OK]
    link = webhook(web.url)
    async with perdure.Runtime(store, links=[link]) as runtime:
        for payload in (1, 2):
            await runtime.publish("orders.paid", payload)
        (letter,) = await until(lambda: dead_letters(runtime))
        assert reason in letter.reason
        await runtime.replay_dead_letter(letter.id)
        await settled(link, 3)
    assert payloads(web) == [*[1] * attempts, 2, 1]
    assert {it.path for it in web.requests} == {"/"}


@pytest.mark.parametrize(("listens", "reason"), [(True, "within 0.05 s"), (False, "no answer")])
async def test_no_answer_ends_in_a_dead_letter_and_nothing_shows_a_secret(
    store, caplog, listens, reason
):
    caplog.set_level(logging.DEBUG)
    with contextlib.closing(socket.socket()) as silent:
        silent.bind(("127.0.0.1", 0))
        if listens:
            silent.listen()
        url = f"http://127.0.0.1:{silent.getsockname()[1]}/t0ken"
        link = webhook(url, timeout=0.05 if listens else 60)
        async with perdure.Runtime(store, links=[link]) as runtime:
            await runtime.publish("orders.paid")
            (letter,) = await until(lambda: dead_letters(runtime))
    assert reason in letter.reason
    for secret in ("t0ken", SECRET[6:]):
        assert secret not in f"{letter} {link!r} {caplog.text}"


@pytest.mark.parametrize(
    ("header", "seconds"),
    [("7", 7), ("9" * 400, 60), ("soon", 0), ("-1", 0), (lambda: time.time() + 3600, 60)],
    ids=["seconds", "huge", "nonsense", "negative", "date"],
)
async def test_retry_after_is_honoured_up_to_the_longest_pause(web, header, seconds):
    header = formatdate(header(), usegmt=True) if callable(header) else header
    web.answers = [(429, {"retry-after": header}, b"")]
    link = webhook(web.url, retry=perdure.Retry(max_backoff=60))
    event = outgoing(Published("id", Raw(b"1")), 1, "urn:test", 1)
    async with perdure.Runtime(":memory:", links=[link]):
        with pytest.raises(NotNow) as caught:
            await link.transmit([event])
    assert caught.value.after_s == seconds


@pytest.mark.both_stores
async def test_one_runtime_starts_workflows_in_another_once_each(store, tmp_path):
    receiver = perdure.WebhookReceiver(receive="orders.>", secret=SECRET)

    class Lossy:
        name = "lossy"

        async def __call__(self, scope, receive, send):
            async def as_a_failing_proxy(message):
                await send(message | {"status": 502} if receiver.tally.duplicates < 2 else message)

            await receiver(scope, receive, as_a_failing_proxy)

    @perdure.workflow
    async def shop():
        for n in range(5):
            perdure.publish("orders.paid", {"n": n})

    async with perdure.Runtime(store, [record], links=[receiver]) as far, served(Lossy()) as url:
        link = webhook(url)
        async with perdure.Runtime(tmp_path / "near.db", [shop], links=[link]) as near:
            await near.start(shop)
            await settled(link, 5)
        assert await recorded(far, store) == [{"n": n} for n in range(5)]
        assert (receiver.tally.received, receiver.tally.duplicates) == (5, 2)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"url": "http://billing.invalid/t0ken"}, "allow_http=True"),
        ({"url": "https://me:t0ken@billing.invalid"}, "no user or password"),
        ({"url": "billing.invalid/t0ken"}, "has the form"),
        ({"url": "https://billing.invalid:99999/t0ken"}, "has the form"),
        ({"url": None}, "has the form"),
        ({"secret": "t0ken"}, "starts with whsec_"),
        ({"secret": "whsec_t0ken"}, "at least 16 bytes"),
        ({"secret": ""}, "needs a secret"),
        ({"secret": None}, "must be text"),
        ({"timeout": 0}, "above 0"),
        ({"retry": 3}, "perdure.Retry"),
    ],
)
def test_bad_options_are_refused_without_quoting_secrets(options, complaint):
    with pytest.raises(perdure.BadValue, match=complaint) as caught:
        webhook(**{"url": "https://billing.invalid"} | options)
    assert "t0ken" not in str(caught.value)


def test_plain_http_is_for_this_machine_or_for_who_asks():
    links = [webhook(f"http://{host}:1") for host in ("localhost", "127.0.0.1", "[::1]")]
    links.append(webhook("http://billing.invalid", allow_http=True))
    assert [it.name for it in links] == ["webhook"] * 4
