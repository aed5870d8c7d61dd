import pytest

from tests.engine.conftest import folder, worker
from tests.support import servers
from tests.support.accounts import account
from tests.support.proxy import Proxy

__all__ = ["account", "folder", "worker"]


@pytest.fixture(scope="session")
def _fragile():
    with servers.Postgres(fsync="off") as server:
        yield server


@pytest.fixture
def own_server(_fragile):
    """A server that the test may crash."""
    yield _fragile
    if _fragile.process.poll() is not None:
        _fragile.start()
    _fragile.sql("DROP SCHEMA IF EXISTS perdure CASCADE")


@pytest.fixture
def proxy(postgres):
    with Proxy(postgres.port) as link:
        yield link


@pytest.fixture
def direct(store, postgres):
    """The test's store, and never through a pooler."""
    return f"{postgres.url}?{store.partition('?')[2]}"
