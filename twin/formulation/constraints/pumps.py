"""The limits on a running pump. EPANET charges nothing for one that moves no water."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from twin.formulation.margin import TOLERANCE_M, Margin
from twin.formulation.problem import Asset, Problem
from twin.hydraulics.run import Run
from twin.steps import HOUR_S, Floats

NO_FLOW_M3S = 6e-5
DEAD_HEADED = 0.025  # of the flow at the end of its curve
DRY_GRACE_S = 300  # for a pump on its own rules, whose switches move with the plan
UNSCHEDULED_FLOW_SLACK = 0.1  # likewise, as its flow moves with the plan
OWN_FLOW_SLACK = 0.002  # the own rules switch on the second, and a copy of them on the minute


@dataclass(frozen=True)
class FlowRange:
    """A site's limits hold at any speed, while those of the curve move with it."""

    least_m3s: float
    most_m3s: float
    least_scales: bool
    most_scales: bool

    def at(self, speeds: Floats) -> tuple[Floats, Floats]:
        least = self.least_m3s * np.where(self.least_scales, speeds, 1.0)
        most = self.most_m3s * np.where(self.most_scales, speeds, 1.0)
        return np.maximum(least, NO_FLOW_M3S * self.least_scales), most


def flow_range(problem: Problem, pump: str) -> FlowRange:
    """The site's; or else the pump's curve, widened as far as the own rules go beyond it."""
    assert problem.baseline is not None
    end_m3s = problem.network.pumps[pump].curve_end_m3s
    own_least, own_most = problem.baseline.flows_m3s.get(pump, (math.inf, 0.0))
    asset = next((asset for asset in problem.assets if asset.id == pump), None)
    if asset is None:
        return FlowRange(0.0, max(end_m3s, own_most) * (1 + UNSCHEDULED_FLOW_SLACK), True, True)
    least = min(DEAD_HEADED * end_m3s, 0.9 * own_least) if math.isfinite(end_m3s) else 0.0
    most = max(end_m3s, own_most * (1 + OWN_FLOW_SLACK))
    return FlowRange(
        asset.min_flow_m3s or least,
        asset.max_flow_m3s or most,
        not asset.min_flow_m3s,
        not asset.max_flow_m3s,
    )


def dry_s(run: Run, pump: str, under_m3s: float = NO_FLOW_M3S) -> float:
    return float(((run.speeds(pump) > 0) & (run.flow_m3s(pump) < under_m3s)) @ run.lengths_s)


def relative_flows_m3s(run: Run, pump: str) -> Floats:
    """Each flow at which it moves water, as it would be at speed 1."""
    speeds, flows = run.speeds(pump)[:-1], run.flow_m3s(pump)[:-1]
    moving = (speeds > 0) & (flows >= NO_FLOW_M3S)
    return np.asarray(flows[moving] / speeds[moving])


def pump_margins(problem: Problem, run: Run) -> Iterator[Margin]:
    """A plan answers for its own pumps, and for what it does to the flows of the others."""
    assert problem.baseline is not None
    assets = {asset.id: asset for asset in problem.assets}
    for pump in problem.network.pumps:
        speeds, flows = run.speeds(pump)[:-1], run.flow_m3s(pump)[:-1]
        asset, running = assets.get(pump), speeds > 0
        no_flow_m3s = min(NO_FLOW_M3S, (asset and asset.min_flow_m3s) or NO_FLOW_M3S)
        dry = running & (flows < no_flow_m3s)
        if dry.any():
            most_s = 0 if asset else problem.baseline.dry_s[pump] + DRY_GRACE_S
            at_s, minutes = run.times_s[dry.argmax()], dry_s(run, pump, no_flow_m3s) / 60
            yield Margin.at_most("time without flow", pump, at_s, minutes, most_s / 60, "min")
        if (running & ~dry).any():
            margins = _duty(problem, run, pump, asset, np.flatnonzero(running & ~dry))
            yield from (margin for margin in margins if asset or margin.broken)


def _duty(
    problem: Problem, run: Run, pump: str, asset: Asset | None, rows: np.ndarray
) -> Iterator[Margin]:
    times_s, flows = run.times_s[rows], run.flow_m3s(pump)[rows] * HOUR_S
    least, most = (each * HOUR_S for each in flow_range(problem, pump).at(run.speeds(pump)[rows]))
    k = (flows - least).argmin()
    yield Margin.at_least("least pump flow", pump, times_s[k], flows[k], float(least[k]), "m3/h")
    k = (most - flows).argmin()
    if math.isfinite(most[k]):
        yield Margin.at_most("most pump flow", pump, times_s[k], flows[k], float(most[k]), "m3/h")
    if asset and asset.min_suction_m is not None:
        suction_m = run.pressure_m(problem.network.links[pump].start)[rows]
        at_s, lowest_m = times_s[suction_m.argmin()], suction_m.min()
        yield Margin.at_least(
            "suction pressure", pump, at_s, lowest_m, asset.min_suction_m, "m", TOLERANCE_M
        )
