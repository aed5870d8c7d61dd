import pytest

from tests.support.sites import alert_timers, calm_site, site  # noqa: F401
from tests.support.web import serving, web  # noqa: F401


@pytest.fixture
def other():
    """A second server, on another port."""
    with serving() as server:
        yield server
