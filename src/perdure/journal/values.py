"""Users' values as JSON, typed by their annotations. Nothing here ever unpickles."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import PurePath
from typing import Any, Generic, TypeVar

import msgspec
from msgspec import Raw

from perdure.errors import BadValue

LARGEST_PAYLOAD = 32 * 1024 * 1024
DEEPEST_PAYLOAD = 200
SEALED = b'{"$perdure":'
"""How a value begins once a codec has encoded it."""

T = TypeVar("T")

_NULL = Raw(b"null")
# For subclasses, such as NumPy's float64. `str(value)` would ask the subclass for its own text.
_SCALARS: dict[type, Callable[[Any], object]] = {str: str.__str__, int: int, float: float}
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_AS_BRACKETS = bytes.maketrans(b"{}", b"[]")


def _is_pydantic(cls: type) -> bool:
    return hasattr(cls, "model_validate_json")


def _encode_other(value: Any) -> object:
    if _is_pydantic(type(value)):
        text = value.model_dump_json(by_alias=True, round_trip=True)
        if "null" in text or "**********" in text:
            _refuse_lossy(value)
        return msgspec.json.decode(text)
    if isinstance(value, PurePath):
        return str(value)
    for scalar, convert in _SCALARS.items():
        if isinstance(value, scalar):
            return convert(value)
    raise TypeError(f"it holds a {type(value).__qualname__}, which has no JSON form")


def _decode_other(cls: Any, plain: Any) -> object:
    if _is_pydantic(cls):
        return cls.model_validate_json(_encoder.encode(plain))
    if cls is object:
        return plain
    for scalar in _SCALARS:
        if isinstance(cls, type) and issubclass(cls, PurePath | scalar):
            build: Callable[[Any], object] = cls
            return build(msgspec.convert(plain, scalar))
    raise TypeError(f"{getattr(cls, '__qualname__', cls)} cannot be built from JSON")


_encoder = msgspec.json.Encoder(enc_hook=_encode_other)
_decode_plain = msgspec.json.Decoder().decode


def encode(value: object, what: str) -> Raw:
    """The value as JSON. `what` names it in an error, as in "The result of step 'charge'"."""
    if value is None:
        return _NULL
    try:
        data = _encoder.encode(value)
        if data.find(b"null") >= 0:  # `in` first tries it as a number, which is slow
            _refuse_lossy(value)
        if len(data) <= LARGEST_PAYLOAD:
            # A user's own Raw may be malformed, span lines, or be spelled as no export spells it.
            data = _encoder.encode(_decode_plain(data))
    except RecursionError:
        raise _too_deep(what) from None
    except Exception as error:  # a user's property or serializer may raise anything
        raise BadValue(
            f"{what} cannot be stored: {error}. Use JSON types, dataclasses, msgspec or "
            "pydantic models, datetime, Decimal, UUID, bytes, paths or enums."
        ) from None
    if data.startswith(SEALED):
        raise BadValue(f"{what} begins with the key '$perdure', which is reserved. Rename it.")
    if len(data) > 2 * DEEPEST_PAYLOAD:
        if len(data) > LARGEST_PAYLOAD:
            raise BadValue(
                f"{what} is {len(data):,} bytes as JSON, past the limit of {LARGEST_PAYLOAD:,} "
                "(32 MiB). Keep it in a file or an object store, and pass its name."
            )
        if _nests_too_deep(data):
            raise _too_deep(what)
    return Raw(data)


class Codec(Generic[T]):
    """Decodes values of one annotation."""

    def __init__(self, annotation: Any, what: str) -> None:
        self.what = what
        try:
            self._decode = msgspec.json.Decoder(annotation, dec_hook=_decode_other).decode
        except (TypeError, NameError) as error:
            raise BadValue(
                f"{what} has an annotation that JSON cannot be read back into: {error}. "
                "For a choice between classes, use msgspec Structs with tag=True."
            ) from None

    def decode(self, raw: Raw) -> T:
        try:
            value: T = self._decode(raw)
        except Exception as error:  # a user's validator may raise anything
            raise BadValue(f"{self.what} does not fit its annotation: {error}.") from None
        return value


@functools.lru_cache(maxsize=256)
def codec_for(annotation: Any, what: str) -> Codec[Any]:
    return Codec(annotation, what)


def plain(raw: Raw | bytes) -> Any:
    """The value as dicts, lists and scalars."""
    return _decode_plain(raw)


def equivalent(first: object, second: object) -> bool:
    """Whether two values are stored alike, apart from the order of keys and of sets."""
    if plain(_encoder.encode(first)) == plain(_encoder.encode(second)):
        return True
    return _with_sorted_sets(first) == _with_sorted_sets(second)


def _with_sorted_sets(value: object) -> object:
    if isinstance(value, set | frozenset):
        return sorted(map(_with_sorted_sets, value), key=repr)
    if isinstance(value, Mapping):
        return {key: _with_sorted_sets(item) for key, item in value.items()}
    inside = [_with_sorted_sets(part) for part in _inside(value)]
    return (type(value), inside) if inside else repr(value)


def _inside(value: Any) -> Iterable[object]:
    """What is stored one level below the value."""
    if isinstance(value, list | tuple | set | frozenset):
        return value
    if isinstance(value, Mapping):
        return value.values()
    if isinstance(value, msgspec.Struct):
        return msgspec.structs.astuple(value)
    if isinstance(value, enum.Enum):
        return (value.value,)
    if dataclasses.is_dataclass(value):
        return (getattr(value, field.name, None) for field in dataclasses.fields(value))
    if _is_pydantic(type(value)):
        fields = type(value).model_fields
        return (part for name, part in value if not getattr(fields.get(name), "exclude", False))
    return ()


def _parts(value: object) -> Iterator[object]:
    """The value and everything inside it, apart from the scalars that are stored as they are."""
    stack = [value]
    seen = set()  # a model's own serializer can hide a cycle from the encoder
    while stack:
        part = stack.pop()
        if part is not None and type(part) not in (str, int, bool) and id(part) not in seen:
            seen.add(id(part))
            yield part
            stack.extend(_inside(part))


def _refuse_lossy(value: object) -> None:
    """Refuse what the encoders would replace in silence, with null or with asterisks."""
    for part in _parts(value):
        if isinstance(part, float) and not math.isfinite(part):
            raise ValueError(f"JSON has no number {part}")
        if hasattr(part, "get_secret_value"):
            raise ValueError("it holds a secret, which belongs in a step and not in a journal")


def _nests_too_deep(data: bytes) -> bool:
    if data.count(b"[") + data.count(b"{") <= DEEPEST_PAYLOAD:
        return False
    unescaped = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    structure = unescaped.translate(_AS_BRACKETS, _NOT_STRUCTURE)
    brackets = b"".join(structure.split(b'"')[::2])
    for _ in range(DEEPEST_PAYLOAD):  # each round takes off the innermost level
        brackets = brackets.replace(b"[]", b"")
    return bool(brackets)


def _too_deep(what: str) -> BadValue:
    return BadValue(
        f"{what} contains itself or is nested more than {DEEPEST_PAYLOAD} levels deep. Flatten it."
    )
