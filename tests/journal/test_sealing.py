import typing
import zlib
from types import SimpleNamespace

import msgspec
import pytest
from msgspec import Raw

from perdure import CodecError, UsageError
from perdure.journal import events, failures
from perdure.journal.events import Outcome
from perdure.journal.sealing import PLAIN, Sealer, _payload_fields, is_sealed

SECRET = Raw(b'{"card":"secret"}')
FAILURE = failures.capture(ValueError("secret"))
ZIP = Sealer(SimpleNamespace(encode=zlib.compress, decode=zlib.decompress))


@pytest.mark.parametrize(
    "event",
    [
        events.ExecutionStarted("flow@1", SECRET, None, "key"),
        events.ExecutionFailed(FAILURE),
        events.InvokeCompleted(0, Outcome(ok=SECRET), 1),
        events.InvokeCompleted(0, Outcome(error=FAILURE), 1),
        events.InvokeRetrying(0, 1, FAILURE, 0),
    ],
)
def test_a_sealed_event_hides_its_payload_and_opens_to_what_it_was(event):
    stored = msgspec.json.encode(ZIP.seal(event))
    assert b"secret" not in stored
    assert b"ValueError" not in stored
    assert ZIP.open(msgspec.json.decode(stored, type=type(event))) == event
    assert ZIP.open(event) == PLAIN.seal(event) == event
    with pytest.raises(CodecError, match="codec="):
        PLAIN.open(ZIP.seal(event))


def test_no_event_has_a_payload_in_a_shape_that_sealing_would_miss():
    for cls in typing.get_args(events.ExecutionEvent):
        carrying = [
            field.name
            for field in msgspec.structs.fields(cls)
            if any(word in str(field.type) for word in ("Raw", "Failure", "Outcome", "typing.Any"))
        ]
        assert carrying == _payload_fields(cls)


def test_a_sealed_value_is_known_as_stored_and_as_exported():
    sealed = ZIP.seal_value(SECRET)
    assert is_sealed(sealed)
    assert is_sealed(msgspec.json.decode(sealed))
    assert not any(map(is_sealed, [SECRET, FAILURE, "$perdure", {"$perdure": "", "b": 1}]))


@pytest.mark.parametrize("codec", ["utf-8", b"key", zlib, SimpleNamespace(encode=1, decode=2), str])
def test_what_is_no_codec_is_refused(codec):
    with pytest.raises(UsageError, match="codec must be"):
        Sealer(codec)


def test_a_codec_s_error_is_named_without_the_payload_that_it_may_quote():
    def fail(data):
        raise LookupError(data)

    with pytest.raises(CodecError, match="encode raised LookupError") as caught:
        Sealer(SimpleNamespace(encode=fail, decode=fail)).seal_value(SECRET)
    assert "secret" not in str(caught.value)
    assert isinstance(caught.value.__cause__, LookupError)


@pytest.mark.parametrize("result", ["text", None, b"", b"\x00garbage", b'"\xff"', b"1 2"])
def test_a_decode_that_gives_no_json_is_the_codec_s_error(result):
    sealer = Sealer(SimpleNamespace(encode=bytes, decode=lambda _: result))
    with pytest.raises(CodecError, match="decode"):
        sealer.open_value(sealer.seal_value(SECRET))
