"""What the replayed daemon may know: demand so far, and prices once they are published."""

from __future__ import annotations

import math
from datetime import datetime, timedelta

from adapters.ports import History
from daemon.control.conditions import with_series
from daemon.control.estimation.outlook import timelines
from daemon.control.estimation.tracker import SiteTracker
from daemon.control.planning.maker import InlinePlanner, PlanMaker
from daemon.control.records.cycle import LivePlan, Outlook, PlanRequest, Snapshot
from daemon.control.records.hooks import Tracker
from daemon.site.derived.rates import tariff_of
from daemon.site.model import Site
from daemon.studies.replay.reconstruction import Reconstruction
from daemon.studies.replay.spans import LEAST_HISTORY, Span
from twin.billing.periods import touching
from twin.billing.prices import PriceSeries


def tracker_knowing(site: Site, span: Span, past: Reconstruction) -> Tracker:
    if span.options.perfect_foresight:
        return _Clairvoyant(past)
    tracker = SiteTracker(site, past.zones)
    tracker.recall(past.demand_m3s[past.demand_m3s.index < span.start], past.wear)
    return tracker


class _Clairvoyant:
    def __init__(self, past: Reconstruction) -> None:
        self._past = past

    def observe(self, snapshot: Snapshot) -> None:
        """It has nothing to learn."""

    async def outlook(self, snapshot: Snapshot, history: History) -> Outlook:
        past, now = self._past, snapshot.at
        coming = past.factors[past.factors.index > now - timedelta(hours=1)]
        zones = {zone.name: zone.consumers for zone in past.zones}
        return Outlook(timelines(coming, now), pump_wear=past.wear, zones=zones)


class PlannerOfItsTime(InlinePlanner):
    """Hands each plan the prices that were published by its time, and no later ones."""

    def __init__(self, maker: PlanMaker, span: Span) -> None:
        super().__init__(maker)
        self._span = span
        self.plans = self.infeasible = 0

    async def plan(self, request: PlanRequest) -> LivePlan:
        prices = {tariff: self._known(tariff, request.snapshot.at) for tariff in self._span.prices}
        plan = await super().plan(with_series(request, prices))
        self.plans += 1
        self.infeasible += bool(plan.problems)
        return plan

    def _known(self, tariff: str, now: datetime) -> PriceSeries:
        span = self._span
        known_at = None if span.options.perfect_foresight else now
        series = tariff_of(span.site, tariff, span.prices[tariff], known_at).series
        assert series is not None
        oldest_s = min((now - LEAST_HISTORY).timestamp(), series.seconds[-1])
        return PriceSeries.of_periods(touching(series.periods, oldest_s, math.inf))
