"""Other people's playbooks. A handler takes every step, so none of their commands is run."""

import json

import pytest

from tests.conformance import playbooks
from tests.support import corpus


def real(file):
    return json.loads(corpus.require(f"cacao/{file}").read_bytes())


def named(book, ids):
    return [book["workflow"][id].get("name") for id in ids]


def test_every_real_playbook_has_the_right_counts_and_verdict():
    counts, verdicts, _ = playbooks.score(corpus.require(playbooks.PART))
    assert counts.total > 0
    assert counts.failures + verdicts.failures == []


async def test_soarcas_example_counts_to_five(calm_site, desk):
    book = real("soarca/docs-example.json")
    name = "__soarca_ssh_result__"

    def shell(job):
        counts = job.name == "Increment the counter"
        return {name: str(int(job.variables[name]) + 1) if counts else "2025-06-01"}

    shells = [id for id, it in book["workflow"].items() if name in it.get("out_args", ())]
    result = await calm_site.run(desk.load(book, dict.fromkeys(shells, shell)), {})
    assert result[name] == "5"
    assert named(book, desk.done[2:]) == ["Increment the counter"] * 5 + ["Send OpenC2 command"]


@pytest.mark.parametrize(("answer", "steps"), [(True, 20), (False, 13)])
async def test_seven_branches_that_meet_run_the_rest_once(calm_site, desk, answer, steps):
    book = real("casp/OlympicDestroyer_IOB-quarantine-and-remediate.json")
    answers = {
        id: dict.fromkeys(it["out_args"], answer)
        for id, it in book["workflow"].items()
        if "out_args" in it
    }
    await calm_site.run(desk.load(book, answers), {})
    assert len(desk.done) == len(set(desk.done)) == steps
    last = book["workflow"][desk.done[-1]]
    assert book["workflow"][last["on_completion"]]["type"] == "end"
