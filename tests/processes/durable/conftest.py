import pytest

import perdure
from tests.support import diagrams as d
from tests.support.sites import alert_timers, calm_site, site  # noqa: F401


@pytest.fixture
def load(tmp_path):
    """Writes a file and loads it. The parts are processes, or else those of its only one."""

    def load(*parts, file="test.bpmn", **options):
        whole = getattr(parts[0], "tag", "") == "process"
        path = d.write(tmp_path, *(parts if whole else [d.process(*parts)]), name=file)
        return perdure.load(path, **options)

    return load
