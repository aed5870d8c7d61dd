"""Signatures are made here as the standard's steps say, with none of the reader's code."""

import base64
import datetime as dt
import functools
import hashlib
import json
import sys

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, padding, rsa, utils
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from tests.processes.cacao.books import action, errors, line_of, playbook, reading

BOOK = playbook("a", a=action())
CURVES = {"ES256": ec.SECP256R1(), "ES384": ec.SECP384R1(), "ES512": ec.SECP521R1()}


def key(algorithm="Ed25519", owner="signer"):
    return generated("RSA" if algorithm[0] in "RP" else algorithm, owner)


@functools.cache
def generated(family, owner):
    if family in CURVES:
        return ec.generate_private_key(CURVES[family])
    if family == "Ed25519":
        return ed25519.Ed25519PrivateKey.generate()
    if family == "Ed448":
        return ed448.Ed448PrivateKey.generate()
    return rsa.generate_private_key(65537, 2048)


def public(private, encoding=Encoding.PEM):
    return private.public_key().public_bytes(encoding, PublicFormat.SubjectPublicKeyInfo)


def certificate(private):
    name, day = x509.Name.from_rfc4514_string("CN=Signer"), dt.datetime(2025, 1, 1)
    builder = x509.CertificateBuilder(name, name, private.public_key(), 1, day, day)
    return builder.sign(private, None)


def b64(data, encode=base64.urlsafe_b64encode):
    return encode(data).decode().rstrip("=")


def signed_bytes(private, algorithm, message):
    if algorithm.startswith("Ed"):
        return private.sign(message)
    hash = getattr(hashes, f"SHA{algorithm[2:]}")()
    if algorithm in CURVES:
        numbers = utils.decode_dss_signature(private.sign(message, ec.ECDSA(hash)))
        return b"".join(it.to_bytes((private.key_size + 7) // 8) for it in numbers)
    pss = padding.PSS(padding.MGF1(hash), hash.digest_size)
    return private.sign(message, pss if algorithm[0] == "P" else padding.PKCS1v15(), hash)


def signature(algorithm="Ed25519", private=None, over=None, form="hex", **fields):
    private = private or key(algorithm)
    own = {
        "type": "jss",
        "signee": "Acme",
        "hash_algorithm": "sha-256",
        "algorithm": algorithm,
        "public_key": b64(public(private, Encoding.DER), base64.b64encode),
    }
    own = {name: it for name, it in (own | fields).items() if it is not None}
    whole = BOOK | {"signatures": [over | {"signature": own} if over else own]}
    canonical = json.dumps(whole, sort_keys=True, separators=(",", ":")).encode()
    digest = hashlib.new(own["hash_algorithm"].replace("-", ""), canonical)
    message = {"hex": digest.hexdigest().encode(), "bytes": digest.digest(), "once": canonical}
    own["value"] = b64(signed_bytes(private, algorithm, message[form]))
    return over | {"signature": own} if over else own


def verdicts(*signatures, trusting=(), book=BOOK):
    found = reading(book | {"signatures": list(signatures)}, trusted_keys=trusting)
    return "\n".join(sorted(f"{it.severity}: {it.message}" for it in found.problems))


@pytest.mark.parametrize(
    "algorithm", [*CURVES, "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "Ed25519", "Ed448"]
)
def test_a_signature_holds_until_the_playbook_is_changed(algorithm):
    made, trusting = signature(algorithm), [public(key(algorithm))]
    assert verdicts(made, trusting=trusting) == ""
    changed = playbook("a", a=action(delay=1))
    assert "error: The signature of `Acme` does not verify" in verdicts(made, book=changed)


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        ("Ed25519", {"form": "bytes"}),
        ("ES256", {"form": "once"}),
        ("RS256", {"form": "once"}),
        ("RS256", {"hash_algorithm": "sha-512"}),
    ],
)
def test_each_way_of_signing_the_hash_is_known(algorithm, options):
    assert verdicts(signature(algorithm, **options), trusting=[public(key(algorithm))]) == ""


def test_the_order_of_keys_does_not_matter():
    shuffled = dict(reversed(BOOK.items()))
    assert verdicts(signature(), trusting=[public(key(), Encoding.DER)], book=shuffled) == ""


def test_a_signature_covers_its_own_properties_and_is_blamed_on_its_line():
    book = BOOK | {"signatures": [signature() | {"signee": "Other"}]}
    (error,) = errors(reading(book))
    assert error.line == line_of(book, '"value"')


def test_a_key_that_nobody_vouches_for_proves_only_integrity():
    assert verdicts(signature()).startswith("warning: The signature of `Acme` verifies, but only")


def test_trusted_keys_refuse_what_is_unsigned_or_signed_by_another():
    trusting = [public(key(owner="boss"))]
    for signatures in ([], [signature()]):
        assert "error: The playbook has no valid signature" in verdicts(
            *signatures, trusting=trusting
        )


def test_naming_a_trusted_key_is_not_signing_with_it():
    named = b64(public(key(), Encoding.DER), base64.b64encode)
    forged = signature(private=key(owner="forger"), public_key=named)
    assert "no valid signature" in verdicts(forged, trusting=[public(key())])


def test_each_of_several_signatures_stands_alone():
    both = signature(), signature("ES256")
    assert verdicts(*both, trusting=[public(key()) + public(key("ES256"))]) == ""


def test_a_countersignature_covers_the_signature_under_it():
    boss = key(owner="boss")
    chain = signature(private=boss, over=signature(), signee="Boss")
    assert "error" not in verdicts(chain, trusting=[public(boss)])
    swapped = signature("ES256") | {"signature": chain["signature"]}
    assert "error: The signature of `Boss` does not verify" in verdicts(swapped)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"revoked": True}, "is revoked"),
        ({"valid_until": "2001-01-01T00:00:00.000Z"}, "expired"),
        ({"valid_from": "2999-01-01T00:00:00.000Z"}, "not valid until"),
        ({"hash_algorithm": "sha-1"}, "cannot be checked"),
    ],
)
def test_a_signature_that_is_not_in_force_earns_no_trust(fields, words):
    made = signature(**fields)
    assert words in verdicts(made)
    assert "error" not in verdicts(made)
    assert "no valid signature" in verdicts(made, trusting=[public(key())])


