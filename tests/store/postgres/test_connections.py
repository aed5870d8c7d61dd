"""Getting in, and being told why not. No password is ever shown."""

import logging
import os
import sys
import traceback
from datetime import datetime
from pathlib import Path
from urllib.parse import quote

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

import perdure
from perdure.journal.system import SystemDegraded
from perdure.runtime import runtime as runtime_module
from perdure.store import open_store
from perdure.store.locations import shown
from tests.engine import jobs
from tests.support.accounts import PASSWORD, SECRET
from tests.support.servers import Postgres, free_port
from tests.support.sites import result_of
from tests.support.stores import opened, sql, system_events, until


async def refusal(url, expected, **options):
    """The message of an error of exactly this class, which is never one that is retried."""
    with pytest.raises(perdure.PerdureError) as caught:
        await open_store(url, **options)
    error = caught.value
    assert type(error) is expected, error
    while error is not None:
        assert SECRET not in f"{error!r}{vars(error)}{traceback.format_exception(error)}"
        error = error.__cause__ or error.__context__
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("url", "words"),
    [
        *((f"postgresql://u:{SECRET}{it}{SECRET}@PLACE/db", "Percent-encode") for it in "/?#@\n"),
        (f"postgresql://u:{PASSWORD}@PLACE/db", "Percent-encode"),
        (f"postgresql://u:{SECRET}?{SECRET}=1@PLACE/db", "Percent-encode"),
        (f"postgresql://u:12/{SECRET}@PLACE/db", "Percent-encode"),
        (f"postgresql://u:[{SECRET}]@PLACE/db", "Percent-encode"),
        (f"postgresql://u@PLACE/db?password={SECRET}&{SECRET}", "Percent-encode"),
        (f"postgresql://u:{SECRET}@127.0.0.1:port/db", "HOST:PORT"),
        (f"postgresql://u:{SECRET}@127.0.0.1:99999/db", "HOST:PORT"),
        (f"postgresql://u@PLACE/db?passwd={SECRET}", "not one of these"),
        (f"postgresql://u:{SECRET}@PLACE/db?sslmode=yes", "value that is wrong"),
        (f"postgresql://u:{SECRET}@PLACE/db?target_session_attrs=x", "value that is wrong"),
        (f"postgresql://u:{SECRET}@PLACE/db?sslmode=verify-full&sslrootcert=/no", "file"),
        (f"postgresql://u:{SECRET}@PLACE/db?schema=public", "other than public"),
        (f"postgresql://u:{SECRET}@PLACE/db?schema=a%22b", "small letters"),
        ("postgresql://u@PLACE/db?password_file=/no/file", "password file /no/file"),
        (f"postgresql+psycopg://u:{SECRET}@PLACE/db", "not a postgresql+psycopg:// URL"),
        (f"postgresql:/u:{SECRET}@PLACE/db", "another form"),
        (f" postgresql://u:{SECRET}@PLACE/db", "another form"),
        (f"u:{SECRET}@PLACE/db", "another form"),
        (f"user=u password={SECRET}", "another form"),
    ],
)
async def test_a_malformed_url_is_refused_and_not_quoted(url, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    url = url.replace("PLACE", f"127.0.0.1:{free_port()}")
    assert words in await refusal(url, perdure.UsageError)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("location", "expected"),
    [
        (f"postgresql://u:{PASSWORD}@h:1/db?schema=s", "postgresql://u@h:1/db?schema=s"),
        ("postgresql://u@h/db?password=a@b&schema=s", "postgresql://u@h/db?schema=s"),
        ("postgresql://u@h/db?schema=s&sslpassword=a&b", "postgresql://u@h/db?schema=s"),
        ("postgresql://h:1/db?password=a", "postgresql://h:1/db"),
        ("postgresql://h:1/db?password_file=/a@b", "postgresql://h:1/db?password_file=/a%40b"),
        ("./a:b@c.db", "./a:b@c.db"),
        (r"C:\me@work\a.db", r"C:\me@work\a.db"),
    ],
)
def test_a_location_is_shown_without_its_password_and_still_leads_there(location, expected):
    assert shown(location) == expected


@pytest.mark.parametrize(
    "way", ["URL", "option", "PGPASSWORD", "PGPASSFILE", "PERDURE_PASSWORD_FILE", "password_file"]
)
async def test_each_way_to_give_a_password(account, monkeypatch, tmp_path, caplog, way):
    caplog.set_level(logging.DEBUG)
    file = tmp_path / "secret"
    file.write_text(f"*:*:*:*:{PASSWORD}\n" if way == "PGPASSFILE" else f"{PASSWORD}\r\n")
    file.chmod(0o600)
    if way.isupper():
        monkeypatch.setenv(way, PASSWORD if way == "PGPASSWORD" else str(file))
    url = {
        "URL": account.url(PASSWORD),
        "option": account.url(query=f"?password={quote(PASSWORD, safe='+@')}"),
        "password_file": account.url(query=f"?password_file={file}"),
    }.get(way, account.url())
    async with perdure.Runtime(url, jobs.WORKFLOWS) as runtime:
        execution = await runtime.start(jobs.counting, 3)
        assert await result_of(execution) == 3
        assert SECRET not in f"{runtime!r}{execution!r}{caplog.text}"


