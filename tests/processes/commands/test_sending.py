import base64
import json
import socket
import traceback

import pytest

from perdure import BadValue, HttpError, StepTimeout
from perdure.processes.commands import performing
from tests.processes.commands.support import at, built, host, http

TOKEN = 't0k/en+é"x'
BEARER = {"type": "oauth2", "token": TOKEN}


async def test_each_call_does_one_command_on_one_target(web, other):
    made = built(http("GET /a"), http("GET /b"), targets=[at(web.url), at(other.url)])
    seen, progress = [], None
    for _ in range(4):
        progress = (await made.perform({}, progress, hosts=["127.0.0.1"])).progress
        seen.append([[it.path for it in server.requests] for server in (web, other)])
    assert seen[:3] == [[["/a"], []], [["/a"], ["/a"]], [["/a", "/b"], ["/a"]]]
    assert (seen[3], progress) == ([["/a", "/b"]] * 2, None)


async def test_a_host_that_is_not_allowed_sees_nothing(web, other):
    for url in other.url, f"http://{host(web)}@{host(other)}", f"{other.url}#@{host(web)}":
        command = http(f"GET {url}/", headers={"Host": [host(web)]})
        with pytest.raises(BadValue, match=f"--allow-host {host(other)}"):
            await built(command).perform(hosts=[host(web)])
    assert web.requests == other.requests == []


async def test_a_host_header_must_be_allowed_too(web):
    made = built(http(f"GET {web.url}", headers={"Host": ["inner.test"]}))
    with pytest.raises(BadValue, match=r"--allow-host inner\.test"):
        await made.perform(hosts=[host(web)])
    await made.perform(hosts=[host(web), "inner.test"])
    assert [it.headers["host"] for it in web.requests] == ["inner.test"]


async def test_a_proxy_in_the_environment_is_not_used(web, other, monkeypatch):
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("http_proxy", other.url)
    await built(http(f"GET {web.url}")).perform(hosts=[host(web)])
    assert (len(web.requests), other.requests) == (1, [])


async def test_a_redirect_is_checked_and_takes_no_credential_elsewhere(web, other):
    command = http("POST /", content="hello", headers={"X-Custom": ["mine"]})
    made = built(command, targets=[at(web.url)], login=BEARER, out_args=["__out__"])
    web.answers = [(307, {"location": "/near"}, b""), (307, {"location": other.url}, b"")]
    with pytest.raises(BadValue, match=f"redirected to {other.url}, which is not allowed"):
        await made.perform(hosts=[host(web)])
    assert [it.headers["authorization"][:9] for it in web.requests] == ["Bearer t0"] * 2
    assert other.requests == []

    reply = await made.perform(hosts=[host(web), host(other)])
    [far] = other.requests
    assert (far.body, far.headers["authorization"], far.headers["x-custom"]) == (
        b"hello",
        None,
        None,
    )
    assert far.headers["idempotency-key"] == web.requests[-1].headers["idempotency-key"] is not None
    assert reply.variables == {"__out__": "pong"}


async def test_a_body_with_a_credential_is_not_redirected_elsewhere(web, other):
    made = built(http(f"POST {web.url}", content='{"password": "hunter2"}'))
    web.answers = [(308, {"location": other.url}, b""), (303, {"location": other.url}, b"")]
    with pytest.raises(HttpError, match="would get a credential"):
        await made.perform(hosts=["127.0.0.1"])
    await made.perform(hosts=["127.0.0.1"])
    assert web.requests[0].body == b'{"password": "hunter2"}'
    assert [(it.method, it.body) for it in other.requests] == [("GET", b"")]


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        ((302, {"location": "/again"}, b""), HttpError, "more than 5 times"),
        ((302, {"location": "file:///nothing"}, b""), BadValue, "not an http"),
        ((404, {}, b"no such"), HttpError, "answered 404: no such"),
        ((503, {}, b""), HttpError, "answered 503"),
        (None, HttpError, "failed"),
        ((200, {}, b"x" * (16 * 1024 * 1024 + 1)), BadValue, "16 MiB"),
    ],
    ids=["loop", "file", "404", "503", "silence", "huge"],
)
async def test_a_bad_answer_fails_the_command(web, answer, error, message):
    web.answers = [answer]
    with pytest.raises(error, match=message):
        await built(http(f"GET {web.url}")).perform(hosts=[host(web)])


