import json
import shutil
from pathlib import Path

import pytest

from tests.cli.shell import Shell

EXAMPLE = Path(__file__).parents[2] / "examples" / "order"
RUN = ("run", "order.bpmn", "--handlers", "handlers.py", "--input")


@pytest.fixture
def shell(tmp_path):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    with Shell(tmp_path) as shell:
        yield shell


def test_a_small_order_is_charged_at_once(shell):
    result = shell.object(*RUN, '{"amount": 30}')["result"]
    assert result == {"amount": 30, "reserved": True, "receipt": "charged 30"}


def test_a_large_order_is_charged_once_it_is_approved(shell):
    run = shell.spawn(*RUN, '{"amount": 3000}', "--key", "large")
    approve = shell.told(run, "tasks complete")
    assert shell.object("show", "large")["process"]["active"] == {"approve": 1}
    shell.paste(approve)
    assert json.loads(shell.finish(run).stdout)["receipt"] == "charged 3000"


def test_a_large_order_that_nobody_approves_gives_its_stock_back(shell):
    result = shell.object(*RUN, '{"amount": 3000}', "--skip-time")["result"]
    assert result == {"amount": 3000, "reserved": False}
