import subprocess
import sys

import pytest

import perdure
from tests.engine import jobs


@pytest.fixture
def folder(tmp_path):
    return str(tmp_path)


@pytest.fixture
async def client(store):
    async with perdure.Runtime(store) as runtime:
        yield runtime


@pytest.fixture
def worker(store):
    """Starts real `perdure worker` processes on the test's store, and kills what is left."""
    started = []

    def start(*options):
        command = [sys.executable, "-m", "perdure", "worker", jobs.__file__, "--store", store]
        started.append(subprocess.Popen([*command, *options], stderr=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        print(process.communicate()[1])
