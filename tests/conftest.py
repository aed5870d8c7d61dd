import os

import hypothesis
import pytest

from perdure.store.locations import is_postgres
from tests.support import servers
from tests.support.schemas import Schemas

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=100
)
hypothesis.settings.load_profile("seeded")

ON_BOTH_STORES = tuple(
    f"tests/{it}/" for it in ("store", "engine", "workflows", "runtime", "processes", "workspaces")
)


def pytest_generate_tests(metafunc):
    test = metafunc.definition
    if "store" not in metafunc.fixturenames or test.get_closest_marker("sqlite"):
        return
    if test.get_closest_marker("postgres"):
        metafunc.parametrize("store", ["postgres"], indirect=True)
    elif test.nodeid.startswith(ON_BOTH_STORES) or test.get_closest_marker("both_stores"):
        metafunc.parametrize("store", ["sqlite", "postgres"], indirect=True)


@pytest.fixture(scope="session")
def postgres():
    """Shared by many tests, so none may stop it. Those that crash a server have their own."""
    with servers.Postgres(fsync="off") as server:
        yield server


@pytest.fixture(scope="session")
def pgbouncer(postgres):
    if servers.find("pgbouncer") is None and not os.environ.get("CI"):
        pytest.skip("pgbouncer is not installed")
    with servers.PgBouncer(postgres) as server:
        yield server


@pytest.fixture(scope="session")
def schemas(postgres):
    with Schemas(postgres.url) as it:
        yield it


@pytest.fixture
def numbered(request, store, tmp_path):
    """`numbered.format(n)` is a further place of the same kind as `store`, with nothing there."""
    if not is_postgres(store):
        return f"{tmp_path}/{{}}.db"
    return _url(request, request.getfixturevalue("schemas").unused()) + "_{}"


@pytest.fixture
def store(request, tmp_path):
    """Where a test's store goes.

    Nothing is there yet, except on PostgreSQL in the folders of `ON_BOTH_STORES`. There it is an
    empty store, which is much quicker, unless the test is marked `fresh` or `postgres`.
    """
    if getattr(request, "param", "sqlite") == "sqlite":
        yield str(tmp_path / "test.db")
        return
    test, schemas = request.node, request.getfixturevalue("schemas")
    asks = test.get_closest_marker("fresh") or test.get_closest_marker("postgres")
    reuse = test.nodeid.startswith(ON_BOTH_STORES) and not asks
    yield _url(request, schemas.kept() if reuse else schemas.unused())
    schemas.tidy()


def _url(request, schema):
    server = request.getfixturevalue("pgbouncer" if request.config.option.pooled else "postgres")
    return f"{server.url}?schema={schema}"


def pytest_addoption(parser):
    parser.addoption("--pooled", action="store_true", help="reach PostgreSQL through PgBouncer")
