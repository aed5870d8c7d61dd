"""Payload codecs. Users' values and errors are encoded before they are hashed and stored.

A sealed value is the JSON object `{"$perdure": "<base64>"}`. All else in an entry stays readable,
so a journal can be verified, listed and terminated without the codec.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import msgspec
from msgspec import Raw, Struct

from perdure.errors import CodecError, UsageError
from perdure.journal.events import Outcome
from perdure.journal.failures import Failure
from perdure.journal.values import SEALED

S = TypeVar("S", bound=Struct)

_SEALED_FAILURE = "$perdure"
_encode = msgspec.json.Encoder().encode


class PayloadCodec(Protocol):
    """Turns a value's JSON into what is stored, and back. Both must be quick and thread-safe."""

    def encode(self, data: bytes, /) -> bytes: ...

    def decode(self, data: bytes, /) -> bytes: ...


class _Sealed(Struct):
    data: bytes = msgspec.field(name="$perdure")


def is_sealed(value: object) -> bool:
    """Of a stored value, or of one that was read back from an exported journal."""
    if isinstance(value, Raw):
        return memoryview(value)[: len(SEALED)] == SEALED
    if isinstance(value, Failure):
        return value.type == _SEALED_FAILURE
    return isinstance(value, dict) and [*value] == ["$perdure"]


class Sealer:
    """Without a codec it seals nothing. What was stored unsealed can always be opened."""

    def __init__(self, codec: PayloadCodec | None = None) -> None:
        methods = (getattr(codec, name, None) for name in ("encode", "decode"))
        if codec is not None and (isinstance(codec, type) or not all(map(callable, methods))):
            raise UsageError(
                "codec must be an object with the methods encode and decode, such as "
                f"perdure.Encryption(...), not a {type(codec).__name__}."
            )
        self.codec = codec

    def seal(self, holder: S) -> S:
        """A copy of an event or a message, with its payloads sealed."""
        return holder if self.codec is None else _mapped(holder, self._seal_part)

    def open(self, holder: S) -> S:
        return _mapped(holder, self._open_part)

    def seal_value(self, raw: Raw) -> Raw:
        if self.codec is None:
            return raw
        return Raw(_encode(_Sealed(_call(self.codec.encode, bytes(raw), "encode"))))

    def open_value(self, raw: Raw) -> Raw:
        if not is_sealed(raw):
            return raw
        if self.codec is None:
            raise CodecError(
                "This payload was stored through a codec, and there is none here to read it. "
                "Give the same one, as Runtime(codec=...) or with --codec."
            )
        try:
            data = _call(self.codec.decode, msgspec.json.decode(raw, type=_Sealed).data, "decode")
            data.decode()  # the next line does not look inside strings
            return msgspec.json.decode(data, type=Raw)
        except (ValueError, RecursionError):
            # Let through, it would reach the workflow as a bad value, and be its failure.
            raise CodecError(
                "The codec's decode did not give back JSON. Give the codec and the key that "
                "stored this payload."
            ) from None

    def _seal_part(self, part: Raw | Failure) -> Raw | Failure:
        if isinstance(part, Raw):
            return self.seal_value(part)
        return Failure(_SEALED_FAILURE, "", args=self.seal_value(Raw(_encode(part))))

    def _open_part(self, part: Raw | Failure) -> Raw | Failure:
        if isinstance(part, Raw):
            return self.open_value(part)
        if is_sealed(part):
            return msgspec.json.decode(self.open_value(part.args), type=Failure)
        return part


PLAIN = Sealer()


def _call(method: Callable[[bytes], bytes], data: bytes, verb: str) -> bytes:
    try:
        result = method(data)
    except CodecError:
        raise
    except Exception as error:
        # This becomes a hold's reason, which is stored as it is, and the error may quote `data`.
        raise CodecError(f"The codec's {verb} raised {type(error).__name__}.") from error
    if not isinstance(result, bytes):
        raise CodecError(f"The codec's {verb} must return bytes, not {type(result).__name__}.")
    return result


def _mapped(holder: S, change: Callable[[Raw | Failure], Raw | Failure]) -> S:
    changes: dict[str, Any] = {}
    for name in _payload_fields(type(holder)):
        if part := getattr(holder, name):
            changes[name] = _mapped(part, change) if isinstance(part, Outcome) else change(part)
    return msgspec.structs.replace(holder, **changes) if changes else holder


@functools.cache
def _payload_fields(cls: type[Struct]) -> list[str]:
    payloads = (Raw, Failure, Failure | None, Outcome)
    return [field.name for field in msgspec.structs.fields(cls) if field.type in payloads]
