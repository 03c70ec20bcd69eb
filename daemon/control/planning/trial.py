"""Try an order: plan the same day without it and with it, and find what it costs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from typing import NamedTuple

from daemon.control.planning.later_day import moved_to
from daemon.control.planning.maker import PlanMaker
from daemon.control.planning.plan_record import plan_end
from daemon.control.records.cycle import LivePlan, PlanRequest
from daemon.control.records.orders import Order, Override, Reserve, has_begun
from daemon.site.derived.assets import valves_with_settings
from daemon.site.model import Site

_LEAST_NOISE = 0.005  # of the cost: two searches may agree by chance


@dataclass(frozen=True)
class Trial:
    """The best plans without and with an order, and their costs on equal terms."""

    last: LivePlan
    """The daemon's own plan, from which both began."""
    without: LivePlan
    tried: LivePlan
    cost_without: float | None = None
    cost_with: float | None = None
    """It includes the worth of the water that the order leaves out of the tanks."""
    noise: float = 0.0
    """A difference in cost that the searches cannot tell from none. The costs then agree."""
    peak_cost: float = 0.0
    """The part of the difference that a higher billing peak adds beyond this plan's day."""

    @property
    def is_for_later(self) -> bool:
        """Whether the order got a day of its own, which begins after the last plan does."""
        return self.tried.starts_at > self.last.starts_at


def try_order(site: Site, last: LivePlan, request: PlanRequest, order: Order) -> Trial:
    """Plan without and with an order, for the last plan's `request` or for the order's own day.

    Each side is searched three times, with the same seed and effort as the other: from the last
    plan, from nothing, and from the other side's best, so that neither keeps a lucky find.
    """
    request = replace(request, previous=last.schedule)
    if start := _own_start(site, last, order):
        request = moved_to(site, start, last, request)
    sides = request, replace(request, orders=request.orders.with_order(order))
    with PlanMaker(site, last.evaluations, workers=0, share=1 / 3) as maker:
        first, tried = (maker.make(side) for side in sides)
        if not (first.answer and tried.answer):
            return Trial(last, first, tried)
        rank = partial(_rank, site, first)
        found = [[first], [tried]]
        for side, plans in zip(sides, found, strict=True):
            plans.append(maker.make(replace(side, previous={})))
        others = [min(plans, key=rank) for plans in reversed(found)]
        for side, plans, other in zip(sides, found, others, strict=True):
            plans.append(maker.make(replace(side, previous=other.schedule)))
            plans.sort(key=rank)
    (without, runner_up, _), (tried, _, _) = found
    free, rival, bound = map(rank, (without, runner_up, tried))
    assert without.answer
    gap = rival.cost - free.cost if rival.troubles == free.troubles else 0.0
    noise, extra = max(_LEAST_NOISE * abs(without.answer.cost), gap), bound.cost - free.cost
    # A plan that keeps a restriction is open to the daemon without it, so such a gain is luck.
    is_luck = isinstance(order, Override | Reserve) and bound < free and extra < 0
    if is_luck or abs(extra) <= noise:
        noise, extra = max(noise, abs(extra)), 0.0
    costs = without.answer.cost, without.answer.cost + extra
    peak_cost = _peak_cost(first, tried) - _peak_cost(first, without)
    return Trial(last, without, tried, *costs, noise, peak_cost)


class _Rank(NamedTuple):
    troubles: tuple[int, int]
    cost: float


def _rank(site: Site, first: LivePlan, plan: LivePlan) -> _Rank:
    """A plan's broken limits and alarms, and its cost with stored water valued as in `first`."""
    assert first.answer
    assert plan.answer
    stored = first.answer.worth_of(site.network, plan.answer.end_levels_m)
    cost = plan.answer.cost - stored + _peak_cost(first, plan)
    return _Rank((len(plan.problems), len(plan.alarms)), cost)


def _peak_cost(first: LivePlan, plan: LivePlan) -> float:
    """A higher peak is billed for sure. A lower one saves only its share, as other days follow."""
    return max(0.0, plan.unshown_demand_cost - first.unshown_demand_cost)


def _own_start(site: Site, last: LivePlan, order: Order) -> datetime | None:
    """When to begin a plan that has the order in its middle, or None if the last plan will do."""
    if order.start is None or has_begun(order, last.starts_at):
        return None
    if isinstance(order, Override) and order.asset in valves_with_settings(site):
        return order.start  # such settings are planned for one instant
    horizon = timedelta(seconds=last.horizon_s)
    if order.until and order.until <= plan_end(last):
        return None
    length = order.until - order.start if order.until else horizon
    start = order.start - max((horizon - length) / 2, horizon / 4)
    return start.replace(minute=0, second=0) if start - last.starts_at > horizon / 4 else None
