import pytest

from perdure.cli.handlers import load_handlers
from perdure.errors import UsageError
from tests.support.diagrams import diagram, process

pytestmark = pytest.mark.usefixtures("own_imports")

FUNCTIONS = """
from time import sleep
from shutil import copy
def charge_card(job): ...
def default(job): ...
def _helper(job): ...
class Receipt: ...
"""


def test_functions_are_found_by_name_but_not_those_of_a_library(shell):
    shell.write("tasks.py", FUNCTIONS)
    handlers = load_handlers("tasks.py")
    assert set(handlers) == {"charge_card", "default"}
    assert handlers["charge-card"].__name__ == handlers["charge.card"].__name__ == "charge_card"
    assert handlers["*"].__name__ == "default"


def test_a_table_hides_the_functions_and_a_name_chooses(shell):
    shell.write("tasks.py", FUNCTIONS + "handlers = {'a': default}\nspare = {'b': default}")
    assert list(load_handlers("tasks")) == ["a"]
    assert list(load_handlers("tasks.py:spare")) == ["b"]
    assert load_handlers("tasks:charge_card")["*"].__name__ == "charge_card"


@pytest.mark.parametrize(
    ("code", "given", "complaint"),
    [
        ("import os", "tasks.py", "has no handlers"),
        ("def pay(job): ...", "tasks:payy", "Did you mean 'pay'"),
        ("handlers = {'pay': 3}", "tasks", "'pay'"),
    ],
)
def test_what_gives_no_handlers_is_explained(shell, code, given, complaint):
    shell.write("tasks.py", code)
    with pytest.raises(UsageError, match=complaint):
        load_handlers(given)


def test_a_misspelt_key_gets_a_warning(shell):
    shell.write("pay.bpmn", diagram(process("start -> charge -> end")))
    shell.write("tasks.py", "def f(job): ...\nhandlers = {'chrage': f, '*': f}")
    warning = "No task has the id or the type 'chrage'. Did you mean 'charge'?"
    assert warning in shell("run", "pay.bpmn", "--handlers", "tasks.py").stderr
