import pytest

from perdure.processes.model import Process
from tests.processes.kernel.hosts import Instance, model
from tests.support.sites import alert_timers, calm_site, site  # noqa: F401


@pytest.fixture(params=[False, True], ids=["straight", "resuming"])
def play(request):
    """Starts an instance of the process that has these parts."""

    def play(*parts, given=None, **options):
        process = parts[0] if isinstance(parts[0], Process) else model(*parts)
        return Instance(process, given, request.param, **options)

    return play
