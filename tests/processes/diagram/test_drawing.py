import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perdure.processes.diagram import text
from tests.processes.diagram.pictures import (
    Picture,
    at,
    boxes,
    drawing,
    edge,
    flows,
    laid_out,
    plane,
)

ROW = '<task id="a"/><task id="b"/><task id="c"/><task id="d"/>' + flows("a b c d")


def test_marked_elements_and_flows_carry_their_state_as_a_class():
    picture = Picture(
        drawing(ROW), finished={"a": 1, "a-b": 1, "d": 0, "gone": 1}, active={"b": 1}, failed=["c"]
    )
    assert picture.classes() == {"a": "finished", "a-b": "finished", "b": "active", "c": "failed"}
    assert picture.root.findtext("{*}desc").endswith("Failed: c. Active: b. Finished: a.")


def test_states_differ_without_colour():
    picture = Picture(drawing(ROW), finished={"a": 1, "a-b": 1}, active={"b": 1}, failed=["c"])
    assert len({picture.form(id) for id in "abcd"}) == 4
    assert picture.form("a-b")[0][-1] != picture.form("b-c")[0][-1]


def test_counts_above_one_are_shown_and_what_is_active_again_shows_both():
    picture = Picture(drawing(ROW), finished={"a": 1, "b": 12, "a-b": 3}, active={"b": 2})
    assert picture.words("a") == []
    assert picture.words("b") == ["2", "12"]
    assert picture.words("a-b") == ["\N{MULTIPLICATION SIGN}3"]
    assert picture.classes()["b"] == "active"


def test_there_is_a_legend_only_with_marks():
    assert 'class="legend"' not in Picture(drawing(ROW)).source
    assert 'class="legend"' in Picture(drawing(ROW), active={"a": 1}).source


def test_every_kind_of_node_looks_different():
    triggers = "message timer error escalation signal compensate conditional link cancel terminate"
    definitions = ["", *(f"<{trigger}EventDefinition/>" for trigger in triggers.split())]
    definitions.append(definitions[1] + definitions[2])
    events = ["startEvent", "intermediateCatchEvent", "endEvent"]
    nodes = [(kind, "", inner) for kind in events for inner in definitions]
    tasks = ["user", "service", "send", "receive", "manual", "script", "businessRule"]
    others = ["task", "callActivity", "subProcess", "transaction", "adHocSubProcess"]
    gateways = ["exclusive", "inclusive", "parallel", "complex", "eventBased"]
    kinds = [*others, *(f"{t}Task" for t in tasks), *(f"{g}Gateway" for g in gateways)]
    nodes += [(kind, "", "") for kind in kinds]
    nodes += [
        ("intermediateThrowEvent", "", definitions[1]),
        ("startEvent", 'isInterrupting="false"', definitions[1]),
        ("startEvent", 'parallelMultiple="true"', definitions[-1]),
        ("subProcess", 'triggeredByEvent="true"', ""),
        ("eventBasedGateway", 'instantiate="true"', ""),
        ("task", 'isForCompensation="true"', ""),
        ("task", "", "<standardLoopCharacteristics/>"),
        ("task", "", "<multiInstanceLoopCharacteristics/>"),
        ("task", "", '<multiInstanceLoopCharacteristics isSequential="true"/>'),
    ]
    forms = {
        Picture(drawing(f'<{kind} id="n" {more}>{inner}</{kind}>')).form("n")
        for kind, more, inner in nodes
    }
    assert len(forms) == len(nodes)


def test_default_and_conditional_flows_are_marked_but_not_conditions_of_a_gateway():
    condition = "<conditionExpression>x</conditionExpression>"
    picture = Picture(
        drawing(
            '<task id="a" default="default"/><exclusiveGateway id="g"/><task id="b"/>'
            '<sequenceFlow id="default" sourceRef="a" targetRef="b"/>'
            f'<sequenceFlow id="if" sourceRef="a" targetRef="g">{condition}</sequenceFlow>'
            f'<sequenceFlow id="plain" sourceRef="g" targetRef="b">{condition}</sequenceFlow>'
        )
    )
    assert [len(picture.form(id)) for id in ("default", "if", "plain")] == [3, 3, 2]


def test_labels_stay_text():
    attack = "&lt;script&gt;a()&lt;/script&gt; &amp; &quot;"
    picture = Picture(drawing(f'<task id="a&quot; onload=&quot;x" name="{attack}"/>'))
    [id] = picture.elements
    assert id == 'a" onload="x'
    assert picture.elements[id].findtext("{*}title") == '<script>a()</script> & "'
    tags = {each.tag.rpartition("}")[2] for each in picture.root.iter()}
    assert tags <= {"svg", "title", "desc", "g", "rect", "text"}


