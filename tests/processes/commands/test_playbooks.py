"""Whole playbooks, from a file to a store, against servers on loopback."""

import base64
import json

import pytest

import perdure
from tests.processes.commands.support import at, host, http, playbook
from tests.support.sites import result_of
from tests.support.stores import stored_bytes, until


@pytest.fixture
def load(tmp_path):
    def loaded(file, **options):
        path = tmp_path / "playbook.json"
        path.write_text(json.dumps(file))
        return perdure.load(path, **options)

    return loaded


async def open_task(site):
    [task] = await until(site.client.tasks)
    return task


async def test_each_request_is_sent_once_with_a_key_of_its_own(site, load, web, other):
    web.answers = [(200, {}, b'{"ticket": "a/b"}')]
    commands = http(f"POST {web.url}/open"), http(f"GET {other.url}/__ticket__:value")
    file = playbook(*commands, out_args=["__ticket__"])
    result = await site.run(load(file, allow_hosts=[host(web), host(other)]), {})
    sent = web.requests + other.requests
    assert [it.path for it in sent] == ["/open", "/a%2Fb"]
    assert len({it.headers["idempotency-key"] for it in sent}) == 2
    assert result["__ticket__"] == "pong"


async def test_a_host_that_is_not_allowed_is_an_incident_until_it_is(calm_site, load, web, other):
    file = playbook(http("GET /"), targets=[at(web.url), at(other.url)])
    execution = await calm_site.start(load(file, allow_hosts=[host(web)]), {})
    with pytest.raises(perdure.Held, match=f"--allow-host {host(other)}"):
        await result_of(execution)
    assert other.requests == []
    await calm_site.serve(load(file, allow_hosts=[host(web), host(other)]))
    await execution.release()
    await result_of(execution)
    assert (len(web.requests), len(other.requests)) == (1, 1)


async def test_the_store_holds_no_secret_and_a_new_one_serves_an_old_instance(
    calm_site, load, web, monkeypatch
):
    def file(word):
        headers = {
            "X-Api-Key": ["__key__:value"],
            "X-Token": ["__outer__"],
            "Cookie": f"a={word}-c",
        }
        return playbook(
            {"type": "bash", "command": f"true --password {word}-shell"},
            http(f"POST /?token={word}-query", headers=headers, content=f"password={word}-body"),
            http("GET /fails"),
            targets=[at(web.url)],
            login={"type": "http-basic", "user_id": "me", "password": f"{word}-login"},
            declared={"__key__": {"type": "string", "value": f"{word}-variable"}},
            out_args=["__out__"],
        )

    monkeypatch.setenv("__outer__", "rotated-environment")
    options = {"allow_hosts": [host(web)], "allow_secrets": ["__outer__"], "on_failure": "fail"}
    basic = base64.b64encode(b"me:rotated-login")
    echo = b"rotated-query rotated-body rotated-variable rotated-c rotated-environment " + basic
    web.answers = [(200, {}, b"echo: " + echo), (401, {}, b"rotated-login " + basic)]

    execution = await calm_site.start(load(file("hunter2"), **options), {})
    task = await open_task(calm_site)
    await calm_site.serve(load(file("rotated"), **options))
    await calm_site.client.task(task.id).complete({})
    with pytest.raises(perdure.PerdureError, match=r"401: \[secret\]"):
        await result_of(execution)

    sent = web.requests[0]
    assert (sent.path, sent.body) == ("/?token=rotated-query", b"password=rotated-body")
    assert sent.headers["authorization"] == f"Basic {basic.decode()}"
    assert sent.headers["x-api-key"] == "rotated-variable"
    assert sent.headers["x-token"] == "rotated-environment"
    stored = stored_bytes(calm_site.store)
    assert b"echo: [secret]" in stored
    assert [it for it in (b"hunter2", b"rotated", basic) if it in stored] == []


async def test_a_manual_command_takes_its_out_args_from_the_answer(site, load):
    file = playbook({"type": "manual", "command": "Call __who__"}, out_args=["__said__"])
    execution = await site.start(load(file), {"__who__": "Ada"})
    task = await open_task(site)
    assert (task.kind, task.details["command"]) == ("manual", "Call Ada")
    await site.client.task(task.id).complete({"__said__": "yes"})
    assert (await result_of(execution))["__said__"] == "yes"


@pytest.mark.parametrize("allowed", [[], ["bash"]])
async def test_a_shell_command_needs_the_flag_and_an_approval(site, load, tmp_path, allowed):
    log = tmp_path / "log"
    log.touch()
    file = playbook({"type": "bash", "command": f"echo __x__ >> {log}"})
    execution = await site.start(load(file, allow_commands=allowed), {"__x__": "$(a); b"})
    task = await open_task(site)
    assert (task.kind, log.read_text()) == ("approval", "")
    await site.client.task(task.id).complete({"__x__": "changed"})
    await result_of(execution)
    assert log.read_text() == ("$(a); b\n" if allowed else "")


async def test_a_rejected_command_is_not_run_when_its_incident_is_retried(
    calm_site, load, tmp_path
):
    file = playbook({"type": "bash", "command": f"touch {tmp_path}/ran"})
    execution = await calm_site.start(load(file, allow_commands=["bash"]), {})
    await calm_site.client.task((await open_task(calm_site)).id).reject("not today")
    with pytest.raises(perdure.Held, match="not today"):
        await result_of(execution)
    await execution.release()
    assert (await open_task(calm_site)).kind == "approval"
    assert not (tmp_path / "ran").exists()


async def test_a_failed_command_needs_a_new_approval(calm_site, load, tmp_path):
    file = playbook({"type": "bash", "command": f"echo >> {tmp_path}/log; false"})
    execution = await calm_site.start(load(file, allow_commands=["bash"]), {})
    await calm_site.client.task((await open_task(calm_site)).id).complete({})
    with pytest.raises(perdure.Held, match="status 1"):
        await result_of(execution)
    await execution.release()
    assert (await open_task(calm_site)).kind == "approval"
    assert (tmp_path / "log").read_text() == "\n"


async def test_a_catch_all_handler_takes_a_command_that_is_not_allowed(calm_site, load):
    command = {"type": "ssh", "command": "reboot __x__"}
    handlers = {"*": lambda job: {"__got__": job.commands}}
    file = playbook(command, out_args=["__got__"])
    assert (await calm_site.run(load(file, handlers=handlers), {}))["__got__"] == [command]
