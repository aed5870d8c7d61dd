import asyncio
import shutil
import sys
from pathlib import Path

import pytest

import perdure
from tests.cli import plant
from tests.cli.shell import PATIENCE_S, Shell

FLOWS = Path(__file__).with_name("flows.py")


@pytest.fixture
def shell(tmp_path):
    """A directory with `flows.py`, `plant.py` and no store."""
    shutil.copy(FLOWS, tmp_path)
    shutil.copy(plant.__file__, tmp_path)
    with Shell(tmp_path) as shell:
        yield shell


@pytest.fixture
def own_imports(shell, monkeypatch):
    """For a test that imports the shell's files into this process."""
    monkeypatch.chdir(shell.directory)
    monkeypatch.setattr(sys, "path", list(sys.path))
    before = set(sys.modules)
    yield
    for name in set(sys.modules) - before:
        if str(shell.directory) in repr(sys.modules[name]):
            del sys.modules[name]


@pytest.fixture(scope="session")
def _history(tmp_path_factory):
    directory = tmp_path_factory.mktemp("history")
    shutil.copy(FLOWS, directory)
    with Shell(directory) as shell:
        shell("run", "flows:everything", "--key", "done")
        shell("run", "flows:hostile", "--key", "failed", code=1)
        shell("run", "flows:approval", "--key", "held", "--limit", "journal_entries=2", code=1)
        busy = shell.spawn("run", "flows:busy", "--key", "busy", "--drain", "0")
        shell.wait_for_entry("InvokeRetrying", "busy")
        shell.wait_for_entry('"Signal"', "busy~4")
        shell.stop(busy, code=143)
    return directory / "perdure.db"


@pytest.fixture
def used(shell, _history):
    """The same with a store, which has the executions done, failed, held and busy."""
    shutil.copy(_history, shell.directory)
    return shell


@pytest.fixture
def through_api(shell, monkeypatch):
    """Runs `work(runtime)` on the shell's store, which is quicker than a command for each step."""
    monkeypatch.chdir(shell.directory)

    def run(work, workflows=(), **options):
        async def main():
            async with perdure.Runtime(shell.store, workflows, **options) as runtime:
                return await asyncio.wait_for(work(runtime), PATIENCE_S)

        return asyncio.run(main())

    return run
