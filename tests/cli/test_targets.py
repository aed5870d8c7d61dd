import sys

import pytest

from perdure.cli.targets import load_codec, load_modules, load_target
from perdure.errors import UsageError

ONE = "import perdure\n@perdure.workflow(name='the-only')\nasync def only(): ...\n"


pytestmark = pytest.mark.usefixtures("own_imports")


@pytest.mark.parametrize("target", ["one.py", "one", "one:only", "./one.py:the-only"])
def test_the_ways_to_name_a_workflow(shell, target):
    shell.write("one.py", ONE)
    assert load_target(target).workflow is sys.modules["one"].only


def test_children_in_a_file_beside_the_target_are_served(shell):
    shell.write("app/one.py", ONE)
    shell.write("app/parent.py", "import one, perdure\n@perdure.workflow\nasync def top(): ...")
    target = load_target("app/parent.py")
    assert target.workflow.name == "top"
    assert [it.name for it in target.contents.workflows] == ["top", "the-only"]


def test_a_file_that_another_has_imported_is_loaded_once(shell):
    shell.write("one.py", ONE)
    shell.write("first.py", "import one")
    assert len(load_modules(["first.py", "one.py"]).workflows) == 1


def test_a_version_is_chosen_by_its_name_and_never_guessed(shell):
    shell.write("two.py", "from plant import greet_v1, greet_v2")
    assert load_target("two:greet@1").workflow.version == "1"
    assert load_target("two:greet_v2").workflow.version == "2"
    for target in ("two", "two:greet", "two:greet@3"):
        with pytest.raises(UsageError, match=r"has greet@1, greet@2\. Name one, as in two:"):
            load_target(target)


def test_a_queued_step_that_no_workflow_names_is_served_all_the_same(shell):
    spare = "import plant, perdure\n@perdure.step(queue=perdure.Queue('spare'))\ndef idle(): ..."
    shell.write("more.py", spare)
    queues = load_modules(["more"]).queues_to_serve(None)
    assert {queue.name for queue in queues} == {"spare", "presses", "orders"}


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("plant", "module:name or file.py:name"),
        ("plant:nothing", "plant has no codec 'nothing'"),
        ("plant:press", "the methods encode and decode"),
        ("perdure:Encryption", "is a class"),
    ],
)
def test_what_is_no_codec_is_explained(name, complaint):
    with pytest.raises(UsageError, match=complaint):
        load_codec(name)


def test_a_file_does_not_replace_a_loaded_module_of_its_name(shell):
    shell.write("json.py", ONE)
    standard = sys.modules["json"]
    workflow = load_target("json.py").workflow
    assert sys.modules["json"] is standard
    assert sys.modules[workflow.__module__].only is workflow


@pytest.mark.parametrize(
    ("target", "complaint"),
    [
        ("flows.py:twise", "Did you mean 'twice'? Its workflows: twice, echo"),
        ("flows:double", "is a step, not a workflow"),
        ("flows:Order", "Declare it with @perdure.workflow"),
        ("flows.py", "has several workflows: twice, echo"),
        ("flow.py:twice", "There is no file flow.py. Did you mean 'flows.py'?"),
        ("flow:twice", "There is no module 'flow'"),
        (":twice", "is not a module's name"),
        ("./", "is not a Python file"),
        ("json", "has no workflows"),
    ],
)
def test_an_unknown_target_is_explained(target, complaint):
    with pytest.raises(UsageError) as refusal:
        load_target(target)
    assert complaint in str(refusal.value)


@pytest.mark.parametrize("target", ["broken.py", "broken"])
@pytest.mark.parametrize(
    ("code", "error"),
    [
        ("import json\njson.loads('{')", "JSONDecodeError"),
        ("\nimport not_installed", "ModuleNotFoundError: No module named 'not_installed'"),
        ("\ndef (", "SyntaxError"),
        ("import sys\nsys.exit(0)", "SystemExit"),
        ("import perdure\nperdure.workflow(lambda: 1)", "UsageError"),
    ],
)
def test_a_failed_import_names_the_error_and_the_users_line(shell, target, code, error):
    shell.write("broken.py", code)
    with pytest.raises(UsageError, match=rf"failed at \S*broken\.py:2: {error}"):
        load_target(target)
