from tests.support.sites import alert_timers, calm_site, site
from tests.support.web import web

__all__ = ["alert_timers", "calm_site", "site", "web"]
