import pytest

from tests.processes.cacao.books import Desk
from tests.support.sites import alert_timers, calm_site, site

__all__ = ["alert_timers", "calm_site", "site"]


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)
