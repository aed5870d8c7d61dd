"""What request a command makes. Nothing here is sent."""

import json
from urllib.parse import parse_qs, unquote
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perdure import BadValue
from perdure.processes.commands.filling import Filler
from perdure.processes.commands.planning import plan
from perdure.processes.commands.requesting import prepare
from tests.processes.commands.support import at, built, http

API = at("https://a.test")
NASTY = "a\"b'c\\d/e?f&g=h#i%2F <j>]]> __y__:value é\n"


def request(command, target=API, login=None, **variables):
    made = built(command, targets=[target] if target else [], login=login)
    named = {f"__{name}__": value for name, value in variables.items()}
    return prepare(plan(made.action)[0], Filler(made.action, named, None, made.secrets))


@pytest.mark.parametrize(
    ("line", "target", "url"),
    [
        ("GET /get?a=b HTTP/1.1", at("https://a.test/"), "https://a.test/get?a=b"),
        ("GET get HTTP1.1", {"address": {"dname": ["a.test"]}}, "http://a.test/get"),
        ("get /x", {"address": {"dname": ["a.test"]}, "port": "443"}, "https://a.test/x"),
        ("GET /x", {"address": {"dname": ["a.test:9200"]}}, "https://a.test:9200/x"),
        ("GET /x", {"address": {"ipv6": ["::1"]}, "port": 81}, "http://[::1]:81/x"),
        ("GET /x", {"address": {"ipv4": ["__ip__:value"]}}, "http://192.0.2.1/x"),
        ("GET /x", at("https://a.test", port="80"), "https://a.test/x"),
        ("GET /x", at("https://a.test", port="444"), "https://a.test:444/x"),
        ("GET /x?b=2", at("https://a.test/v1/?a=1"), "https://a.test/v1/x?a=1&b=2"),
        ("GET /v1/x", at("https://a.test/v1"), "https://a.test/v1/x"),
        ("GET / HTTP/1.1", at("https://a.test/hook"), "https://a.test/hook"),
        ("GET /x", at("__base__:value"), "https://b.test/v2/x"),
        ("GET __base__:value/x", None, "https://b.test/v2/x"),
        ("GET __base__", API, "https://a.test/https%3A%2F%2Fb.test%2Fv2"),
        ("GET http://__ip__/by/__ip__", API, "http://192.0.2.1/by/192.0.2.1"),
        ("GET //b.test/x", API, "https://a.test//b.test/x"),
        ("GET @b.test/x", API, "https://a.test/@b.test/x"),
        ("GET /?device__site__name=a b", API, "https://a.test/?device__site__name=a%20b"),
        ("https://b.test/x#part", None, "https://b.test/x"),
    ],
)
def test_the_url_is_made_from_the_start_line_and_the_target(line, target, url):
    made = request(http(line), target, ip="192.0.2.1", base="https://b.test/v2")
    assert str(made) == f"GET {url}"


def test_a_value_stays_one_segment_and_one_parameter():
    url = request(http("GET /a/__x__:value/b?q=__x__&r=1"), x=NASTY, y="again").url
    path, _, query = url.raw_path.decode().partition("?")
    assert [unquote(it) for it in path.split("/")] == ["", "a", NASTY, "b"]
    assert parse_qs(query) == {"q": [NASTY], "r": ["1"]}


@pytest.mark.parametrize("value", ["", ".", "..", "../admin", "a\\..\\b"])
def test_a_value_cannot_name_another_resource(value):
    with pytest.raises(BadValue, match="another resource"):
        request(http("DELETE /users/__x__"), x=value)


@pytest.mark.parametrize("value", ["b.test/", "b.test#", "b.test?", "me@b.test", "b.test\\", "a b"])
def test_a_value_in_a_host_is_only_a_host(value):
    with pytest.raises(BadValue, match="stands for a host"):
        request(http("GET https://__x__.a.test/"), x=value)


@pytest.mark.parametrize("url", ["file:///a", "hxxp://a.test/", "http://a.test:0/", "http:///a"])
def test_only_http_is_spoken(url):
    with pytest.raises(BadValue, match="not an http"):
        request(http(f"GET {url}"))