async def test_what_the_server_refuses_is_explained_and_not_waited_for(account):
    url = account.url(PASSWORD)
    for wrong in (account.url(), account.url(SECRET)):
        assert "PGPASSWORD" in await refusal(wrong, perdure.StoreError)
    assert "Create the database" in await refusal(f"{url}_x", perdure.StoreError)
    assert "sslmode" in await refusal(f"{url}?sslmode=require", perdure.StoreError)
    assert "no store" in await refusal(url, perdure.NotFound, create=False)
    account.server.sql(f"ALTER DATABASE {account.name} OWNER TO postgres")
    assert "right to create it" in await refusal(url, perdure.StoreError)

    sql(account.as_superuser, "CREATE SCHEMA theirs")
    async with opened(account.as_superuser):
        for schema in ("theirs", "perdure"):
            message = await refusal(f"{url}?schema={schema}", perdure.StoreError)
            assert f"own the schema {schema}" in message
    sql(account.as_superuser, f"ALTER SCHEMA theirs OWNER TO {account.name}")
    async with opened(f"{url}?schema=theirs") as store:
        assert await store.count() == 0


async def test_a_certificate_that_is_not_trusted_is_not_waited_for(tmp_path):
    def self_signed(path):
        key = ec.generate_private_key(ec.SECP256R1())
        name = x509.Name.from_rfc4514_string(f"CN={path.stem}")
        years = datetime(2020, 1, 1), datetime(2100, 1, 1)
        draft = x509.CertificateBuilder(name, name, key.public_key(), 1, *years)
        secret = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        path.write_bytes(secret + draft.sign(key, SHA256()).public_bytes(Encoding.PEM))
        path.chmod(0o600)
        return path

    server = Postgres(ssl="on", ssl_cert_file="../own.pem", ssl_key_file="../own.pem")
    own, other = self_signed(server.directory / "own.pem"), self_signed(tmp_path / "other.pem")
    os.chown(own, server.directory.stat().st_uid, -1)
    with server:
        url = f"{server.url}?sslmode=verify-ca&sslrootcert="
        assert "authority in sslrootcert" in await refusal(f"{url}{other}", perdure.StoreError)
        async with opened(f"{url}{own}") as store:
            assert await store.count() == 0


async def test_a_closed_port_is_waited_for_only_so_long(monkeypatch):
    monkeypatch.setattr(runtime_module, "OPENING_PATIENCE_S", 0)
    place = f"127.0.0.1:{free_port()}/db"
    with pytest.raises(perdure.StoreUnavailable, match=f"u@{place}: nothing accepts connections"):
        await perdure.Runtime(f"postgresql://u:{SECRET}@{place}").__aenter__()


async def test_a_missing_extra_names_the_command_that_installs_it(monkeypatch):
    for name in [it for it in sys.modules if it.startswith("perdure.store.postgres")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "asyncpg", None)
    url = f"postgresql://u:{SECRET}@127.0.0.1:{free_port()}/db"
    assert "pip install 'perdure[postgres]'" in await refusal(url, perdure.UsageError)


@pytest.mark.parametrize("in_file", [False, True])
async def test_a_password_that_changes_under_a_worker_is_an_outage(
    account, folder, caplog, in_file
):
    file, alter = Path(folder, "secret"), f"ALTER ROLE {account.name} PASSWORD"
    file.write_text(PASSWORD)
    url = account.url(query=f"?password_file={file}") if in_file else account.url(PASSWORD)
    async with perdure.Runtime(url, jobs.WORKFLOWS) as runtime:
        execution = await runtime.start(jobs.gated, folder)
        account.server.sql(f"{alter} 'new {SECRET}'")
        account.server.sql(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = %s",
            account.name,
        )
        Path(folder, "gate").touch()
        await until(lambda: "Work waits" in caplog.text)
        if in_file:
            file.write_text(f"new {SECRET}")
        else:
            account.server.sql(f"{alter} '{PASSWORD}'")
        await result_of(execution)
    (event,) = await system_events(url, SystemDegraded)
    assert "password authentication failed" in event.reason
    assert SECRET not in f"{event}{caplog.text}"
