import json
import subprocess
import sys
import xml.etree.ElementTree as ET

import pytest

from tests.processes.cacao import books
from tests.support import corpus
from tests.support.diagrams import call, diagram, process, user

ENTITIES = "".join(f'<!ENTITY e{n} "{f"&e{n - 1};" * 10}">' for n in range(1, 10))
BAD = {
    "bomb.bpmn": (f'<!DOCTYPE d [<!ENTITY e0 "x">{ENTITIES}]><d a="&e9;"/>', "DOCTYPE"),
    "large.bpmn": (f"<a>{' ' * 2**24}</a>", "past the limit of 16 MiB"),
    "prose.bpmn": ("hello", "not well-formed XML"),
    "empty.bpmn": ("", "is empty"),
    "page.xml": ("<html/>", "not BPMN 2.0"),
    "other.json": ('{"a": 1}', "no CACAO playbook"),
}


@pytest.fixture
def files(shell):
    shell.write("good.bpmn", diagram(process("start -> pay -> c -> end", call("c", "elsewhere"))))
    shell.write("bad.bpmn", diagram(process("start -> xor -[1 +]-> end", "xor -[default]-> end2")))
    shell.write("book.json", json.dumps(books.playbook("act", act=books.action())))
    return shell


def test_what_a_handler_or_another_file_could_supply_is_a_warning(files):
    good, book = files.objects("check", "good.bpmn", "book.json")
    problems = good.pop("problems")
    assert good == {
        "file": "good.bpmn",
        "runnable": True,
        "nodes": 4,
        "flows": 3,
        "processes": ["main"],
    }
    lines = files.read("good.bpmn").split("\n")
    assert {it["element"] for it in problems} == {"pay", "c"}
    for problem in problems:
        assert list(problem) == ["severity", "element", "line", "message"]
        assert problem["severity"] == "warning"
        assert f'id="{problem["element"]}"' in lines[problem["line"] - 1]
    assert (book["runnable"], book["nodes"], book["flows"], book["problems"]) == (True, 3, 0, [])
    assert not files.store.exists()


def test_an_error_in_one_file_gives_2_and_the_others_are_still_checked(files):
    lines = files("check", "bad.bpmn", "book.json", code=2).stdout.splitlines()
    assert lines[0].startswith("bad.bpmn:")
    assert ": error: xor-end: " in lines[0]
    assert lines[-2:] == [
        "book.json (3 nodes) can run: no problems.",
        "Checked 2 files: 1 can run, 1 cannot; 1 error.",
    ]


def test_a_process_is_chosen_as_for_run_and_an_unknown_one_is_its_files_problem(files):
    drawn = process("start2 -> xor -[1 +]-> end2", id="drawn", isExecutable=False)
    files.write("two.bpmn", diagram(process("start -> ask -> end", user("ask")), drawn))
    found = files.objects("check", "two.bpmn", "two.bpmn:drawn", code=2)
    assert [(it["file"], it["runnable"]) for it in found] == [
        ("two.bpmn", True),
        ("two.bpmn", False),
    ]
    book, good = files.objects("check", "book.json", "good.bpmn", "--process", "main", code=2)
    assert "has no process 'main'" in book["problems"][0]["message"]
    assert good["runnable"]


def test_each_file_that_cannot_be_read_gets_one_error(shell):
    for name, (text, _) in BAD.items():
        shell.write(name, text)
    (shell.directory / "folder.bpmn").mkdir()
    complaints = {name: complaint for name, (_, complaint) in BAD.items()}
    complaints |= {"folder.bpmn": "directory", "gone.bpmn": "No such file", "flows.py": "is Python"}
    found = shell.objects("check", *complaints, code=2)
    assert [it["file"] for it in found] == list(complaints)
    for it in found:
        (problem,) = it["problems"]
        assert (it["runnable"], problem["severity"]) == (False, "error")
        assert complaints[it["file"]] in problem["message"]


def test_run_refuses_such_a_file_before_it_makes_a_store(shell):
    shell.write("bomb.bpmn", BAD["bomb.bpmn"][0])
    (shell.directory / "folder.bpmn").mkdir()
    assert "DOCTYPE" in shell("run", "bomb.bpmn", code=2).stderr
    assert "Is a directory" in shell("start", "folder.bpmn", code=2).stderr
    assert shell.refusal("worker", "bom.bpmn").endswith("Did you mean 'bomb.bpmn'?")
    assert not shell.store.exists()


def test_with_svg_the_picture_has_stdout_to_itself(files):
    done = files("check", "good.bpmn", "--svg")
    assert ET.fromstring(done.stdout).tag.endswith("svg")
    assert "It needs a handler" in done.stderr
    assert "draws one file" in files.refusal("check", "good.bpmn", "book.json", "--svg")


def test_every_public_file_gets_a_verdict_with_its_counts(shell):
    indexes = [*corpus.require("bpmn").glob("*/index.json"), corpus.require("cacao/index.json")]
    files = {
        str(index.parent / it["file"]): it
        for index in indexes
        for it in json.loads(index.read_text())
    }
    assert len(indexes) > 1
    for listed, it in zip(files.values(), shell.objects("check", *files, code=2), strict=True):
        nodes = sum((listed.get("flow_nodes") or listed.get("steps") or {}).values())
        assert (it["nodes"], it["flows"]) == (nodes, listed.get("sequence_flows", 0)), it["file"]


def test_help_imports_nothing_that_reads_or_runs_a_process():
    command = [sys.executable, "-X", "importtime", "-m", "perdure", "--help"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert "perdure.cli.commands.check" in imported
    assert not imported & {"lxml", "lark", "httpx", "perdure.feel", "perdure.processes.model"}
