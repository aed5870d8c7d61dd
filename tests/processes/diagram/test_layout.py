import random

import pytest

from perdure.processes.diagram.geometry import holds, overlap
from tests.processes.diagram.pictures import Picture, boxes, drawing, faults, flows, laid_out


def tasks(ids):
    return "".join(f'<task id="{id}"/>' for id in ids)


def test_the_longest_path_runs_straight_with_branches_below_and_loops_do_not_bend_it():
    [sheet] = laid_out(drawing(tasks("abcdex") + flows("a x e", "a b c d e", "d b")))
    centres = {id: box.centre for id, box in boxes(sheet).items()}
    assert sorted("edcba", key=lambda id: centres[id].x) == list("abcde")
    assert len({centres[id].y for id in "abcde"}) == 1
    assert centres["x"].y > centres["a"].y


def test_pools_hold_their_lanes_and_lanes_their_nodes():
    lanes = (
        '<laneSet><lane id="one"><flowNodeRef>a</flowNodeRef></lane><lane id="two">'
        '<flowNodeRef>b</flowNodeRef><childLaneSet><lane id="inner"><flowNodeRef>b</flowNodeRef>'
        "</lane></childLaneSet></lane></laneSet>"
    )
    others = (
        '<process id="q"><task id="c"/></process><collaboration id="all">'
        '<participant id="ours" processRef="p"/><participant id="theirs" processRef="q"/>'
        '<participant id="closed"/><messageFlow id="m" sourceRef="b" targetRef="c"/>'
        '<messageFlow id="n" sourceRef="c" targetRef="closed"/></collaboration>'
    )
    [sheet] = laid_out(drawing(lanes + tasks("ab") + flows("a b"), others))
    where = boxes(sheet)
    pairs = ["one a", "inner b", "two inner", "ours one", "ours two", "theirs c"]
    for outer, inner in map(str.split, pairs):
        assert holds(where[outer], where[inner].centre)
    for a, b in [("one", "two"), ("ours", "theirs"), ("theirs", "closed")]:
        assert not overlap(where[a], where[b])
    assert {link.id for link, _ in sheet.lines} == {"a-b", "m", "n"}


def tangle(chance, prefix, depth):
    kinds = ["task", "exclusiveGateway", "intermediateCatchEvent", "subProcess"]
    nodes = {f"{prefix}{n}": chance.choice(kinds) for n in range(chance.randint(1, 12))}
    parts, sources = [], list(nodes)
    for id, kind in nodes.items():
        inner = tangle(chance, f"{id}_", depth - 1) if kind == "subProcess" and depth else ""
        parts.append(f'<{kind} id="{id}" name="{"word " * chance.randint(0, 8)}">{inner}</{kind}>')
        for n in range(chance.choice([0, 0, 1, 3]) if kind in ("task", "subProcess") else 0):
            parts.append(f'<boundaryEvent id="{id}b{n}" attachedToRef="{id}"/>')
            sources.append(f"{id}b{n}")
    pairs = [f"{chance.choice(sources)} {chance.choice(list(nodes))}" for _ in sources * 2]
    members = [f"<flowNodeRef>{id}</flowNodeRef>" for id in nodes]
    lanes = [f'<lane id="{prefix}l{n}">{"".join(members[n::2])}</lane>' for n in range(2)]
    parts += [f"<laneSet>{''.join(lanes)}</laneSet>"] * chance.randint(0, 1)
    return "".join(parts) + flows(*pairs[: chance.randint(0, len(pairs))])


@pytest.mark.parametrize("first", [0, 50, 100])
def test_in_any_graph_no_nodes_overlap_and_no_flow_crosses_one(first):
    for seed in range(first, first + 50):
        [sheet] = laid_out(drawing(tangle(random.Random(seed), "n", 1)))
        assert list(faults(sheet)) == [], seed


def test_a_long_process_with_many_loops_needs_no_recursion():
    ids = [f"n{n}" for n in range(1500)]
    loops = [f"{id} n0" for id in ids[::10]]
    picture = Picture(drawing(tasks(ids) + flows(" ".join(ids), *loops)))
    assert len(picture.elements) == 1500 + 1499 + 150


def test_deeply_nested_sub_processes_go_on_further_sheets():
    body = "".join(f'<subProcess id="s{n}">' for n in range(12)) + tasks("a")
    drawn = laid_out(drawing(body + "</subProcess>" * 12))
    assert len(drawn) == 3
    assert "a" in boxes(drawn[-1])


def test_references_that_lead_nowhere_or_in_circles_do_no_harm():
    body = (
        '<boundaryEvent id="a" attachedToRef="a"/><boundaryEvent id="b" attachedToRef="gone"/>'
        '<task id="c"/><task id="c"/><task/><association id="x" sourceRef="x" targetRef="c"/>'
        '<laneSet><lane id="l"><flowNodeRef>l</flowNodeRef><flowNodeRef/></lane></laneSet>'
    )
    pools = (
        '<collaboration id="all"><participant id="one" processRef="p"/>'
        '<participant id="two" processRef="all"/></collaboration>'
    )
    picture = Picture(drawing(body + flows("a b c gone", "c p", "c l"), pools))
    assert set(picture.elements) >= {"a", "b", "c", "a-b", "b-c"}
