"""Public keys, and the algorithms that sign playbooks. Only this module needs `cryptography`."""

import base64
import hashlib
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, padding, rsa, utils
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes

_HASHES = {"256": hashes.SHA256(), "384": hashes.SHA384(), "512": hashes.SHA512()}
_CURVES = {"ES256": "secp256r1", "ES384": "secp384r1", "ES512": "secp521r1"}
_PEM = re.compile(rb"-----BEGIN [A-Z ]+-----([^-]*)-----END")
_FEWEST_RSA_BITS = 2048

ALGORITHMS = (
    *(family + bits for family in ("RS", "PS", "ES") for bits in _HASHES),
    *("Ed25519", "Ed448", "EdDSA"),
)


@dataclass(frozen=True)
class Key:
    public: PublicKeyTypes
    der: bytes = field(compare=False)
    """As it was given: a key or a certificate."""

    @property
    def thumbprint(self) -> str:
        return base64.urlsafe_b64encode(hashlib.sha256(self.der).digest()).decode().rstrip("=")

    def verifies(self, algorithm: str, value: str, digest: bytes) -> bool:
        with suppress(ValueError):
            for arguments in _ways(self.public, algorithm, _base64(value), digest):
                with suppress(InvalidSignature):
                    self.public.verify(*arguments)  # type: ignore[union-attr]
                    return True
        return False


def load(data: bytes) -> list[Key]:
    """The keys and certificates in PEM or DER. Raises `ValueError`."""
    return [_key(der) for der in [_base64(it.decode()) for it in _PEM.findall(data)] or [data]]


def named_by(signature: dict[str, Any], trusted: list[Key]) -> Key | None:
    """The key that a signature holds, or the trusted one of which it has the thumbprint."""
    chain = signature.get("public_cert_chain")
    texts = [signature.get("public_key"), chain[0] if chain and isinstance(chain, list) else chain]
    try:
        keys = [
            load(text.encode() if "-----" in text else _base64(text))[0]
            for text in map(str, filter(None, texts))
        ]
    except ValueError:
        raise ValueError("has a key that cannot be read") from None
    if keys and keys[0] != keys[-1]:
        raise ValueError("has a certificate for another key than its `public_key`")
    thumbprint = str(signature.get("thumbprint")).rstrip("=")
    return next(iter(keys or [key for key in trusted if key.thumbprint == thumbprint]), None)


def _key(der: bytes) -> Key:
    try:
        with suppress(ValueError):
            return Key(serialization.load_der_public_key(der), der)
        return Key(x509.load_der_x509_certificate(der).public_key(), der)
    except (UnsupportedAlgorithm, x509.InvalidVersion) as error:
        raise ValueError from error


def _base64(text: str) -> bytes:
    """Of either alphabet, padded or not."""
    bare = "".join(text.split()).rstrip("=")
    return base64.b64decode(bare + "=" * (-len(bare) % 4), b"-_")


def _ways(
    key: PublicKeyTypes, algorithm: str, value: bytes, digest: bytes
) -> Iterator[tuple[Any, ...]]:
    """The arguments of `key.verify`, for each way in which signers "sign the hash".

    CACAO's worked example signs it as hexadecimal text. Others sign its bytes, or use them in place
    of the algorithm's own hash.
    """
    messages = (digest.hex().encode(), digest)
    for kind, name in ((ed25519.Ed25519PublicKey, "Ed25519"), (ed448.Ed448PublicKey, "Ed448")):
        if isinstance(key, kind) and algorithm in (name, "EdDSA"):
            yield from ((value, message) for message in messages)
    if (hash := _HASHES.get(algorithm[2:])) is None:
        return
    forms: list[tuple[bytes, Any]] = [(message, hash) for message in messages]
    if hash.digest_size == len(digest):
        forms.append((digest, utils.Prehashed(hash)))
    if isinstance(key, rsa.RSAPublicKey) and key.key_size >= _FEWEST_RSA_BITS:
        paddings = {
            "RS": padding.PKCS1v15(),
            "PS": padding.PSS(padding.MGF1(hash), padding.PSS.AUTO),
        }
        if pad := paddings.get(algorithm[:2]):
            yield from ((value, message, pad, hashing) for message, hashing in forms)
    elif isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name == _CURVES.get(algorithm):
        half = (key.key_size + 7) // 8
        if len(value) == 2 * half:  # JWA has the two numbers side by side, where OpenSSL has DER
            value = utils.encode_dss_signature(*map(int.from_bytes, (value[:half], value[half:])))
        yield from ((value, message, ec.ECDSA(hashing)) for message, hashing in forms)
