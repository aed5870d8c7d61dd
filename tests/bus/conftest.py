import pytest

from tests.bus.broker import Broker
from tests.support import servers


@pytest.fixture
async def broker():
    with servers.Nats() as server:
        async with Broker(server) as broker:
            yield broker