@pytest.mark.parametrize("algorithm", ["none", "HS256", "LMS_SHA256_M32_H5", "RS256", "Ed448"])
def test_an_algorithm_that_is_not_the_keys_earns_no_trust(algorithm):
    made = signature() | {"algorithm": algorithm}
    assert "no valid signature" in verdicts(made, trusting=[public(key())])


def test_a_certificate_can_carry_the_key_on_either_side():
    made = certificate(key())
    chain = [base64.b64encode(made.public_bytes(Encoding.DER)).decode()]
    carried = signature(public_key=None, public_cert_chain=chain)
    assert verdicts(carried, trusting=[public(key())]) == ""
    assert verdicts(signature(), trusting=[made.public_bytes(Encoding.PEM)]) == ""
    assert "for another key" in verdicts(signature("ES256", public_cert_chain=chain))


def test_a_key_that_is_only_named_must_be_among_the_trusted():
    made = certificate(key())
    thumbprint = b64(made.fingerprint(hashes.SHA256()))
    for name in ({"thumbprint": thumbprint}, {"cert_url": "https://127.0.0.1/signer.pem"}):
        named = signature(public_key=None, **name)
        assert verdicts(named, trusting=[made.public_bytes(Encoding.DER)]) == ""
        assert verdicts(named).startswith("warning: The signature of `Acme` cannot be checked")


@pytest.mark.parametrize("damage", [{"value": None}, {"value": "é"}, {"public_key": "some key"}])
def test_a_damaged_signature_is_an_error(damage):
    assert verdicts(signature() | damage).startswith("error")


def test_an_unreadable_trusted_key_is_an_error():
    assert "error: Trusted key 2 cannot" in verdicts(signature(), trusting=[public(key()), b"oops"])


def test_without_the_extra_the_problem_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "rfc8785", None)
    need = "Checking signatures needs other packages. Run: pip install 'perdure[signatures]'"
    assert verdicts() == ""
    assert verdicts(signature()) == f"warning: {need}"
    assert verdicts(signature(), trusting=[public(key())]) == f"error: {need}"
