import itertools
import os

import hypothesis
import pytest

from tests.support import servers

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=100
)
hypothesis.settings.load_profile("seeded")

ON_BOTH_STORES = tuple(
    f"tests/{it}/" for it in ("store", "engine", "workflows", "runtime", "processes")
)
_schemas = itertools.count()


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


@pytest.fixture
def store(request, tmp_path):
    """Where a test's store goes. Nothing is there yet."""
    if getattr(request, "param", "sqlite") == "sqlite":
        yield str(tmp_path / "test.db")
        return
    server, schema = request.getfixturevalue("postgres"), f"test_{next(_schemas)}"
    reached = request.getfixturevalue("pgbouncer") if request.config.getoption("pooled") else server
    yield f"{reached.url}?schema={schema}"
    server.sql(f"DROP SCHEMA IF EXISTS {schema} CASCADE; DROP SCHEMA public CASCADE")
    server.sql("CREATE SCHEMA public")


def pytest_addoption(parser):
    parser.addoption("--pooled", action="store_true", help="reach PostgreSQL through PgBouncer")
