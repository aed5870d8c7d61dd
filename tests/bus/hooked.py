"""What the tests of webhooks share."""

import base64
import contextlib
import json
from datetime import UTC, datetime, timedelta

import standardwebhooks

import perdure
from perdure.bus import webhook_server
from tests.support.sites import result_of
from tests.support.stores import sql, until

SECRET, OTHER_SECRET = (f"whsec_{base64.b64encode(bytes([n]) * 32).decode()}" for n in (1, 2))


@perdure.workflow(on=["orders.paid", "orders.sent", "fleet.gh.push", "fleet.gh.delete"])
async def record(payload):
    return payload


def signed(body, id="msg_1", secret=SECRET, age=0, **headers):
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    when = datetime.now(UTC) - timedelta(seconds=age)
    headers["webhook-signature"] = standardwebhooks.Webhook(secret).sign(id, when, body)
    headers |= {"webhook-id": id, "webhook-timestamp": str(int(when.timestamp()))}
    return {"content": body, "headers": headers}


@contextlib.asynccontextmanager
async def served(receiver):
    with webhook_server.listen("127.0.0.1:0") as listener:
        async with webhook_server.serving(listener, [receiver]) as (url,):
            yield url


async def recorded(runtime, store):
    """The payloads that have started `record`, oldest first."""
    await until(lambda: not sql(store, "SELECT 1 FROM perdure_inbox WHERE recipient LIKE '~st%'"))
    return [await result_of(runtime.execution(it.key)) async for it in runtime.executions()]


async def dead_letters(runtime):
    return [it async for it in runtime.dead_letters()]
