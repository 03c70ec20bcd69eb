"""The times at which the site file forbids an asset to run.

The planner reads the same keys by its own code, so that the guard can catch its mistakes.
"""

from __future__ import annotations

from datetime import datetime, time, timedelta

from daemon.site.model import Site
from daemon.site.sections.assets import Pump, Valve, Window
from daemon.site.sections.calendar import DAY_NAMES, minute_of_day


class Outages:
    """Tells which assets are inside one of their "off" windows."""

    def __init__(self, site: Site) -> None:
        self._site, self._holidays = site, site.holidays.calendar()
        assets: dict[str, Pump | Valve] = {**site.pumps, **site.valves}
        self._windows = [
            (name, w) for name, keys in assets.items() for w in keys.windows if w.state == "off"
        ]

    def at(self, now: datetime) -> frozenset[str]:
        """The assets that must be off at an instant."""
        return frozenset(name for name, window in self._windows if self._holds(window, now))

    def _holds(self, window: Window, now: datetime) -> bool:
        site, start, until = self._site, window.start, window.until
        if isinstance(start, datetime) and isinstance(until, datetime):
            return site.instant(start) <= now < site.instant(until)
        first, last = minute_of_day(str(start)), minute_of_day(str(until))
        today = now.astimezone(site.tzinfo).date()
        for day in (today, today - timedelta(days=1)):
            name = "holiday" if day in self._holidays else DAY_NAMES[day.weekday()]
            begins = datetime.combine(day, time()) + timedelta(minutes=first)
            ends = begins + timedelta(minutes=last - first, days=last <= first)
            if name in (window.days or DAY_NAMES) and site.instant(begins) <= now < site.instant(
                ends
            ):
                return True
        return False
