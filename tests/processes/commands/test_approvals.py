import asyncio
import json
import os
import subprocess
import sys

import pytest

from perdure import BadValue, ProcessError
from perdure.processes.commands.performing import perform
from perdure.processes.commands.policy import Policy
from tests.processes.commands.support import built
from tests.support.stores import until

BOX = {"type": "ssh", "name": "box", "address": {"ipv4": ["127.0.0.1"]}, "port": "2222"}
STAND_IN = f"""#!{sys.executable}
import json, os, subprocess, sys
words = sys.argv[1:]
told = {{"words": words}}
if "SSH_ASKPASS" in os.environ:
    told["password"] = subprocess.check_output([os.environ["SSH_ASKPASS"]], text=True)
if "-i" in words:
    path = words[words.index("-i") + 1]
    told |= {{"key": open(path).read(), "mode": os.stat(path).st_mode & 0o777, "path": path}}
json.dump(told, open(sys.argv[0] + ".json", "w"))
"""


def bash(text):
    return {"type": "bash", "command": text}


@pytest.fixture
def ssh(tmp_path, monkeypatch):
    """Puts a program of our own in the place of ssh, and gives what it was told."""
    (tmp_path / "ssh").write_text(STAND_IN)
    (tmp_path / "ssh").chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path))
    return lambda: json.loads((tmp_path / "ssh.json").read_text())


async def test_a_manual_command_asks_a_person():
    command = {"type": "manual", "command": "Call __who__:value about __unset__"}
    made = built(command, targets=[BOX], out_args=["__done__"])
    reply = await made.perform({"__who__": "Ada"})
    assert (reply.question.kind, reply.progress) == ("manual", None)
    assert reply.question.details == {
        "type": "manual",
        "command": "Call Ada about __unset__",
        "agent": {"type": "group", "name": "SOC"},
        "targets": [BOX],
        "out_args": ["__done__"],
    }


@pytest.mark.parametrize(
    "command",
    [
        {"type": "http-api"},
        {"type": "yara", "command": "a"},
        {"type": "http-api", "command": "GET /"},
    ],
)
async def test_what_cannot_be_run_asks_a_person_and_says_why(command):
    question = (await built(command).perform(hosts=["127.0.0.1"])).question
    assert question.kind == "manual"
    assert "Do it yourself" in question.details["note"]


async def test_a_command_that_is_not_allowed_is_only_recorded(tmp_path):
    made = built(bash("touch __path__"), {"type": "manual"})
    variables = {"__path__": str(tmp_path / "a b")}
    reply = await made.perform(variables, commands=["sh"])
    assert reply.question.kind == "approval"
    assert reply.question.details["command"] == f"touch '{tmp_path}/a b'"
    assert "only records" in reply.question.details["note"]
    # That answer was no approval, even if the worker allows bash by now.
    after = await made.perform(variables, reply.progress, commands=["bash"])
    assert (after.question.kind, list(tmp_path.iterdir())) == ("manual", [])


async def test_an_allowed_command_runs_only_as_it_was_approved(tmp_path):
    made = built(bash(f"echo __x__ | tee {tmp_path}/ran"), out_args=["__out__"])
    asked = await made.perform({"__x__": "a; b"}, commands=["bash"])
    assert asked.question.details["runs"]
    with pytest.raises(BadValue, match="--allow-command bash"):
        await made.perform({}, asked.progress)
    forged = asked.progress | {"variables": {"__x__": "c"}}
    assert (await made.perform({}, forged, commands=["bash"])).question.kind == "approval"
    assert not (tmp_path / "ran").exists()

    done = await made.perform({"__x__": "from the answer"}, asked.progress, commands=["bash"])
    assert (done.variables, done.question, done.progress) == ({"__out__": "a; b"}, None, None)


async def test_a_command_does_not_see_the_environment_of_the_worker(monkeypatch):
    monkeypatch.setenv("PRIVATE", "mine")
    made = built(bash('echo "[$PRIVATE]"; cat'), out_args=["__out__"])
    assert (await made.approve(commands=["bash"])).variables == {"__out__": "[]"}


async def test_a_secret_in_a_command_is_used_but_never_shown():
    made = built(bash('export TOKEN=hunter2; echo "$TOKEN ${#TOKEN}" >&2; exit 3'))
    assert "hunter2" not in repr(await made.perform(commands=["bash"]))
    with pytest.raises(ProcessError, match=r"status 3: \[secret\] 7"):
        await made.approve(commands=["bash"])


async def test_endless_output_is_cut_off():
    with pytest.raises(ProcessError, match="more than 1 MiB"):
        await built(bash("yes")).approve(commands=["bash"])


async def test_cancelling_kills_what_the_command_started(tmp_path):
    note = tmp_path / "pid"
    made, policy = built(bash(f"sleep 100 & echo $! > {note}; wait")), Policy(commands=["bash"])
    asked = await perform(made.action, {}, None, policy, {})
    running = asyncio.create_task(perform(made.action, {}, asked.progress, policy, {}))
    pid = await until(lambda: note.exists() and note.read_text().strip())
    running.cancel()
    with pytest.raises(asyncio.CancelledError):
        await running

    def state():
        return subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True).stdout.strip()

    await until(lambda: state()[:1] in (b"", b"Z"))


async def test_ssh_gets_the_host_the_user_and_a_password_that_is_no_argument(ssh):
    login = {"type": "user-auth", "username": "root", "password": "hunter2"}
    made = built({"type": "ssh", "command": "ls __x__"}, targets=[BOX], login=login)
    asked = await made.perform({"__x__": "a b"}, commands=["ssh"])
    assert asked.question.details["on"] == "root@127.0.0.1, port 2222"
    await made.perform({}, asked.progress, commands=["ssh"])
    words = " ".join(ssh()["words"])
    assert words.endswith("-- 127.0.0.1 ls 'a b'")
    assert "-p 2222 -l root" in words
    assert "StrictHostKeyChecking=yes" in words
    assert ("hunter2" in words, ssh()["password"]) == (False, "hunter2\n")


async def test_a_private_key_is_on_disk_only_while_ssh_runs(ssh):
    login = {"type": "private-key", "username": "root", "private_key": "-----BEGIN\nabc"}
    await built({"type": "ssh", "command": "ls"}, targets=[BOX], login=login).approve(
        commands=["ssh"]
    )
    assert (ssh()["key"], ssh()["mode"]) == ("-----BEGIN\nabc\n", 0o600)
    assert not os.access(ssh()["path"], os.F_OK)


async def test_a_host_cannot_be_an_option_of_ssh(ssh):
    made = built({"type": "ssh", "command": "ls"}, targets=[{"address": {"dname": ["__x__"]}}])
    with pytest.raises(BadValue, match="needs a host's name"):
        await made.perform({"__x__": "-oProxyCommand=true"}, commands=["ssh"])


async def test_a_missing_shell_is_named(ssh):
    with pytest.raises(ProcessError, match="pwsh could not be started"):
        await built({"type": "powershell", "command": "1"}).approve(commands=["powershell"])
