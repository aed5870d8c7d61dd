import base64
import sys
import traceback

import pytest
from hypothesis import given
from hypothesis import strategies as st

from perdure import BadValue, CodecError, Encryption, UsageError

OLD, NEW = Encryption.generate_key(), Encryption.generate_key()
STORED = "YWVzMjU2Z2NtOmE6gIhSJUrcDjURRLfaer/ZGOFBGrVk01TPROLXJHF60LblBhcRDQ=="


@given(st.binary())
def test_what_is_encoded_decodes_and_never_looks_the_same_twice(data):
    codec = Encryption({"a": OLD})
    first, second = codec.encode(data), codec.encode(data)
    assert first[-16:] != second[-16:]
    assert codec.decode(first) == codec.decode(second) == data


def test_neither_the_payload_nor_the_key_is_in_what_is_stored():
    stored = Encryption({"a": OLD}).encode(b"a long secret")
    assert not any(it in stored for it in (b"a long secret", base64.b64decode(OLD)))


def test_a_payload_that_a_release_stored_still_opens():
    assert Encryption({"a": bytes(range(32))}).decode(base64.b64decode(STORED)) == b'"tea"'


def test_the_first_key_encrypts_and_any_decrypts():
    old, rotated = Encryption({"old": OLD}), Encryption({"new": NEW, "old": OLD})
    assert rotated.decode(old.encode(b"1")) == b"1"
    assert Encryption({"new": NEW}).decode(rotated.encode(b"2")) == b"2"
    with pytest.raises(CodecError, match="needs the key 'new'"):
        old.decode(rotated.encode(b"3"))


def test_another_key_or_another_codec_is_named():
    with pytest.raises(CodecError, match="The key 'a' does not open"):
        Encryption({"a": NEW}).decode(Encryption({"a": OLD}).encode(b"1"))
    with pytest.raises(CodecError, match="another codec"):
        Encryption({"a": NEW}).decode(b"x\x9c3\x04\x00")


def test_any_change_to_a_payload_is_noticed():
    codec = Encryption({"a": OLD, "c": OLD})  # the id is covered too
    stored = codec.encode(b"tea")
    for at in range(len(stored)):
        for changed in (stored[:at], stored[:at] + bytes([stored[at] ^ 2]) + stored[at + 1 :]):
            with pytest.raises(CodecError):
                codec.decode(changed)


def test_a_key_is_taken_in_each_usual_form():
    key = b"\xfb\xff" * 16
    standard, for_urls = base64.b64encode(key), base64.urlsafe_b64encode(key)
    stored = Encryption({"a": key}).encode(b"1")
    for form in (standard, for_urls, f"{standard.decode()}\n", for_urls.decode().rstrip("=")):
        assert Encryption({"a": form}).decode(stored) == b"1"


def refusal(declare):
    with pytest.raises(BadValue) as caught:
        declare()
    shown = "".join(traceback.format_exception(caught.value, limit=0))
    assert OLD[:20] not in shown
    return str(caught.value)


@pytest.mark.parametrize(
    ("keys", "field"),
    [
        (OLD, "keys must"),
        ([OLD], "keys must"),
        ({}, "keys must"),
        ({"a": OLD[:-4]}, "keys['a']"),
        ({"a": OLD + OLD}, "keys['a']"),
        ({"a": f"é{OLD[1:]}"}, "keys['a']"),
        ({"a": OLD[:32]}, "keys['a']"),
        ({"a": NEW, "b": None}, "keys['b']"),
        ({"a": b"short"}, "keys['a']"),
        ({OLD: "a"}, "Each id"),
        ({"a:b": OLD}, "Each id"),
        ({1: OLD}, "Each id"),
    ],
    ids=range(12),
)
def test_bad_keys_are_refused_by_name_and_never_shown(keys, field):
    assert field in refusal(lambda: Encryption(keys))


def test_keys_come_from_the_environment_in_order(monkeypatch):
    monkeypatch.setenv("PERDURE_KEYS", f"new:{NEW}, old:{OLD}\n")
    codec = Encryption.from_env()
    assert repr(codec) == "<Encryption with the keys new, old>"
    assert Encryption({"new": NEW}).decode(codec.encode(b"1")) == b"1"


@pytest.mark.parametrize(
    "value", ["", OLD, f"a:{OLD},", f"a:{OLD},a:{NEW}", f"a:{OLD[:-4]}", f"{OLD}:a"], ids=range(6)
)
def test_a_bad_variable_is_refused_by_name_and_never_shown(monkeypatch, value):
    monkeypatch.setenv("SHOP_KEYS", value)
    assert "SHOP_KEYS" in refusal(lambda: Encryption.from_env("SHOP_KEYS"))


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cryptography.exceptions", None)
    with pytest.raises(UsageError, match=r"perdure\[encryption\]"):
        Encryption({"a": OLD})
