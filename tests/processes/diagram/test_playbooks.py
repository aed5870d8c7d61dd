from hypothesis import given, settings
from hypothesis import strategies as st

from perdure.processes.diagram import from_playbook
from tests.processes.diagram.pictures import Picture, boxes, laid_out


def playbook(**steps):
    return from_playbook({"id": "p", "workflow": steps})


def taken(stored, **marks):
    """Each marked edge, as the ids at its ends, with its count if that is shown."""
    picture = Picture(stored, **marks)
    return {
        link.source
        + link.target
        + "".join(w[1:] for w in picture.words(link.id) if w[1:].isdigit())
        for link, _ in laid_out(stored)[0].lines
        if link.id in picture.classes()
    }


SKIP = playbook(
    i={"type": "if-condition", "on_true": "a", "on_false": "z"},
    a={"type": "action", "on_completion": "z"},
    z={"type": "end"},
)


def test_a_branch_is_not_marked_just_because_both_its_ends_were_reached():
    assert taken(SKIP, finished={"i": 1, "a": 1, "z": 1}) == {"ia", "az"}
    assert taken(SKIP, finished={"i": 1, "z": 1}) == {"iz"}
    assert taken(SKIP, finished={"i": 3, "a": 1, "z": 3}) == {"ia", "az", "iz2"}


def test_the_branches_of_a_step_that_is_still_active_are_marked():
    stored = playbook(
        w={"type": "while-condition", "on_true": "a", "on_completion": "z"},
        a={"type": "action", "on_completion": "e"},
        e={"type": "end"},
        z={"type": "end"},
    )
    assert taken(stored, finished={"a": 2, "e": 2}, active={"w": 1, "a": 1}) == {"wa3", "ae2"}


def test_a_failed_step_leaves_by_its_failure_edge():
    stored = playbook(a={"type": "action", "on_success": "y", "on_failure": "n"}, y={}, n={})
    assert taken(stored, failed=["a"], active={"n": 1}) == {"an"}


def test_commands_conditions_and_credentials_are_not_stored():
    stored = from_playbook(
        {
            "workflow": {
                "a": {"type": "action", "commands": [{"type": "ssh", "command": "hunter2"}]},
                "i": {"type": "if-condition", "condition": "hunter2", "description": "hunter2"},
            },
            "authentication_info_definitions": {"x": {"password": "hunter2"}},
        }
    )
    assert b"hunter2" not in bytes(stored)
    assert set(Picture(stored).elements) == {"a", "i"}


def test_both_forms_of_the_layout_extension_are_used():
    line = {"connection_type": "on-completion", "x": [75, 75, 300], "y": [60, 230, 230]}
    published = {"type": "layout", "coordinates": {"x": 0, "y": 0, "outgoing_connections": [line]}}
    earlier = {"type": "coordinates", "x": 300, "y": 200, "width": 90, "height": 60}
    [sheet] = laid_out(
        playbook(
            a={"type": "action", "on_completion": "b", "step_extensions": {"x": published}},
            b={"type": "action", "step_extensions": {"x": earlier}},
        )
    )
    assert boxes(sheet) == {"a": (0, 0, 150, 60), "b": (300, 200, 90, 60)}
    assert sheet.lines[0][1].points[1] == (75, 230)


def test_characters_that_xml_cannot_hold_are_dropped():
    picture = Picture(playbook(a={"name": "x\x00\x1b\ufffey\ud800"}))
    assert picture.words("a") == ["xy?"]


WORDS = st.sampled_from(["a", "b", "", "start", "parallel", "while-condition", "\x00"])
JUNK = st.recursive(
    WORDS | st.none() | st.floats() | st.integers(-3, 300) | st.just(10**400),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=4,
)
NUMBER = st.integers(-3, 300) | JUNK
LINES = st.lists(
    st.fixed_dictionaries(dict.fromkeys("xy", st.lists(NUMBER, max_size=3))), max_size=2
)
LAYOUT = st.fixed_dictionaries(
    {"type": st.just("coordinates"), "x": NUMBER, "y": NUMBER},
    optional={"width": NUMBER, "height": NUMBER, "outgoing_connections": LINES},
)
STEP = st.fixed_dictionaries(
    {"step_extensions": st.fixed_dictionaries({"x": LAYOUT}) | JUNK},
    optional=dict.fromkeys(["type", "name", "commands", "cases", "on_true", "next_steps"], JUNK),
)


@settings(deadline=None, max_examples=150)
@given(JUNK, st.dictionaries(WORDS, STEP | JUNK, max_size=3))
def test_whatever_a_playbook_holds_its_steps_are_drawn(id, steps):
    picture = Picture(from_playbook({"id": id, "workflow": steps}), finished={"a": 2}, failed=["b"])
    assert {"a", "b"} & steps.keys() <= picture.elements.keys()


def test_each_playbook_of_a_file_has_its_own_picture_even_if_ids_repeat():
    stored = from_playbook(*({"id": id, "workflow": {"a": {"name": id}}} for id in "pq"))
    assert [Picture(stored, id).words("a") for id in "pq"] == [["p"], ["q"]]
