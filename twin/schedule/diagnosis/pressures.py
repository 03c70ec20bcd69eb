"""A pressure limit that no state of the pumps, valves and tanks keeps."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from twin.formulation.constraint import Limit
from twin.formulation.constraints.pressures import MaximumPressure, MinimumPressure
from twin.hydraulics.lowest import CUT_OFF_M
from twin.schedule.diagnosis.allowed import Allowed
from twin.schedule.diagnosis.cause import Cause
from twin.schedule.diagnosis.extremes import Extremes, Solved, Trail

SLACK_M = 0.05
NODES_A_PERIOD = 3  # the worst with everything on


def pressure_out_of_reach(extremes: Extremes, allowed: Allowed, sign: int) -> Cause | None:
    """A minimum (sign 1), or a maximum (sign -1)."""
    problem = allowed.problem
    bounds_m = problem.pressure_floors_m if sign > 0 else problem.max_pressure_m
    kind, nodes = (MinimumPressure if sign > 0 else MaximumPressure).kind.name, list(bounds_m)
    columns = np.array([problem.network.node_index[node] for node in nodes], int)
    wanted_m, doubts = np.array(list(bounds_m.values())), []
    first = allowed.periods[0]  # whose first moment has levels that no plan can change
    levels_m = {name: (problem.start_level_m(name),) for name in first.choices.levels_m}
    first = replace(first, choices=replace(first.choices, levels_m=levels_m))
    for period in (first, *allowed.periods) if nodes else ():
        if solved := extremes.all_on(period.choices):
            rooms_m = sign * (np.maximum(solved.pressures_m[columns], CUT_OFF_M) - wanted_m)
            worst = rooms_m.argsort(kind="stable")[:NODES_A_PERIOD]
            doubts += [(rooms_m[k], k, period) for k in worst if rooms_m[k] < -SLACK_M]

    def signed(k: int, solved: Solved) -> float:
        pressure_m = max(float(solved.pressures_m[columns[k]]), CUT_OFF_M)
        needs_water = problem.min_pressure_m.get(nodes[k], CUT_OFF_M) > CUT_OFF_M
        # Cutting a consumer off is no way to keep its maximum.
        is_barred = sign < 0 and needs_water and pressure_m <= CUT_OFF_M
        return math.nan if is_barred else sign * pressure_m

    trails: dict[int, Trail] = defaultdict(Trail)
    for _, k, period in sorted(doubts, key=lambda doubt: round(doubt[0], 2)):
        enough = sign * wanted_m[k] - SLACK_M
        if (best := extremes.most(partial(signed, k), period.choices, enough, trails[k])) < enough:
            found = (nodes[k],), period.from_s, sign * best, float(wanted_m[k])
            return Cause(kind, *found, given=(Limit(kind, ""),))
    return None
