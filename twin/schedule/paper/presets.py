"""Where the penalties begin: at the paper's own figures, or at the limits of the problem."""

from __future__ import annotations

import math
from dataclasses import replace

from twin.formulation.constraints.tanks import CLEARANCE_M, band_m
from twin.formulation.problem import Problem
from twin.hydraulics.simulator import Simulator
from twin.hydraulics.toolkit import KW_PER_HP
from twin.schedule.paper.penalties import Coefficients, Preset, Trapezoid
from twin.steps import HOUR_S, Steps

# Table 2. Its two largest groups are pumps of 11,000 and 5,500 hp; here, all that come near.
_GROUP_ABOVE_HP = (8250, 5000, 200)
_GROUP_STARTS = ((0, 2), (0, 3), (1, 4), (2, 5))
# As shares of a tank's top level. The paper varies the inner two by tank: 12-15% and 93-96%.
_LEVELS = (0.10, 0.15, 0.93, 0.98)
_END_CHANGE = (-0.05, -0.03, 0.03, 0.05)
_PRESSURE_M = Trapezoid(0, 10)
_BREACH = 1000


def paper_preset(problem: Problem, simulator: Simulator) -> Preset:
    """Use the paper's thresholds, whatever the problem's limits are."""
    groups = equipment_groups(problem, simulator)
    tops_m = {name: problem.network.tanks[name].max_level_m for name in problem.tanks}
    return Preset(
        levels_m={n: Trapezoid(*(share * top for share in _LEVELS)) for n, top in tops_m.items()},
        pressures_m=dict.fromkeys(problem.network.consumers, _PRESSURE_M),
        starts={n: Trapezoid(-math.inf, -math.inf, *_GROUP_STARTS[g]) for n, g in groups.items()},
        end_levels_m={
            name: Trapezoid(*(problem.start_level_m(name) + share * top for share in _END_CHANGE))
            for name, top in tops_m.items()
        },
        groups=groups,
        coefficients=Coefficients(),
    )


def limits_preset(problem: Problem, simulator: Simulator) -> Preset:
    """Use the paper's coefficients, on ramps that begin where the problem's limits are broken."""
    tanks, days = problem.network.tanks, math.ceil(problem.horizon_s / (25 * HOUR_S))
    return Preset(
        levels_m={name: _outside_band(problem, name) for name in problem.tanks},
        pressures_m={n: Trapezoid(min(0, m - 10), m) for n, m in problem.pressure_floors_m.items()},
        starts={
            asset.id: Trapezoid(
                high=asset.max_starts * days, ceiling=(asset.max_starts + 12) * days
            )
            for asset in problem.assets
        },
        end_levels_m={
            name: Trapezoid(tanks[name].min_level_m, problem.end_level_m(name))
            for name in problem.tanks
        },
        groups=equipment_groups(problem, simulator),
        coefficients=replace(Coefficients(), breach=_BREACH),
    )


def _outside_band(problem: Problem, name: str) -> Trapezoid:
    """The degree is full where the tank is empty, or brims over."""
    tank, (low_m, high_m) = problem.network.tanks[name], band_m(problem, name)
    top_m = tank.max_level_m - CLEARANCE_M / 2
    if high_m > top_m:
        high_m = top_m = math.inf
    return Trapezoid(tank.min_level_m + CLEARANCE_M / 2, low_m, high_m, top_m)


def equipment_groups(problem: Problem, simulator: Simulator) -> dict[str, int]:
    """Sort the assets into the paper's groups by the most power that they draw. Valves are last."""
    all_on = {asset.id: Steps.constant(asset.values[-1]) for asset in problem.assets}
    runs = [
        simulator.run(problem.conditions, problem.fixed),
        simulator.run(problem.conditions, {**problem.fixed, **all_on}, max_steps=1),
    ]
    drawn_hp = {
        pump: max(run.power_kw(pump).max() for run in runs) / KW_PER_HP
        for pump in problem.network.pumps
    }
    return {
        name: sum(int(drawn_hp.get(name, 0) <= hp) for hp in _GROUP_ABOVE_HP) for name in all_on
    }