async def test_a_server_that_never_answers_is_given_up(monkeypatch):
    monkeypatch.setitem(performing.LONGEST_S, "http", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        made = built(http(f"GET http://127.0.0.1:{mute.getsockname()[1]}"))
        with pytest.raises(StepTimeout, match="give its step a timeout"):
            await made.perform(hosts=["127.0.0.1"])


@pytest.mark.parametrize(
    ("out_args", "body", "variables"),
    [
        ([], b"x", {}),
        (["__a__"], b'{"z": 1}', {"__a__": '{"z": 1}'}),
        (["__map__"], b'{"z": 1}', {"__map__": {"z": 1}}),
        (["__a__"], b'{"a": [1]}', {"__a__": [1]}),
        (["__a__", "__b__", "__c__"], b'{"a": 1, "__b__": 2, "z": 3}', {"__a__": 1, "__b__": 2}),
        (["__a__", "__b__"], b"\xff", {"__a__": "\ufffd"}),
    ],
)
async def test_the_answer_goes_to_the_out_args(web, out_args, body, variables):
    web.answers = [(200, {}, body)]
    declared = {"__map__": {"type": "dictionary"}}
    made = built(http(f"GET {web.url}"), out_args=out_args, declared=declared)
    assert (await made.perform(hosts=[host(web)])).variables == variables


async def test_an_echoed_secret_is_scrubbed_from_results_and_errors(web):
    made = built(
        http("GET /?api_key=k3y%2Fk3y"), targets=[at(web.url)], login=BEARER, out_args=["__a__"]
    )
    odd = "".join(f"\\u{ord(it):04X}" for it in TOKEN)
    web.answers = [
        (200, {}, f'["{odd}", {json.dumps(TOKEN)}, "k3y/k3y"]'.encode()),
        (401, {}, b"." * 195 + TOKEN.encode()),
        None,
    ]
    reply = await made.perform(hosts=[host(web)])
    assert json.loads(reply.variables["__a__"]) == ["[secret]"] * 3
    for _ in range(2):
        with pytest.raises(HttpError) as caught:
            await made.perform(hosts=[host(web)])
        assert caught.value.__context__ is None
        told = "".join(traceback.format_exception_only(caught.value))
        assert "api_key=[secret]" in told
        assert "t0k/" not in told


async def test_a_kms_login_reads_only_an_allowed_variable(web, monkeypatch):
    monkeypatch.setenv("FIREWALL", "me:hunter2")
    pair = base64.b64encode(b"me:hunter2")
    web.answers = [(200, {}, pair + b" hunter2")]
    login = {"type": "http-basic", "kms": True, "kms_key_identifier": "FIREWALL"}
    made = built(http("GET /"), targets=[at(web.url)], login=login, out_args=["__a__"])
    with pytest.raises(BadValue, match="--allow-secret FIREWALL"):
        await made.perform(hosts=[host(web)])
    reply = await made.perform(hosts=[host(web)], secrets=["FIREWALL"])
    assert [it.headers["authorization"] for it in web.requests] == [f"Basic {pair.decode()}"]
    assert reply.variables["__a__"].replace("=", "") == "[secret] [secret]"


async def test_a_variable_can_be_an_allowed_secret(web, monkeypatch):
    monkeypatch.setenv("__key__", "hunter2")
    made = built(http(f"GET {web.url}", headers={"X-Api-Key": ["__key__:value"]}))
    with pytest.raises(BadValue, match="__key__, which is not set"):
        await made.perform(hosts=[host(web)])
    await made.perform(hosts=[host(web)], secrets=["__key__"])
    assert [it.headers["x-api-key"] for it in web.requests] == ["hunter2"]


async def test_openc2_is_posted_with_its_own_content_type(web):
    content = base64.b64encode(b'{"action": "deny", "target": "__ip__:value"}').decode()
    command = {"type": "openc2-http", "command": "POST /c2 HTTP/1.1", "content_b64": content}
    await built(command, targets=[at(web.url)]).perform({"__ip__": '"'}, hosts=[host(web)])
    [sent] = web.requests
    assert sent.headers["content-type"] == "application/openc2+json;version=1.0"
    assert json.loads(sent.body) == {"action": "deny", "target": '"'}
