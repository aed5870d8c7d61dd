"""What the --allow options let a playbook do."""

import json

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from tests.processes.cacao import books
from tests.support.web import serving


def save(shell, command, header=None, **fields):
    step = books.action(commands=[command], out_args=["__out__"], **fields)
    declared = books.variables(text="a; b", out="")
    shell.write("book.json", json.dumps(books.playbook("act", declared | (header or {}), act=step)))


@pytest.fixture
def echoing(shell):
    save(shell, {"type": "sh", "command": "echo __text__:value | tee said"})
    return shell.directory / "said"


def test_by_default_a_shell_command_is_left_to_a_person(shell, echoing):
    run = shell.spawn("run", "book.json")
    told = shell.told(run, "Waiting")
    assert told == "Waiting for someone to run 'act' by hand: echo 'a; b' | tee said"
    answered = shell.paste(shell.told(run, "tasks complete"), '{"__out__": "by hand"}')
    assert answered.stdout.startswith("Recorded that you ran 'act'")
    assert json.loads(shell.finish(run).stdout)["__out__"] == "by hand"
    assert not echoing.exists()


def test_an_allowed_shell_command_runs_only_once_it_is_approved(shell, echoing):
    run = shell.spawn("run", "book.json", "--allow-command", "sh")
    assert shell.told(run, "Waiting") == "Waiting for approval of 'act': echo 'a; b' | tee said"
    assert "act: echo 'a; b' | tee said" in shell("tasks").stdout
    shown = shell("tasks", "show", shell.object("tasks")["id"]).stdout
    assert "runs exactly this command on the worker's own machine" in shown
    assert not echoing.exists()
    assert shell.paste(shell.told(run, "tasks complete")).stdout.startswith("Approved 'act'")
    assert json.loads(shell.finish(run).stdout)["__out__"] == "a; b"
    assert echoing.read_text() == "a; b\n"


def test_a_host_and_a_secret_are_used_only_once_each_is_allowed(shell):
    shell.environment["TOKEN"] = "s3cret-value"
    with serving() as web:
        login = {"type": "oauth2", "kms": True, "kms_key_identifier": "TOKEN"}
        target = {"type": "http-api", "address": {"url": [web.url]}, "authentication_info": "login"}
        header = {
            "authentication_info_definitions": {"login": login},
            "target_definitions": {"api": target},
        }
        save(shell, {"type": "http-api", "command": "GET /ping HTTP/1.1"}, header, targets=["api"])
        words = ("run", "book.json", "--key", "k")
        host, secret = ("--allow-host", "127.0.0.1"), ("--allow-secret", "TOKEN")
        assert "--allow-host 127.0.0.1" in shell.object(*words, *secret, code=1)["hold"]
        shell("release", "k")
        assert "--allow-secret TOKEN" in shell.object(*words, *host, code=1)["hold"]
        assert web.requests == []
        shell("release", "k")
        assert shell.object(*words, *host, *secret)["result"]["__out__"] == "pong"
    assert [it.headers["Authorization"] for it in web.requests] == ["Bearer s3cret-value"]
    assert "s3cret" not in shell("journal", "k", "--json").stdout


def test_start_says_that_it_stores_no_permission(shell, echoing):
    started = shell("start", "book.json", "--allow-command", "sh")
    assert "Give the --allow options to the worker" in started.stderr


def test_with_a_trusted_key_an_unsigned_playbook_is_refused(shell, echoing):
    key = Ed25519PrivateKey.generate().public_key()
    shell.write(
        "key.pem", key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    )
    assert not shell.object("check", "book.json", "--trust", "key.pem", code=2)["runnable"]
    assert "sign" in shell("run", "book.json", "--trust", "key.pem", code=2).stderr
    assert "the file of a public key" in shell.refusal("run", "book.json", "--trust", "gone.pem")
    assert not shell.store.exists()
