"""`tasks` and `publish`, from another process than the one that waits."""

import json

import pytest

from tests.support.diagrams import (
    boundary,
    catch,
    diagram,
    error,
    process,
    receive,
    script,
    signal,
    user,
)


@pytest.fixture
def waiting(shell):
    """A run, and the task that it waits for."""
    parts = ("start -> ask -> end", "refused -> note -> end2", user("ask", name="Check\nit"))
    refusal = (boundary("refused", "ask", error("NO")), script("note", "refused", "true"))
    shell.write("ask.bpmn", diagram(process(*parts, *refusal)))
    run = shell.spawn("run", "ask.bpmn", "--key", "k")
    assert shell.told(run, "Waiting") == "Waiting for the task 'Check it'"
    return run, shell.object("tasks")


def test_a_task_is_listed_and_completed_once(shell, waiting):
    run, task = waiting
    assert (task["key"], task["element"], task["kind"]) == ("k", "ask", "user")
    assert shell.object("show", "k")["tasks"] == [task]
    assert shell.object("tasks", "show", task["id"]) == task
    row = shell("tasks", "--key", "k").stdout.splitlines()[1]
    assert row.split()[:5] == [task["id"], "user", "Check", "it", "k"]
    assert "No execution has the key" in shell.refusal("tasks", "--key", "other")

    answered = shell.object("tasks", "complete", task["id"][:4], '{"ok": true}')
    assert answered == {"id": task["id"], "key": "k", "completed": True}
    assert json.loads(shell.finish(run).stdout) == {"ok": True}
    assert "No open task" in shell.refusal("tasks", "complete", task["id"])
    assert shell.objects("tasks") == []


def test_a_rejection_is_an_incident(shell, waiting):
    run, task = waiting
    shell("tasks", "reject", task["id"], "--reason", "too dear")
    assert "A person rejected it: too dear" in shell.finish(run, code=1).stderr


def test_a_rejection_with_a_code_is_that_error(shell, waiting):
    run, task = waiting
    shell("tasks", "reject", task["id"], "--code", "NO")
    assert json.loads(shell.finish(run).stdout) == {"refused": True}


def test_a_message_and_a_signal_reach_a_run_and_a_near_miss_says_what_would(shell):
    parts = ("start -> paid -> open -> end", receive("paid", "Paid", key="order"))
    shell.write("mail.bpmn", diagram(process(*parts, catch("open", signal("Open")))))
    run = shell.spawn("run", "mail.bpmn", "--key", "k", "--input", '{"order": 17}')
    pay = shell.told(run, "publish Paid --correlation 17")
    awaited = '"subscriptions":[{"topic":"Paid","correlation":"17","broadcast":false}]'
    assert awaited in shell("show", "k", "--json").stdout
    missed = shell("publish", "Paid", "--correlation", "18", "--ttl", "90s")
    assert missed.stdout == "Nothing waits for this 'Paid' yet, so it is kept for 1 min 30 s.\n"
    assert pay in missed.stderr
    assert shell.paste(pay, '{"sum": 3}').stdout == "Delivered 'Paid'.\n"

    broadcast = shell.told(run, "publish Open --broadcast")
    assert broadcast in shell("publish", "Open", "--ttl", "0").stderr
    assert shell.paste(broadcast).stdout == "Broadcast 'Open' to 1 subscriber.\n"
    assert json.loads(shell.finish(run).stdout) == {"order": 17, "sum": 3}


def test_a_message_waits_for_its_process_and_its_id_counts_once(shell):
    shell.write("mail.bpmn", diagram(process("start -> paid -> end", receive("paid", "Paid"))))
    for payload, id in [("1", "a"), ("2", "a"), ("3", "b")]:
        assert shell.object("publish", "Paid", payload, "--id", id)["delivered"] == 0
    assert [shell.object("run", "mail.bpmn")["result"] for _ in "ab"] == [{"Paid": 1}, {"Paid": 3}]


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (("tasks", "complet", "x"), "Did you mean 'complete'?"),
        (("tasks", "show"), "Write: perdure tasks show ID"),
        (("tasks", "complete", "x", "[1]"), "JSON object of variables"),
        (("tasks", "complete", "x", "--code", "NO"), "only with `perdure tasks reject ID`"),
        (("publish", "Paid", "--broadcast", "--ttl", "1h"), "Drop --correlation and --ttl"),
        (("publish", "Paid", "{"), "The payload"),
    ],
)
def test_bad_usage_is_explained(shell, words, complaint):
    assert complaint in shell.refusal(*words)
    assert not shell.store.exists()
