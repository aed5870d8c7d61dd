"""A user with a password and a database of its own, as an application has."""

import itertools
from dataclasses import dataclass
from urllib.parse import quote

import pytest

from tests.support.servers import Postgres

SECRET = "s3cr3t"
"""Each part of the password has this, so that no part can be shown unnoticed."""
PASSWORD = f"{SECRET}/{SECRET}?{SECRET}#{SECRET}@{SECRET}+{SECRET}&{SECRET}"

_numbers = itertools.count()


@dataclass
class Account:
    server: Postgres
    name: str

    def url(self, password=None, query=""):
        secret = "" if password is None else f":{quote(password, safe='')}"
        place = f"127.0.0.1:{self.server.port}/{self.name}"
        return f"postgresql://{self.name}{secret}@{place}{query}"

    @property
    def as_superuser(self):
        return f"{self.server.url.rpartition('/')[0]}/{self.name}"


@pytest.fixture
def account(postgres, monkeypatch, tmp_path):
    for variable in ("PGPASSWORD", "PERDURE_PASSWORD_FILE", "PERDURE_LISTEN"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("PGPASSFILE", str(tmp_path / "pgpass"))
    name = f"shop{next(_numbers)}"
    postgres.sql(f"CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}'")
    postgres.sql(f"CREATE DATABASE {name} OWNER {name}")
    yield Account(postgres, name)
    postgres.sql(f"DROP DATABASE {name} WITH (FORCE)")
    postgres.sql(f"DROP ROLE {name}")
