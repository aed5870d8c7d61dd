import socket

import httpx
import pytest

from tests.bus.hooked import SECRET, signed
from tests.cli.shell import _until

HOOKS = """
import os
import perdure

links = [perdure.WebhookReceiver(name="shop", receive="orders.>", secret=os.environ["SECRET"])]

@perdure.workflow(on="orders.paid")
async def ship(order: dict):
    return order["data"]
"""


@pytest.fixture
def shell(shell):
    shell.write("hooks.py", HOOKS)
    shell.environment["SECRET"] = SECRET
    return shell


def test_what_a_killed_worker_has_accepted_starts_one_execution(shell):
    request, statuses = signed({"type": "orders.paid", "data": 7}), []
    for last in (False, True):
        worker, ready = shell.worker("hooks.py", "--webhooks", "127.0.0.1:0")
        (url,) = ready["webhooks"]
        assert url.endswith("/webhooks/shop")
        statuses += [
            httpx.post(it, **request, trust_env=False).status_code for it in (f"{url}s", url)
        ]
        if not last:
            worker.kill()
            worker.wait()
    assert statuses == [404, 202, 404, 200]
    _until(lambda: shell.sql("SELECT 1 FROM perdure_streams WHERE status = 'completed'"))
    shell.stop(worker)
    assert [it["result"] for it in shell.objects("list")] == [7]


def test_an_address_that_cannot_be_served_is_refused_before_a_store_is_made(shell):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert "Cannot listen" in shell.refusal("worker", "hooks.py", "--webhooks", address)
    assert "HOST:PORT" in shell.refusal("worker", "hooks.py", "--webhooks", "8080")
    assert "nothing to serve" in shell.refusal("worker", "flows.py", "--webhooks", "127.0.0.1:0")
    assert not shell.store.exists()
