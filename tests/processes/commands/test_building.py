import base64
import json

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perdure import BadValue
from perdure.processes.commands.building import build_action, credential_variables
from perdure.processes.commands.model import Action
from perdure.processes.commands.performing import describe, job_fields, wants_handler
from perdure.processes.commands.policy import Policy
from tests.processes.commands.support import at, built, host, http, playbook
from tests.support import corpus


def b64(text, encoding="utf-8"):
    return base64.b64encode(text.encode(encoding)).decode()


def everywhere(secret):
    """An action with the secret in each place where files have one."""
    headers = {"Authorization": [f"Bearer {secret}"], "Cookie": f"a={secret}; b=__b__:value"}
    shell = (
        f"PGPASSWORD='{secret}' curl -u me:{secret} -H 'X-Api-Key: {secret}' --token {secret} "
        f"""-d '{{"password": "{secret}"}}' https://me:{secret}@a.test/?access_token={secret}"""
    )
    return built(
        http(f"GET https://me:{secret}@a.test/?apikey={secret}&a=b", headers=headers),
        http("POST /", content_b64=b64(f'{{"client_secret": "{secret}"}}')),
        http("POST /", content=f"<a token='{secret}'><password>{secret}</password></a>"),
        http("POST /", content=f"user=me&password={secret}", headers={"X-Api-Key": [secret]}),
        {"type": "bash", "command_b64": b64(shell)},
        {"type": "manual", "command": f"Open https://me:{secret}@a.test"},
        targets=[at(f"https://me:{secret}@a.test", extension={"password": secret})],
        login={"type": "custom", "username": "me", "pin": secret, "more": {"of": [secret]}},
    )


def test_the_stored_action_holds_no_credential_and_does_not_depend_on_one():
    old, new = everywhere("hunter2"), everywhere("changed!")
    stored = msgspec.json.encode(old.action)
    assert b"hunter2" not in stored
    assert "hunter2" not in str([describe(old.action, {}), old.notes])
    assert msgspec.json.decode(stored, type=Action) == new.action
    assert old.secrets.keys() == new.secrets.keys()
    assert all("hunter2" in it for it in old.secrets.values() if it != "; b=")


def test_two_playbooks_share_no_name_of_a_secret():
    one = playbook(http("GET /"), targets=[at("https://a.test")], login={"token": "abcd"})
    names = [build_action(it["workflow"]["action--1"], it)[1] for it in (one, one | {"id": "b"})]
    assert len({*names[0], *names[1]}) == 2


@pytest.mark.parametrize(
    "text",
    [
        "rm -r token: /",
        "rm -r -- --token /",
        "token=$(date)",
        "echo 'New password: sent'",
        "auth=no",
    ],
)
def test_nothing_but_a_credential_is_hidden_from_the_person_who_approves(text):
    assert built({"type": "bash", "command": text}).action.commands[0]["command"] == text


async def test_a_variable_that_holds_a_credential_has_its_value_taken_out(web):
    options = {
        "targets": [at(web.url)],
        "login": {"type": "oauth2", "token": "__token__:value"},
        "declared": {"__token__": {"type": "string", "value": "hunter2"}, "__a__": {"value": "b"}},
    }
    assert credential_variables(playbook(http("GET /__a__"), **options)) == {"__token__"}
    made = built(http("GET /"), **options)
    await made.perform(hosts=[host(web)])
    await made.perform({"__token__": "given"}, hosts=[host(web)])
    assert [it.headers["authorization"] for it in web.requests] == [
        "Bearer hunter2",
        "Bearer given",
    ]


async def test_an_action_cannot_read_the_secret_of_another(web):
    owner = built(http(f"GET {web.url}/?token=hunter2"))
    [stand_in] = owner.action.secrets
    thief = built(http(f"GET {web.url}/{stand_in}"))
    thief.secrets = owner.secrets
    with pytest.raises(BadValue, match="not set"):
        await thief.perform(hosts=[host(web)])
    owner.secrets = {}
    with pytest.raises(BadValue, match="no longer in the playbook's file"):
        await owner.perform({stand_in: "mine"}, hosts=[host(web)])
    assert web.requests == []


@pytest.mark.parametrize(
    "encoded", [b64("dir é"), b64("dir é").rstrip("="), b64("dir é", "utf-16-le")]
)
def test_base64_is_decoded(encoded):
    made = built({"type": "powershell", "command_b64": encoded})
    assert made.action.commands == ({"type": "powershell", "command": "dir é"},)


