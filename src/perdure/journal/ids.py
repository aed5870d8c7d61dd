"""Keys, which people choose, and ids, which follow from them.

An execution's id is a root hash, or for a child the id of the promise that started it. Its nth
operation is the promise `<execution id>.<n>`. Inside a journal a promise is just that position n.
"""

import re
from hashlib import sha256

import msgspec

from perdure.errors import BadValue

LONGEST_NAME = 512
DEEPEST_CHILD = 200

_RESERVED_KEY = re.compile(r"^~|~[0-9.:]+\Z")
_RESERVED_SIGNAL = re.compile(r"^~|~[0-9]+\Z")  # with such a name, one could pass for an approval
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def root_id(component_digest: str, key: str, generation: int = 0) -> str:
    return sha256(msgspec.json.encode((component_digest, key, generation))).hexdigest()


def name_in(digest: str) -> str:
    """A digest without its version."""
    return digest.rpartition("@")[0]


def promise_id(execution_id: str, position: int) -> str:
    return f"{execution_id}.{position}"


def position_of(promise: str, execution_id: str) -> int | None:
    """The promise's position, or None if it is not one of this execution's own."""
    owner, _, position = promise.rpartition(".")
    if owner == execution_id and re.fullmatch(r"0|[1-9][0-9]{0,17}", position):
        return int(position)
    return None


def entry_id(stream_id: str, sequence: int) -> str:
    return f"{stream_id}#{sequence}"


def child_key(parent_key: str, position: int, generation: int = 0) -> str:
    return f"{parent_key}~{generation}.{position}" if generation else f"{parent_key}~{position}"


def job_key(parent_key: str, position: int, generation: int, attempt: int) -> str:
    return of_attempt(child_key(parent_key, position, generation), attempt)


def of_attempt(name: str, attempt: int) -> str:
    """A job's key and id are those that a child would have, and the number of its attempt."""
    return f"{name}:{attempt}"


def split_attempt(name: str) -> tuple[str, int]:
    stem, _, attempt = name.rpartition(":")
    return stem, int(attempt)


def is_printable(text: str) -> bool:
    return _UNPRINTABLE.search(text) is None


def check_name(name: str, what: str) -> str:
    """Refuse an identifier that some store or terminal could not hold as it is."""
    if not isinstance(name, str):
        raise BadValue(f"{what} must be a string, not {type(name).__name__}.")
    if not 0 < len(name) <= LONGEST_NAME:
        raise BadValue(f"{what} must have 1 to {LONGEST_NAME} characters, not {len(name):,}.")
    if not is_printable(name):
        raise BadValue(f"{what} must be text without control characters, unlike {name!r}.")
    return name


def check_key(key: str) -> str:
    if _RESERVED_KEY.search(check_name(key, "A key")):
        raise BadValue(
            f"The key {key!r} has a form that perdure keeps for children and system streams. "
            "Choose one that neither starts with '~' nor ends with '~' and a number."
        )
    return key


def check_signal(name: str) -> str:
    if _RESERVED_SIGNAL.search(check_name(name, "A signal's name")):
        raise BadValue(
            f"The signal {name!r} has a name that perdure keeps for its own mail. Choose one that "
            "neither starts with '~' nor ends with '~' and a number."
        )
    return name


def check_topic(topic: str) -> str:
    if check_name(topic, "A topic").startswith("~"):
        raise BadValue(f"The topic {topic!r} starts with '~', which perdure keeps for its own.")
    return topic
