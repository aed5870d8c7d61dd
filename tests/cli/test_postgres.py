"""The commands with a store on PostgreSQL. Its password is in none of their output."""

import asyncio
import contextlib
import signal
import sys

import psycopg
import pytest
import typer

from perdure.cli import app, stores
from perdure.engine import patience
from tests.support.accounts import PASSWORD, SECRET, account
from tests.support.servers import free_port
from tests.support.stores import sql, until

__all__ = ["account"]

WORDS = {
    "run": ["flows:approval"],
    "start": ["flows:approval"],
    "worker": ["flows"],
    "replay": ["flows"],
    "publish": ["topic"],
    "backup": ["copy.db"],
    **{name: ["k", "name"] for name in ("signal", "ask")},
    **{name: ["k"] for name in ("state", "output", "show", "journal", "fork", "release")},
    **{name: ["k"] for name in ("cancel", "terminate")},
    "prune": ["--older-than", "1d"],
}
COMMANDS = [
    name
    for name, command in typer.main.get_command(app.app).commands.items()
    if name not in ("check", "keygen", "restore")
    and any(it.name == "store" for it in command.params)
]


@pytest.fixture
def here(own_imports, monkeypatch, capfd):
    """Runs a command in this process, which is much quicker. Gives its exit code and its output."""
    monkeypatch.setattr(stores, "OPENING_PATIENCE_S", 0)
    monkeypatch.setattr(patience, "QUICK_RETRIES", 0)
    monkeypatch.delenv("PERDURE_STORE", raising=False)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["perdure", *words])
        with pytest.raises(SystemExit) as ending:
            app.main()
        said = "".join(capfd.readouterr())
        assert SECRET not in said
        return ending.value.code, said

    return run


@pytest.mark.parametrize(
    ("fault", "code", "advice"),
    [
        ("malformed", 2, "Percent-encode"),
        ("closed port", 3, "that the server is up. Gave up after 0 s.\n"),
        ("wrong password", 3, "PGPASSWORD"),
        ("no database", 3, "Create the database"),
        ("newer", 3, "Upgrade perdure"),
    ],
)
def test_every_command_explains_a_store_that_it_cannot_open(here, account, fault, code, advice):
    url = {
        "malformed": f"postgresql://u:{PASSWORD}@127.0.0.1:{free_port()}/db",
        "closed port": f"postgresql://u:{SECRET}@127.0.0.1:{free_port()}/db",
        "wrong password": account.url(SECRET),
        "no database": f"{account.url(PASSWORD)}_x",
        "newer": account.url(PASSWORD),
    }[fault]
    if fault == "newer":
        here("init", "--store", url)
        sql(account.as_superuser, "UPDATE perdure_format SET version = 99")
    for name in COMMANDS:
        ended, said = here(name, *WORDS.get(name, ()), "--store", url)
        assert (name, ended, said.count("\n"), advice in said) == (name, code, 1, True), said


def test_what_names_the_store_leaves_its_password_out(here, account, shell):
    def said(*words, code=0):
        ended, text = here(*words, "--store", account.url(PASSWORD))
        assert ended == code, text
        return text

    assert f"There is no store at {account.url()} yet" in said("show", "k", code=2)
    for words in (["init"], ["init", "--json"], ["list"], ["replay", "flows"]):
        assert account.url() in said(*words)
    assert f"--store {account.url()}" in said("run", "flows:hostile", "--key", "k", code=1)
    assert account.url() in said("run", "flows:approval", "--skip-time", code=2)
    assert "pg_dump --schema=perdure" in said("backup", "copy.db", code=2)
    assert "pg_restore" in said("restore", "copy.db", code=2)
    for command in ("backup", "restore"):
        assert here(command, account.url(PASSWORD))[0] == 2
    said("verify")
    sql(account.as_superuser, "INSERT INTO perdure_chunks VALUES (99, 0, '')")
    assert account.url() in said("verify", code=3)
    assert not list(shell.directory.glob("*.db"))


def test_a_worker_says_where_it_is_without_the_password(shell, account):
    process, ready = shell.worker("flows", "--store", account.url(PASSWORD))
    assert ready["store"] == account.url()
    assert f"on {account.url()}, " in shell.told(process, "Worker ready")


@pytest.mark.parametrize("variable", ["PERDURE_STORE", "PGPASSWORD"])
def test_the_advice_on_resuming_works_and_has_no_password(shell, account, variable):
    def has_started():
        with contextlib.suppress(psycopg.errors.UndefinedTable):
            return sql(account.as_superuser, "SELECT 1 FROM perdure_streams WHERE key = 'k'")

    in_url = variable == "PERDURE_STORE"
    shell.environment[variable] = account.url(PASSWORD) if in_url else PASSWORD
    store = [] if in_url else ["--store", account.url()]
    process = shell.spawn("run", "flows:approval", "--key", "k", *store)
    asyncio.run(until(has_started))
    advice = shell.stop(process, signal.SIGINT, code=130).stderr
    assert SECRET not in advice
    shell("cancel", "k", *store)
    assert "cancelled" in shell.paste(advice.splitlines()[-1], code=1).stderr
