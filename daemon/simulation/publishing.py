"""Hide from a trial's planner the prices that would not yet have been published."""

import math
from collections.abc import Mapping
from datetime import timedelta

from daemon.control.conditions import with_series
from daemon.control.records.cycle import LivePlan, PlanRequest
from daemon.control.records.entries import DaySaving, RecordedDay
from daemon.control.records.hooks import Planning
from daemon.site.derived.rates import tariff_of
from daemon.site.model import Site
from twin.billing.periods import touching
from twin.billing.prices import PriceSeries

_PAST = timedelta(days=8)  # a plan takes its usual prices from the last week


class AsPublished:
    """A planner that wraps another, and gives each plan only the prices published by its time."""

    def __init__(self, planner: Planning, site: Site) -> None:
        self._planner, self._site = planner, site
        filed = {name: tariff_of(site, name).series for name in site.tariffs}
        self._series: Mapping[str, PriceSeries] = {n: each for n, each in filed.items() if each}

    async def plan(self, request: PlanRequest) -> LivePlan:
        """Plan on the prices that are known at the request's time."""
        now, known = request.snapshot.at, {}
        for name, whole in self._series.items():
            series = tariff_of(self._site, name, whole, now).series or whole
            recent = touching(series.periods, (now - _PAST).timestamp(), math.inf)
            known[name] = PriceSeries.of_periods(recent or series.periods)
        return await self._planner.plan(with_series(request, known))

    async def review(self, day: RecordedDay) -> DaySaving:
        """Pass a day's review on to the wrapped planner."""
        return await self._planner.review(day)
