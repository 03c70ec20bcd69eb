"""The cycle's "estimate and forecast" step."""

from daemon.site.model import Site
from daemon.site.tags import listed_signals
from daemon.tracking.tracker import SiteTracker
from daemon.tracking.twin_of_site import zones_of


def tracker_for(site: Site) -> SiteTracker:
    return SiteTracker(site, zones_of(site, listed_signals(site)))
