"""Encryption at rest, as a payload codec."""

import base64
import hmac
import os
import re
from collections.abc import Mapping
from typing import Self

from perdure.errors import BadValue, CodecError, UsageError

_FORMAT = b"aes256gcm"
_KEY_BYTES = 32
_SALT_BYTES = 16
_NONCE = bytes(12)
_KEY_ID = re.compile(r"[A-Za-z0-9_.-]{1,32}")
_HOW = "Make one with `perdure keygen`."


class Encryption:
    """AES-256-GCM. The first of `keys` encrypts, and any of them decrypts.

    `keys` maps an id of your choosing to 32 bytes, or to their base64. To rotate, put a new key
    first, and keep the old one for as long as journals that used it are kept.
    """

    def __init__(self, keys: Mapping[str, bytes | str]) -> None:
        try:
            from cryptography.exceptions import InvalidTag
            from cryptography.hazmat.primitives.ciphers.aead import AESGCM
        except ImportError:
            raise UsageError(
                "Encryption needs another package. Run: pip install 'perdure[encryption]'"
            ) from None
        if not isinstance(keys, Mapping) or not keys:
            raise BadValue(f"keys must be a dict with at least one id and its key. {_HOW}")
        self._keys = {_checked_id(name): _checked_key(name, key) for name, key in keys.items()}
        self._current = next(iter(self._keys))
        self._cipher, self._invalid = AESGCM, InvalidTag

    @classmethod
    def from_env(cls, variable: str = "PERDURE_KEYS") -> Self:
        """From an environment variable that holds `id:key`, or several with commas between."""
        pairs = [item.strip().partition(":") for item in os.environ.get(variable, "").split(",")]
        if not all(colon for _, colon, _ in pairs):
            raise BadValue(f"{variable} must hold id:key, or several with commas between. {_HOW}")
        if len({name for name, _, _ in pairs}) < len(pairs):
            raise BadValue(f"{variable} has two keys with one id. Give each its own.")
        try:
            return cls({name: key for name, _, key in pairs})
        except BadValue as error:
            raise BadValue(f"In {variable}: {error}") from None

    @staticmethod
    def generate_key() -> str:
        return base64.b64encode(os.urandom(_KEY_BYTES)).decode()

    def __repr__(self) -> str:
        return f"<Encryption with the keys {', '.join(map(bytes.decode, self._keys))}>"

    def encode(self, data: bytes, /) -> bytes:
        header = b"%s:%s:" % (_FORMAT, self._current)
        salt = os.urandom(_SALT_BYTES)
        cipher = self._cipher(_derive(self._keys[self._current], salt))
        return header + salt + cipher.encrypt(_NONCE, data, header)

    def decode(self, data: bytes, /) -> bytes:
        form, name, body = (*data.split(b":", 2), b"", b"")[:3]
        if form != _FORMAT or not _KEY_ID.fullmatch(shown := name.decode("latin-1")):
            raise CodecError("This payload was stored through another codec. Give that one.")
        if name not in self._keys:
            raise CodecError(f"This payload needs the key {shown!r}. Add it to the codec's keys.")
        cipher = self._cipher(_derive(self._keys[name], body[:_SALT_BYTES]))
        try:
            return cipher.decrypt(_NONCE, body[_SALT_BYTES:], b"%s:%s:" % (form, name))
        except self._invalid:
            raise CodecError(
                f"The key {shown!r} does not open this payload. Give the key that had that id "
                "when it was stored."
            ) from None


def _derive(key: bytes, salt: bytes) -> bytes:
    """A key for one payload. With random nonces, one key would be good for only 2**32 of them."""
    return hmac.digest(key, salt, "sha256")


def _checked_id(name: object) -> bytes:
    if not isinstance(name, str) or not _KEY_ID.fullmatch(name):
        # It is not quoted, in case it is a key in the wrong place.
        raise BadValue("Each id in keys must be 1 to 32 letters, digits, '.', '-' or '_'.")
    return name.encode()


def _checked_key(name: str, key: object) -> bytes:
    if isinstance(key, bytes) and len(key) != _KEY_BYTES:
        key = key.decode("latin-1")
    if isinstance(key, str):
        try:  # in either alphabet, padded or not
            key = base64.b64decode(key.strip().rstrip("=") + "=", altchars="-_", validate=True)
        except ValueError:
            key = None
    if not isinstance(key, bytes) or len(key) != _KEY_BYTES:
        raise BadValue(f"keys[{name!r}] must be {_KEY_BYTES} bytes, or their base64. {_HOW}")
    return key