@pytest.mark.parametrize(
    ("step", "severity", "message"),
    [
        ({"commands": []}, "warning", "no commands"),
        ({"commands": ["ls"]}, "error", "must be an object"),
        ({"commands": [{"type": "bash", "command_b64": "?"}]}, "error", "not base64"),
        ({"commands": [{"type": "pong"}]}, "warning", "cannot run"),
        ({"commands": [http("curl a.test")]}, "warning", "not a start line"),
        ({"commands": [http("GET /")]}, "warning", "lacks a target"),
        ({"targets": ["gone"]}, "error", "Add it to target_definitions"),
        ({"agent": "gone"}, "warning", "Add it to agent_definitions"),
        ({"agent": {"authentication_info": "gone"}}, "warning", "no login is sent"),
    ],
)
def test_what_is_wrong_is_noted(step, severity, message):
    notes = build_action({"commands": [{"type": "manual"}]} | step, {})[2]
    assert (notes[0][0], message in notes[0][1]) == (severity, True)


KEYS = "type command command_b64 content content_b64 headers address url port token kms"
WORDS = ["http-api", "ssh", "bash", "GET /__a__", "GET http://[", "__a__:value", "x://a@", "a", ""]
ANY = st.recursive(
    st.none() | st.booleans() | st.integers() | st.sampled_from(WORDS),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from([*KEYS.split(), "authentication_info"]), inner)
    ),
    max_leaves=8,
)
TYPED = st.fixed_dictionaries(
    {"type": st.sampled_from(WORDS[:3]), "command": st.sampled_from(WORDS)},
    optional={"headers": ANY, "content": ANY, "content_b64": ANY, "description": ANY},
)
HOLDER = st.fixed_dictionaries({"address": ANY, "port": ANY, "authentication_info": ANY})


@settings(max_examples=150, deadline=None)
@given(st.lists(TYPED | ANY, max_size=2), HOLDER | ANY, ANY, ANY)
def test_any_json_gives_an_action_that_can_be_stored_and_described(commands, target, one, other):
    step = {"commands": commands, "targets": [target], "agent": one, "out_args": other}
    action, _, _ = build_action(step | {"step_variables": one}, {"workflow": other})
    assert msgspec.json.decode(msgspec.json.encode(action), type=Action) == action
    assert describe(action, {"__a__": other})


def test_every_action_in_real_playbooks_is_built_without_an_error():
    folder, count = corpus.require("cacao"), 0
    for entry in json.loads((folder / "index.json").read_text()):
        file = json.loads((folder / entry["file"]).read_bytes())
        for step in (it for it in file["workflow"].values() if it["type"] == "action"):
            action, secrets, notes = build_action(step, file)
            assert [it for it in notes if it[0] == "error"] == []
            assert not any(it in str(action) for it in secrets.values())
            count += len(describe(action, {}))
    assert count > 100


@pytest.mark.parametrize(
    ("command", "allowed", "wants"),
    [
        ({"type": "manual"}, {}, False),
        (http("GET https://a.test"), {}, True),
        (http("GET https://a.test"), {"hosts": ["b.test"]}, False),
        ({"type": "http-api"}, {"hosts": ["a.test"]}, True),
        ({"type": "bash", "command": "ls"}, {"commands": ["sh"]}, True),
        ({"type": "bash", "command": "ls"}, {"commands": ["bash"]}, False),
        ({"type": "ssh", "command": "ls"}, {"commands": ["ssh"]}, True),
        ({"type": "sigma", "command": "a"}, {}, True),
    ],
)
def test_a_catch_all_handler_takes_what_perdure_will_not_do(command, allowed, wants):
    assert wants_handler(built(command).action, Policy(**allowed)) is wants


def test_a_dry_run_describes_each_item():
    commands = [http("POST /__a__/__b__", content="xy"), {"type": "bash", "command": "ls __a__"}]
    login = {"type": "oauth2", "kms": True, "kms_key_identifier": "TOKEN"}
    made = built(*commands, {"type": "manual"}, targets=[at("https://a.test")], login=login)
    assert describe(made.action, {"__a__": "a b"}) == [
        "send POST https://a.test/a%20b/__b__ with 2 bytes",
        "ask for approval of bash: ls 'a b'",
        "ask a person",
    ]


def test_a_handler_gets_its_own_copy_of_the_commands_as_they_were_written():
    command = http("GET /__a__?token=hunter2", headers={"Accept": ["a"]})
    made = built(command)
    job_fields(made.action)["commands"][0]["headers"]["Accept"].clear()
    agent = {"type": "group", "name": "SOC"}
    fields = job_fields(made.action, made.secrets)
    assert fields == {"commands": [command], "targets": [], "agent": agent}
