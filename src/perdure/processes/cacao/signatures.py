"""A playbook's signatures, by the JSON Signature Scheme (ITU-T X.590)."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from perdure.processes.cacao.source import Source, quoted

if TYPE_CHECKING:
    from perdure.processes.cacao.keys import Key

MOST_SIGNATURES = 32
_HASHES = {
    **{f"sha-{bits}": f"sha{bits}" for bits in (256, 384, 512)},
    **{f"sha3-{bits}": f"sha3_{bits}" for bits in (256, 384, 512)},
}


def check(playbook: Source, trusted_keys: Sequence[bytes]) -> None:
    signatures = list(_signatures(playbook))
    if not signatures and not trusted_keys:
        return
    try:
        import rfc8785  # noqa: F401

        from perdure.processes.cacao import keys
    except ImportError:
        playbook.note(
            "error" if trusted_keys else "warning",
            "Checking signatures needs other packages. Run: pip install 'perdure[signatures]'",
            "signatures",
        )
        return
    trusted = []
    for number, data in enumerate(trusted_keys, 1):
        try:
            trusted += keys.load(data)
        except ValueError:
            playbook.error(
                f"Trusted key {number} cannot be read. Give a public key or a certificate, as "
                "PEM or DER."
            )
    if len(signatures) > MOST_SIGNATURES:
        playbook.error(f"It has over {MOST_SIGNATURES} signatures. Remove some.", "signatures")
        return
    vouched = [_vouches(signature, signed, trusted) for signature, signed in signatures]
    if trusted_keys and not any(vouched):
        playbook.error(
            "The playbook has no valid signature by a trusted key. Have it signed with one, or "
            "trust its signer's key.",
            "signatures",
        )


def _signatures(playbook: Source) -> Iterator[tuple[Source, dict[str, Any]]]:
    """Each, with what it signs: the playbook, those that it countersigns, and itself."""
    for index, data in enumerate(playbook.get("signatures", list)):
        outline = playbook.outline.at("signatures", index)
        signature = replace(playbook, data=data if isinstance(data, dict) else {}, outline=outline)
        earlier: list[dict[str, Any]] = []
        while True:
            signed = {k: v for k, v in signature.data.items() if k not in ("value", "signature")}
            for countersigned in reversed(earlier):
                signed = {**countersigned, "signature": signed}
            yield signature, {**playbook.data, "signatures": [signed]}
            if not signature.data.get("signature"):
                break
            earlier.append(signature.data)
            signature = signature.part("signature")


def _vouches(signature: Source, signed: dict[str, Any], trusted: list["Key"]) -> bool:
    """Whether it is valid now and by a trusted key. If not, a problem says why."""
    import rfc8785

    from perdure.processes.cacao import keys

    signee = signature.label("signee")
    it = f"The signature of {quoted(signee)}" if signee else "A signature"
    algorithm, hash = signature.label("algorithm"), signature.label("hash_algorithm")
    if signature.get("revoked", bool):
        signature.warn(f"{it} is revoked, and proves nothing. Get a new one.", "revoked")
        return False
    if not (algorithm and hash and signature.label("value")):
        signature.error(f"{it} needs `algorithm`, `hash_algorithm` and `value`. Sign it again.")
        return False
    if algorithm not in keys.ALGORITHMS or hash not in _HASHES:
        signature.warn(
            f"{it} cannot be checked: it uses {quoted(algorithm)} with {quoted(hash)}. Sign with "
            f"one of {', '.join(keys.ALGORITHMS)}, and sha-256 or sha-512."
        )
        return False
    try:
        digest = hashlib.new(_HASHES[hash], rfc8785.dumps(signed)).digest()
    except rfc8785.CanonicalizationError:
        signature.error(f"{it} cannot cover a whole number past 2^53. Write it as text, and sign.")
        return False
    try:
        own = keys.named_by(signature.data, trusted)
    except ValueError as error:
        signature.error(f"{it} {error}. Get the playbook from its signer again.")
        return False
    value = signature.label("value")
    candidates = [own] if own else trusted
    key = next((key for key in candidates if key.verifies(algorithm, value, digest)), None)
    if key is None and own:
        signature.error(
            f"{it} does not verify: the playbook or the signature has changed since it was made. "
            "Get the playbook from its signer again, or sign this version.",
            "value",
        )
    elif key is None:
        signature.warn(
            f"{it} cannot be checked: its key is not in the file, and no trusted key verifies it. "
            "Trust its signer's key."
        )
    elif untimely := signature.untimely():
        signature.warn(f"{it} {untimely[1]}. Get a current one.", untimely[0])
    elif key not in trusted:
        signature.warn(
            f"{it} verifies, but only with the key in the file, which anyone could have made. "
            "Trust its signer's key to know who signed."
        )
    else:
        return True
    return False