def test_scripts_conditions_and_extensions_are_not_stored():
    stored = drawing(
        '<scriptTask id="a"><documentation>hunter2</documentation><script>hunter2</script>'
        '<extensionElements><task id="x" name="hunter2"/></extensionElements></scriptTask>'
        '<sequenceFlow id="f" sourceRef="a" targetRef="a">'
        "<conditionExpression>hunter2</conditionExpression></sequenceFlow>"
    )
    assert b"hunter2" not in bytes(stored)


def test_a_drawing_that_was_stored_earlier_still_draws():
    stored = (
        b'{"processes":{"p":"Order"},"shapes":[{"id":"a","kind":"userTask","name":"Check",'
        b'"parent":"p","traits":["loop"]},{"id":"b","kind":"endEvent","parent":"p",'
        b'"symbol":"error"}],"links":[{"id":"f","source":"a","target":"b"}],"planes":[{"id":"p",'
        b'"places":[{"id":"a","box":[0,0,100,80]},{"id":"b","box":[200,22,36,36]}],'
        b'"routes":[{"id":"f","points":[[100,40],[200,40]]}]}]}'
    )
    picture = Picture(msgspec.Raw(stored))
    assert (picture.root.findtext("{*}title"), picture.words("a")) == ("Order", ["Check"])
    assert boxes(laid_out(stored)[0]) == {"a": (0, 0, 100, 80), "b": (200, 22, 36, 36)}


TWO = '<task id="a"/><task id="b"/>' + flows("a b")


def test_the_files_own_layout_is_kept_and_its_lines_end_at_the_outlines():
    line = edge("a-b", (50, 40), (50, 340), (550, 340))
    [sheet] = laid_out(drawing(TWO, plane("p", at("a", 0, 0), at("b", 500, 300), line)))
    assert boxes(sheet) == {"a": (0, 0, 100, 80), "b": (500, 300, 100, 80)}
    assert [(round(x), round(y)) for x, y in sheet.lines[0][1].points] == [
        (50, 80),
        (50, 340),
        (500, 340),
    ]


@pytest.mark.parametrize(
    "line", ["", edge("a-b", (100, 40), (-900, -900)), edge("a-b", ("NaN", 1))]
)
def test_a_missing_or_stray_line_is_drawn_anew(line):
    [sheet] = laid_out(drawing(TWO, plane("p", at("a", 0, 0), at("b", 500, 0), line)))
    assert [(round(x), round(y)) for x, y in sheet.lines[0][1].points] == [(100, 40), (500, 40)]


@pytest.mark.parametrize("width", ["NaN", "inf", "1e300", "-5", "0", "wide", ""])
def test_a_layout_with_an_unusable_shape_is_replaced(width):
    stored = drawing(TWO, plane("p", at("a", 0, 0), at("b", 500, 300, width)))
    assert Picture(stored).source == Picture(drawing(TWO)).source


def test_a_vast_layout_is_scaled_to_a_size_that_can_be_rasterised():
    picture = Picture(drawing(TWO, plane("p", at("a", -99_000, 0), at("b", 99_000, 99_000))))
    assert picture.root.get("width") == "8000"


SUB = f'<subProcess id="s" name="Inner">{TWO}</subProcess>'


@pytest.mark.parametrize("own", ["", plane("s", at("a", 0, 0), at("b", 700, 0))])
def test_a_collapsed_sub_process_is_drawn_below_with_its_own_plane_if_it_has_one(own):
    top, below = laid_out(drawing(SUB, plane("p", at("s", 0, 0)), own))
    assert (set(boxes(top)), below.title, set(boxes(below))) == ({"s"}, "Inner", {"a", "b"})
    assert (boxes(below)["b"].x == 700) == bool(own)


def test_a_sub_process_is_expanded_if_its_content_lies_in_it():
    [sheet] = laid_out(
        drawing(SUB, plane("p", at("s", 0, 0, 400, 200), at("a", 20, 50), at("b", 200, 50)))
    )
    assert sheet.figures[0][1].expanded


def test_only_the_process_that_was_asked_for_is_drawn():
    stored = drawing(TWO, '<process id="q"><task id="c"/></process>')
    assert set(Picture(stored, "q").elements) == {"c"}
    assert set(Picture(stored, "neither").elements) == {"a", "b", "a-b", "c"}


def test_a_label_too_long_for_its_task_is_cut_and_kept_as_its_title():
    name = " ".join(["word"] * 150)
    picture = Picture(drawing(f'<task id="a" name="{name}"/>', plane("p", at("a", 0, 0))))
    assert picture.words("a")[-1].endswith("…")
    assert picture.elements["a"].findtext("{*}title") == name


@settings(deadline=None, max_examples=100)
@given(st.text("abW注 -_/.\n"), st.integers(15, 200))
def test_wrapping_loses_nothing_and_keeps_to_the_width(words, width):
    lines = text.wrap(words, width, 12)
    assert "".join("".join(lines).split()) == "".join(words.split())
    assert text.extent(lines, 12)[0] <= width + 0.001
