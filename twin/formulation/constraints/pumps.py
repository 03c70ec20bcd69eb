"""The constraints on a running pump. EPANET charges nothing for one that moves no water.

A plan answers for its own pumps, and for what it does to the flows of the others.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from twin.formulation.constraint import (
    Constraint,
    Grading,
    Kind,
    Limit,
    Live,
    Observed,
    Quantity,
    Remedy,
    Wording,
    single,
)
from twin.formulation.problem import Asset, Baseline, Problem
from twin.formulation.rows import AT_LEAST, AT_MOST, FlowBound, Row, SuctionBound
from twin.hydraulics.run import Run
from twin.hydraulics.topology import Zones
from twin.steps import HOUR_S, Floats, Ints, Schedule

NO_FLOW_M3S = 6e-5
DEAD_HEADED = 0.025  # of the flow at the end of its curve
DRY_GRACE_S = 300  # for a pump on its own rules, whose switches move with the plan
UNSCHEDULED_FLOW_SLACK = 0.1  # likewise, as its flow moves with the plan
OWN_FLOW_SLACK = 0.002  # the own rules switch on the second, and a copy of them on the minute
OUTLYING = 0.1  # of the next flow


def dry_s(run: Run, pump: str, under_m3s: float = NO_FLOW_M3S) -> float:
    """Return how long a pump is on without moving water."""
    return float(((run.speeds(pump) > 0) & (run.flow_m3s(pump) < under_m3s)) @ run.lengths_s)


def pumping_rows(run: Run, pump: str, under_m3s: float = NO_FLOW_M3S) -> Ints:
    """Find the rows in which a pump is on and moves water, at a flow that EPANET has settled.

    EPANET's accuracy is a share of all flows together. In a large network it may therefore end
    the solve in which a small pump starts while that pump's flow is still twice too high, and
    take several more solves to settle it.
    """
    flows_m3s = run.flow_m3s(pump)[:-1]
    is_pumping = (run.speeds(pump)[:-1] > 0) & ~(flows_m3s < under_m3s)
    goes_on = np.append(is_pumping[:-1] & is_pumping[1:], False)
    rows = np.flatnonzero(is_pumping & ~np.append(False, is_pumping[:-1]))
    while len(rows := rows[goes_on[rows]]):
        unsettled_m3s = run.network.accuracy * np.abs(run.flows_m3s[rows]).sum(axis=1)
        change_m3s = np.abs(flows_m3s[rows] - flows_m3s[rows + 1])
        rows = rows[(change_m3s > OUTLYING * flows_m3s[rows + 1]) & (change_m3s < unsettled_m3s)]
        is_pumping[rows] = False
        rows += 1
    return np.flatnonzero(is_pumping)


def relative_flows_m3s(run: Run, pump: str) -> Floats:
    """Return each flow at which a pump moves water, as it would be at full speed."""
    rows = pumping_rows(run, pump)
    return np.asarray(run.flow_m3s(pump)[rows] / run.speeds(pump)[rows])


def flow_ranges_m3s(run: Run) -> dict[str, tuple[float, float]]:
    """Return the least and most that each pump moves at full speed, if it moves any water.

    Pumps with one curve between the same zones share a range, so a standby may do the duty's work.
    """
    zones, flows_m3s = Zones.between_pumps(run.network), dict[object, list[float]]()
    kinds = {
        name: (p.head_curve or name, zones.ends(name)) for name, p in run.network.pumps.items()
    }
    for name, kind in kinds.items():
        if len(each := relative_flows_m3s(run, name)):
            flows_m3s.setdefault(kind, []).extend((float(each.min()), float(each.max())))
    return {n: (min(flows_m3s[k]), max(flows_m3s[k])) for n, k in kinds.items() if k in flows_m3s}


def at_speeds(bounds_m3s: Floats | float, scales: Floats | bool, speeds: Floats) -> Floats:
    """Return flow bounds at some speeds. One that scales never falls under `NO_FLOW_M3S`."""
    return np.asarray(np.where(scales, np.maximum(bounds_m3s * speeds, NO_FLOW_M3S), bounds_m3s))


@dataclass(frozen=True)
class _OnEachPump(Constraint):
    problem: Problem
    baseline: Baseline
    asset: Asset | None  # None if the plan does not switch it

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        assets = {asset.id: asset for asset in problem.assets}
        if baseline := problem.baseline:
            yield from (cls(n, problem, baseline, assets.get(n)) for n in problem.network.pumps)

    @property
    def _no_flow_m3s(self) -> float:
        return min(NO_FLOW_M3S, (self.asset and self.asset.min_flow_m3s) or NO_FLOW_M3S)

    def _pumping(self, run: Run) -> Ints:
        return pumping_rows(run, self.place, self._no_flow_m3s)

    def _steering(self, row: FlowBound) -> Iterator[Row]:
        """A level rule stops its pump in time. Any other pump depends on the plan for its water."""
        is_ruled = any(rule.link == self.place for rule in self.problem.network.level_rules)
        if self.asset or not (is_ruled or self.baseline.dry_s[self.place]):
            yield row


class TimeWithoutFlow(_OnEachPump):
    """A pump that is on moves water. One on its own rules may be as dry as those leave it."""

    kind = Kind(
        "time without flow",
        Quantity.MINUTES,
        AT_MOST,
        Live.RECHECKED,
        Wording(
            breach="pump {place} is on but moves no water for {value}, first at {when}{allowed}",
            consequence="{place} would otherwise run without flow from {when}",
        ),
        grading=Grading.DRY_MINUTES,
        remedy=Remedy.RAISE,
    )

    def observe(self, run: Run, schedule: Schedule) -> Observed | None:
        pump, under_m3s = self.place, self._no_flow_m3s
        is_dry = (run.speeds(pump)[:-1] > 0) & (run.flow_m3s(pump)[:-1] < under_m3s)
        if not is_dry.any():
            return None
        most_s = 0 if self.asset else self.baseline.dry_s[pump] + DRY_GRACE_S
        return single(run.times_s[is_dry.argmax()], dry_s(run, pump, under_m3s) / 60, most_s / 60)

    def rows(self) -> Iterator[Row]:
        return MinimumPumpFlow(self.place, self.problem, self.baseline, self.asset).rows()


class PumpFlow(_OnEachPump):
    """A bound on a running pump's flow: the site's, or else one from the pump's curve.

    The site's holds at any speed. The curve's moves with the speed, and is widened as far as the
    own rules go beyond it.
    """

    @property
    def stated_m3s(self) -> float | None:
        """The site's bound, if it states one."""
        if self.asset is None:
            return None
        return self.asset.min_flow_m3s if self.kind.sense == AT_LEAST else self.asset.max_flow_m3s

    @cached_property
    def _bound(self) -> FlowBound:
        end_m3s = self.problem.network.pumps[self.place].curve_end_m3s
        own_least, own_most = self.baseline.flows_m3s.get(self.place, (math.inf, 0.0))
        if self.kind.sense == AT_LEAST:
            has_curve = self.asset and math.isfinite(end_m3s)
            usual_m3s = min(DEAD_HEADED * end_m3s, 0.9 * own_least) if has_curve else 0.0
        elif self.asset:
            usual_m3s = max(end_m3s, own_most * (1 + OWN_FLOW_SLACK))
        else:
            usual_m3s = max(end_m3s, own_most) * (1 + UNSCHEDULED_FLOW_SLACK)
        stated_m3s = self.stated_m3s
        return FlowBound(self.place, self.kind.sense, stated_m3s or usual_m3s, not stated_m3s)

    def observe(self, run: Run, schedule: Schedule) -> Observed | None:
        bound = self._bound
        if math.isinf(bound.bound_m3s) or not len(rows := self._pumping(run)):
            return None
        bounds_m3s = at_speeds(bound.bound_m3s, bound.scales, run.speeds(self.place)[rows])
        flows_m3h = run.flow_m3s(self.place)[rows] * HOUR_S
        return Observed(run.times_s[rows], flows_m3h, bounds_m3s * HOUR_S, run.lengths_s[rows])

    def rows(self) -> Iterator[Row]:
        if math.isfinite(self._bound.bound_m3s):
            yield from self._steering(self._bound)

    @property
    def limit(self) -> Limit | None:
        return self._limit(self.stated_m3s * HOUR_S) if self.stated_m3s else None

    @property
    def is_rechecked(self) -> bool:
        """Only a stated bound is, because a curve's is widened by a whole day of the own rules."""
        return bool(self.stated_m3s)

    @property
    def is_quiet(self) -> bool:
        return self.asset is None


