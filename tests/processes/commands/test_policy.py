import pytest

from perdure import BadValue
from perdure.processes.commands.policy import Policy


@pytest.mark.parametrize(
    ("rule", "scheme", "host", "port", "reached"),
    [
        ("a.test", "https", "a.test", None, True),
        ("A.Test.", "http", "a.test", 8080, True),
        ("a.test", "http", "a.test.", None, True),
        ("a.test", "http", "b.a.test", None, False),
        ("a.test", "http", "a.test.b.test", None, False),
        ("a.test", "ftp", "a.test", 21, False),
        ("a.test:443", "https", "a.test", None, True),
        ("a.test:443", "http", "a.test", None, False),
        ("https://a.test", "https", "a.test", 8443, True),
        ("https://a.test", "http", "a.test", 443, False),
        ("*.a.test", "http", "c.b.a.test", None, True),
        ("*.a.test", "http", "a.test", None, False),
        ("*.a.test", "http", "ba.test", None, False),
        ("::1", "http", "0:0:0:0:0:0:0:1", None, True),
        ("[::1]:81", "http", "::1", 82, False),
        ("127.0.0.1", "http", "localhost", None, False),
        ("127.0.0.1", "http", "2130706433", None, False),
    ],
)
def test_a_rule_allows_just_what_it_names(rule, scheme, host, port, reached):
    assert Policy([rule]).reaches(scheme, host, port) is reached


@pytest.mark.parametrize(
    "rule",
    ["", "*", "a*.test", "*.0.0.1", "a.test/v1", "a.test:0", "a.test:70000", "é.test", "[1:2]"],
)
def test_a_bad_host_is_refused_with_examples(rule):
    with pytest.raises(BadValue, match="Write it like"):
        Policy([rule])


def test_other_bad_options_are_refused_without_quoting_a_secret():
    with pytest.raises(BadValue, match="allow_hosts takes a list"):
        Policy("a.test")
    with pytest.raises(BadValue, match="bash, sh, powershell, ssh"):
        Policy(commands=["http-api"])
    for options in ({"secrets": ["TOKEN=hunter2"]}, {"hosts": ["http://me:hunter2@a.test/x"]}):
        with pytest.raises(BadValue) as caught:
            Policy(**options)
        assert "hunter2" not in str(caught.value)


def test_a_secret_comes_from_its_variable_or_its_file_and_only_if_allowed(monkeypatch, tmp_path):
    monkeypatch.setenv("ONE", "first")
    monkeypatch.setenv("OTHER", "not for playbooks")
    monkeypatch.setenv("TWO_FILE", str(tmp_path / "two"))
    policy = Policy(secrets=["ONE", "TWO", "THREE"])
    assert policy.secret("ONE") == "first"
    with pytest.raises(BadValue, match=r"TWO_FILE names .* cannot be read"):
        policy.secret("TWO")
    (tmp_path / "two").write_text("second\n")
    assert policy.secret("TWO") == "second"
    with pytest.raises(BadValue, match="THREE is not set"):
        policy.secret("THREE")
    with pytest.raises(BadValue, match="--allow-secret OTHER"):
        policy.secret("OTHER")
