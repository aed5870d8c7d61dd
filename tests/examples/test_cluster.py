import asyncio
import json
import shutil
from pathlib import Path

import nats
import pytest

from tests.cli.shell import PATIENCE_S, Shell
from tests.support import servers

EXAMPLE = Path(__file__).parents[2] / "examples" / "cluster"

pytestmark = pytest.mark.postgres


async def test_an_order_and_its_parcel_are_announced_once_both_have_come(store, tmp_path):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    with servers.Nats() as broker, Shell(tmp_path) as shell:
        shell.environment |= {"PERDURE_STORE": store, "PERDURE_NATS": broker.url}
        for _ in range(2):
            shell.worker("app.py")
        shell("publish", "fleet.order.placed", '{"id": 1, "amount": 30}')
        async with await nats.connect(broker.url) as client, asyncio.timeout(PATIENCE_S):
            done = await client.subscribe("fleet.order.done")
            parcel = {"specversion": "1.0", "id": "p", "source": "/depot", "type": "sent"}
            parcel["correlationkey"] = "1"
            await client.publish("fleet.parcel.sent", json.dumps(parcel).encode())
            event = json.loads((await done.next_msg(PATIENCE_S)).data)
    assert event["data"] == {"id": 1, "receipt": "receipt for 30"}
