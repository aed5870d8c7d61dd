"""The rules on other people's files: the faulty ones, the sound ones, and damaged copies."""

import copy
import json
import random

import pytest
from lxml import etree

from perdure.processes.bpmn.document import Document
from perdure.processes.bpmn.parsing import LONGEST_ID
from perdure.processes.bpmn.rules import RULES, check
from tests.conformance import betsy_rejections
from tests.processes.bpmn.rules import test_content, test_structure
from tests.support import corpus


def errors(folder):
    found = {
        path.relative_to(folder).as_posix(): check(Document(path.read_bytes()))
        for path in sorted(folder.rglob("*.bpmn"))
    }
    assert found
    return {name for name, all_ in found.items() if any(it.severity == "error" for it in all_)}


def test_every_one_of_betsys_faults_is_named():
    rejected, warned = betsy_rejections.score(corpus.require(betsy_rejections.PART))
    assert rejected.meets_bar
    assert rejected.failures + warned.failures == []


def test_a_problem_about_something_else_does_not_count():
    folder = corpus.require(betsy_rejections.PART)
    name = "reject/EXT037/EXT037_1_failure.bpmn"
    case = {"rule": "EXT037", "outcome": "reject", "why": ""}
    assert not betsy_rejections.failure(folder, name, case)
    assert betsy_rejections.failure(folder, name, {**case, "rule": "EXT038"})
    assert betsy_rejections.failure(folder, name, {**case, "inert": True})


def test_of_betsys_runnable_files_only_those_that_expect_it_are_refused():
    folder = corpus.require("betsy")
    processes = json.loads((folder / "expected.json").read_text(encoding="utf-8"))["processes"]
    expected = {
        name.removeprefix("run/")
        for name, process in processes.items()
        if any("ERROR" in case["expected"] for case in process["cases"])
    }
    assert errors(folder / "run") == expected


def test_of_real_files_only_those_that_their_own_engine_refuses_are_refused():
    assert errors(corpus.require("bpmn")) == {
        "spiff/bpmn/data_object_invalid.bpmn",
        "spiff/bpmn/invalid_cancel.bpmn",
    }


@pytest.mark.parametrize("engine", ["camunda7", "zeebe"])
def test_ordinary_files_of_camundas_modeller_get_no_warning(engine):
    for path in corpus.require(f"bpmn/{engine}").rglob("*.bpmn"):
        assert check(Document(path.read_bytes())) == [], path


def test_every_rule_has_a_case_of_our_own():
    cases = [*test_structure.FAULTY, *test_content.FAULTY]
    assert {case[-1].split()[1] for case in cases} == {rule.__name__ for rule in RULES}


def damage(root, dice):
    elements = Document(etree.tostring(root)).elements
    root, ids = elements[0], [it.get("id") for it in elements if it.get("id")]
    for _ in range(8):
        one, other = dice.choice(elements[1:]), dice.choice(elements)
        junk = dice.choice([*ids, "", "true", "-1", "a:b:c", "9" * 5000])
        match dice.randrange(6):
            case 0:
                one.tag = other.tag
            case 1:
                other.append(copy.deepcopy(one))
            case 2:
                one.attrib.clear()
            case 3:
                one.text = junk
            case _:
                name = dice.choice([*one.attrib, *other.attrib, "id"])
                one.set(name, junk[:LONGEST_ID] if name == "id" else junk)
    return etree.tostring(root)


def test_no_damage_to_a_file_makes_a_rule_crash():
    dice = random.Random(1)
    for path in sorted(corpus.require("betsy").rglob("*.bpmn")):
        root = Document(path.read_bytes()).root
        for _ in range(3):
            for problem in check(Document(damage(root, dice))):
                assert problem.line
                assert "; " in problem.message, "it names the cause, and then the fix"