class MinimumPumpFlow(PumpFlow):
    """A running pump is not dead-headed."""

    kind = Kind(
        "least pump flow",
        Quantity.FLOW,
        AT_LEAST,
        Live.RECHECKED,
        Wording(
            breach="pump {place} moves only {value} at {when}; it must move at least {bound}",
            consequence="{place} would otherwise move less than {bound} by {when}",
            limit="the minimum flow of {bound} for {place}",
            unusable="it moves at most {value}, under {limit}",
        ),
        headroom_share=0.05,
    )

    def lifted(self, problem: Problem) -> Problem:
        return problem.with_asset(self.place, min_flow_m3s=None)


class MaximumPumpFlow(PumpFlow):
    """A running pump does not run off the end of its curve."""

    kind = Kind(
        "most pump flow",
        Quantity.FLOW,
        AT_MOST,
        Live.RECHECKED,
        Wording(
            breach="pump {place} moves {value} at {when}; it may move at most {bound}",
            consequence="{place} would otherwise move more than {bound} by {when}",
            limit="the maximum flow of {bound} for {place}",
            unusable="it moves at least {value}, over {limit}",
        ),
        headroom_share=0.02,
    )

    def lifted(self, problem: Problem) -> Problem:
        return problem.with_asset(self.place, max_flow_m3s=None)


@dataclass(frozen=True)
class SuctionPressure(_OnEachPump):
    """A running pump has the stated pressure at its inlet."""

    kind = Kind(
        "suction pressure",
        Quantity.PRESSURE,
        AT_LEAST,
        Live.RECHECKED,
        Wording(
            breach="pump {place} has {value} of pressure at its inlet at {when}; it needs {bound}",
            consequence="the suction of {place} would otherwise fall below {bound} by {when}",
            limit="the minimum suction pressure of {bound} for {place}",
            unusable="its inlet has at most {value}, under {limit}",
        ),
        remedy=Remedy.RAISE,
        headroom=0.5,
    )
    least_m: float = 0.0

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        for asset in problem.assets:
            if problem.baseline and asset.min_suction_m is not None:
                yield cls(asset.id, problem, problem.baseline, asset, asset.min_suction_m)

    def observe(self, run: Run, schedule: Schedule) -> Observed | None:
        if not len(rows := self._pumping(run)):
            return None
        suction_m = run.pressure_m(run.network.links[self.place].start)[rows]
        return Observed(run.times_s[rows], suction_m, self.least_m, run.lengths_s[rows])

    def rows(self) -> Iterator[Row]:
        yield SuctionBound(self.place, self.least_m)

    @property
    def limit(self) -> Limit:
        return self._limit(self.least_m)

    def lifted(self, problem: Problem) -> Problem:
        return problem.with_asset(self.place, min_suction_m=None)
