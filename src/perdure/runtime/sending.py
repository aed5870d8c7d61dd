"""A client's mail. Each message leaves a receipt, so sending it again changes nothing."""

from collections.abc import Mapping

from msgspec import Raw

from perdure.engine.engine import Engine
from perdure.errors import AlreadyFinished, BadValue
from perdure.journal import failures, ids, values
from perdure.runtime import inspection
from perdure.store.operations import Post, Refusal, Taken, Write
from perdure.workflows import messages, topics

_RECEIPT_MS = 86_400_000


def signal(name: str, payload: object, request: bool = False) -> messages.Signal:
    raw = values.encode(payload, f"The payload of signal {ids.check_signal(name)!r}")
    return messages.Signal(name, raw, request)


def cancel(reason: str, terminate: bool = False) -> messages.Cancel:
    if not isinstance(reason, str):
        raise BadValue(f"The reason must be a string, not {type(reason).__name__}.")
    return messages.Cancel(failures.storable(reason), terminate)


def message_id(engine: Engine, mail: messages.Mail, given: str | None = None) -> str:
    if given is None or not isinstance(mail, messages.Signal):
        return f"message:{engine.random_hex()}"
    form = "request" if mail.request else "signal"
    return f"{form}:{len(mail.name)}:{mail.name}:{ids.check_name(given, 'id')}"


async def send(
    engine: Engine, key: str, mail: messages.Mail, message_id: str, opening: Write | None = None
) -> Refusal | Taken | None:
    if key.startswith("~") or not ids.is_printable(key):
        raise inspection.no_such_key(key)
    stamp = engine.clock.stamp(engine.clock.now())
    message = messages.message(message_id, key, stamp, mail, engine.sealer)
    refusal = await engine.submit(Post(message, once=True, opening=opening))
    if refusal is Refusal.UNKNOWN:
        raise inspection.no_such_key(key)
    if refusal is Refusal.CLOSED and isinstance(mail, messages.Signal):
        raise AlreadyFinished(
            f"Execution {key!r} has already finished, so it cannot receive {mail.name!r}. "
            "The signal is kept with the late arrivals (`perdure journal --system`)."
        )
    return refusal


async def publish(
    engine: Engine, topic: str, payload: Raw, correlation: str, ttl_ms: int | None, id: str | None
) -> int:
    """With no `ttl_ms`, it is a broadcast."""
    # Not under `id`, which may come back when its receipt has expired.
    now = engine.clock.now()
    mail = messages.Published(f"published:{engine.random_hex()}", payload, at=now)
    stamp = engine.clock.stamp(now)
    operation = topics.publishing(topic, mail, correlation, ttl_ms, stamp, engine.sealer)
    operation.receipt = mail.id if id is None else f"id:{ids.check_name(id, 'id')}"
    operation.receipt_until = now + max(ttl_ms or 0, _RECEIPT_MS)
    return await engine.submit(operation)


def retry(engine: Engine, key: str, variables: object) -> Post:
    mail = messages.Signal(messages.RETRY, values.encode(variables, "The variables"))
    stamp = engine.clock.stamp(engine.clock.now())
    message = messages.message(message_id(engine, mail), key, stamp, mail, engine.sealer)
    return Post(message, once=True)


def variables_of(given: object) -> Mapping[str, object]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise BadValue(f"variables must be a dict of names and their values, not {given!r:.80}.")
    return dict(given)