def test_a_value_cannot_add_a_header_or_a_cookie():
    with pytest.raises(BadValue, match="__x__ has a line break"):
        request(http("GET /", headers={"X-Note": ["__x__"]}), x="a\r\nX-Admin: 1")
    headers = {"Cookie": ["user=__x__:value"], "Content-Length": ["9"], "Accept": ["a", "b"]}
    made = request(http("GET /", headers=headers), x="a; admin=1")
    assert made.headers == {"cookie": "user=a%3B admin=1", "accept": "a, b"}


@settings(max_examples=50, deadline=None)
@given(st.text(st.sampled_from(NASTY + "{}[],:\0\t")).filter(lambda it: not it[-1:].isdigit()))
def test_a_value_stays_one_string_in_json(value):
    content = '{"in": "\\"<__x__:value>\\\\", "out": __x__, "__x__ ": [__list__, __n__]}'
    made = request(http("POST /", content=content), x=value, list=[{"a": None}], n="12")
    assert json.loads(made.body) == {
        "in": f'"<{value}>\\',
        "out": value,
        f"{value} ": [[{"a": None}], 12],
    }
    assert made.headers["content-type"] == "application/json"


def test_a_value_stays_one_field_in_a_form_even_inside_json():
    made = request(http("POST /", content='a=__x__&payload={"text": "__x__"}'), x=NASTY)
    form = parse_qs(made.body.decode())
    assert (form["a"], json.loads(form["payload"][0])) == ([NASTY], {"text": NASTY})


def test_a_value_stays_text_in_xml():
    content = "<a b='__x__'><c>__x__</c><d><![CDATA[<__x__]]></d></a>"
    root = ElementTree.fromstring(request(http("POST /", content=content), x=NASTY.strip()).body)
    assert [root.get("b"), root[0].text, root[1].text[1:]] == [NASTY.strip()] * 3


def test_plain_text_and_whole_documents_are_sent_as_they_are():
    assert request(http("POST /", content="[alert] __x__"), x=NASTY).body.decode()[8:] == NASTY
    whole = http("POST /", content="__x__:value", headers={"Content-Type": "application/json"})
    assert request(whole, x='{"a": 1}').body == request(whole, x={"a": 1}).body == b'{"a": 1}'
    assert request(http("POST /", content_b64="/wD+")).body == b"\xff\0\xfe"


def test_a_value_cannot_end_its_part_of_a_multipart_body():
    headers = {"Content-Type": ["multipart/form-data; boundary=b"]}
    with pytest.raises(BadValue, match="multipart"):
        request(http("POST /", content="--b\r\n\r\n__x__\r\n--b--", headers=headers), x="\r\n--b")


@pytest.mark.parametrize("text", ["__gone__", "__gone__:value"])
def test_an_unset_variable_is_named(text):
    with pytest.raises(BadValue, match="variable __gone__, which is not set"):
        request(http(f"GET /{text}"))


@pytest.mark.parametrize(
    ("login", "sent"),
    [
        ({"type": "http-basic", "user_id": "me", "password": "a__b__"}, "Basic bWU6YV9fYl9f"),
        ({"type": "user-auth", "username": "me", "password": "__x__:value"}, "Basic bWU6cHc="),
        ({"type": "oauth2", "token": "abcd"}, "Bearer abcd"),
        ({"type": "oauth2", "token": "Bearer abcd"}, "Bearer abcd"),
        ({"type": "oauth2", "oauth_header": 'OAuth a="b"'}, 'OAuth a="b"'),
    ],
)
def test_a_login_becomes_the_authorization_header(login, sent):
    assert request(http("GET /"), login=login, x="pw").headers["authorization"] == sent


def test_a_user_in_a_url_becomes_the_authorization_header():
    for made in (
        request(http("GET https://me:p%40w@a.test/")),
        request(http("GET /"), at("https://me:p%40w@a.test")),
    ):
        assert (str(made.url), made.headers) == (
            "https://a.test/",
            {"authorization": "Basic bWU6cEB3"},
        )


@pytest.mark.parametrize(
    ("url", "gets"),
    [("https://a.test/x", True), ("http://a.test/x", False), ("https://b.test/x", False)],
)
def test_a_login_goes_only_to_its_own_target(url, gets):
    made = request(http(f"GET {url}"), login={"type": "oauth2", "token": "abcd"})
    assert ("authorization" in made.headers) is gets
