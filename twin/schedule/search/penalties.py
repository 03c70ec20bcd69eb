"""The penalties of a run on EPANET, in the same money as those of the table."""

from __future__ import annotations

import numpy as np

from twin.formulation.constraints.levels import REACH_LIMITS
from twin.formulation.constraints.tanks import CLEARANCE_M, LEVEL_LIMITS
from twin.formulation.evaluate import CUT_OFF_M, Outcome, pressure_rooms_m
from twin.formulation.margin import Margin
from twin.schedule.surrogate.costing import INSTANT_S
from twin.schedule.surrogate.layout import ObjectiveData
from twin.schedule.surrogate.objective import CostScale
from twin.schedule.surrogate.outputs import FLOWING_ROOM
from twin.steps import DAY_S, Ints

CUT_OFF_A_DAY = 50.0  # of a day's worth
MOST_METRES = 20.0  # of a breach: no pressure is as bad as a cut-off


def penalty_of(
    outcome: Outcome, objective: ObjectiveData, edges_s: Ints, scale: CostScale
) -> float:
    breaches = sum(price_of(margin, outcome, objective, scale) for margin in outcome.breaches)
    run = outcome.run
    periods = np.searchsorted(edges_s, run.times_s, side="right") - 1
    discomfort_m3s = 0.0
    for k, name in enumerate(outcome.problem.tanks):
        volumes_m3 = run.network.tanks[name].volume_m3(run.level_m(name))
        low_m3, high_m3 = objective.comfort_m3[periods, :, k].T
        beyond_m3 = np.maximum(np.maximum(low_m3 - volumes_m3, volumes_m3 - high_m3), 0)
        discomfort_m3s += float(np.trapezoid(beyond_m3, run.times_s))
    # Even where the own rules spill or leave consumers short, a plan that does not is worth more.
    lost_m3 = run.shortfall_m3 + sum(m.value for m in outcome.margins if m.limit == "spill")
    return (
        breaches + objective.breach_per_m3 * lost_m3 + objective.discomfort_per_m3s * discomfort_m3s
    )


def price_of(margin: Margin, outcome: Outcome, objective: ObjectiveData, scale: CostScale) -> float:
    beyond = float(np.nan_to_num(-margin.room, nan=1.0))
    if margin.limit in LEVEL_LIMITS:
        tank = outcome.run.network.tanks[margin.place]
        area_m2 = tank.capacity_m3 / max(tank.range_m, 1e-6)
        price = objective.breach_per_m3 * beyond * area_m2
        if min(margin.value - tank.min_level_m, tank.max_level_m - margin.value) < CLEARANCE_M / 2:
            # A tank that is cut off goes no further, so its time there stands for the rest.
            there = np.abs(outcome.run.level_m(tank.id) - margin.value) < 0.02 * tank.range_m
            time_there_s = float(there @ outcome.run.lengths_s)
            price += scale.day * (0.002 + time_there_s / outcome.problem.horizon_s / 4)
        return float(price)
    if margin.limit in REACH_LIMITS:
        reach = next(a.reach for a in outcome.problem.assets if a.id == margin.place and a.reach)
        volumes_m3 = outcome.run.network.tanks[reach.tank].volume_m3([margin.value, margin.bound])
        return objective.breach_per_m3 * float(np.ptp(volumes_m3))
    if margin.unit == "m3":
        return objective.breach_per_m3 * beyond
    if margin.limit == "minimum pressure" and margin.value <= CUT_OFF_M + 1e-6:
        run = outcome.run
        is_cut_off = (
            pressure_rooms_m(run, outcome.problem.min_pressure_m, 1).min(axis=1) < CUT_OFF_M / 2
        )
        return scale.day * (1 + CUT_OFF_A_DAY * float(is_cut_off @ run.lengths_s) / DAY_S)
    if margin.unit == "m":
        return 0.05 * scale.day * min(beyond, MOST_METRES)
    if margin.limit in ("time without flow", "time empty"):
        return FLOWING_ROOM * objective.breach_per_room_s * (60 * beyond + INSTANT_S)
    if margin.limit in ("time against an interlock", "changes of output in 24 h"):
        return 0.05 * scale.day * min(beyond, 20)
    return (
        scale.day
        * beyond
        / max(abs(margin.bound), 1.0)
        * (1 if margin.unit in ("kW", "m3/h", "%") else 100)
    )
