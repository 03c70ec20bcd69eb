"""What one tank can do at best: with all else, the other tanks too, set in its favour."""

from __future__ import annotations

import math
from collections.abc import Iterator

from twin.formulation.constraints.catalogue import constraints_of
from twin.formulation.constraints.tanks import MaximumLevel, Turnover
from twin.formulation.problem import Problem
from twin.formulation.rows import AT_LEAST, BandEdge, FinalLevel, LevelFloor
from twin.hydraulics.topology import Zones
from twin.schedule.diagnosis.allowed import Allowed, Period
from twin.schedule.diagnosis.cause import Cause
from twin.schedule.diagnosis.extremes import Extremes, Trail, open_level_m, reach_m
from twin.steps import DAY_S

SLACK_M = 0.01
SLACK_SHARE = 0.005  # of each flow, for the solver's accuracy


def level_too_low(extremes: Extremes, allowed: Allowed, name: str) -> Cause | None:
    problem = allowed.problem
    floors = [
        (each.kind, row)
        for each in constraints_of(problem)
        for row in each.rows()
        if isinstance(row, BandEdge | LevelFloor | FinalLevel) and row.tank == name
    ]
    for second, level_m in _envelope(extremes, allowed, name, 1):
        for kind, row in sorted(floors, key=lambda floor: isinstance(floor[1], FinalLevel)):
            if level_m < (bound_m := least_level_m(problem, row, second)) - SLACK_M:
                zones = Zones.between_pumps(problem.network)
                pumps = tuple(p for p in problem.network.pumps if name in zones.tanks_after(p))
                return Cause(kind.name, (name,), second, level_m, bound_m, pumps)
    return None


def least_level_m(problem: Problem, row: BandEdge | LevelFloor | FinalLevel, second: int) -> float:
    """Return the least level that a row asks of every feasible plan at that second."""
    start_m = problem.start_level_m(row.tank)
    match row:
        case LevelFloor() if row.binds_at(second, start_m):
            return row.least_m
        case FinalLevel() if second == problem.horizon_s:
            return row.least_m
        case BandEdge() if row.sense == AT_LEAST and not problem.tanks[row.tank].max_empty_s:
            return row.level_m if start_m >= row.level_m else -math.inf
    return -math.inf


def level_too_high(extremes: Extremes, allowed: Allowed, name: str) -> Cause | None:
    problem = allowed.problem
    high_m = reach_m(problem, name)[1]
    if high_m >= problem.network.tanks[name].max_level_m:
        return None  # it may fill
    for second, level_m in _envelope(extremes, allowed, name, -1):
        if level_m > high_m + SLACK_M:
            return Cause(MaximumLevel.kind.name, (name,), second, level_m, high_m)
    return None


def turnover_out_of_reach(extremes: Extremes, allowed: Allowed, name: str) -> Cause | None:
    problem, outflow, trail = allowed.problem, extremes.inflow(name, -1), Trail()
    percent_per_m3 = 100 / problem.network.tanks[name].capacity_m3 * DAY_S / problem.horizon_s
    if not (given := tuple(each.limit for each in Turnover.of(problem) if each.place == name)):
        return None
    wanted, percent = given[0].bound, 0.0
    for period in allowed.periods:
        drawn_m3 = max(0.0, extremes.most(outflow, period.choices, trail=trail)) * period.length_s
        percent += drawn_m3 * percent_per_m3
        if percent * (1 + SLACK_SHARE) >= wanted:
            return None
    return Cause(Turnover.kind.name, (name,), problem.horizon_s, percent, wanted, given=given)


def _envelope(
    extremes: Extremes, allowed: Allowed, name: str, sign: int
) -> Iterator[tuple[int, float]]:
    """The highest (sign 1) or lowest (sign -1) level that it can have at each period's end."""
    problem, gain, trail = allowed.problem, extremes.inflow(name, sign), Trail()
    tank = problem.network.tanks[name]
    far_m, near_m = reach_m(problem, name)[::sign]
    held_m3, near_m3 = map(float, tank.volume_m3([problem.start_level_m(name), near_m]))

    def gain_m3(period: Period, at_m3: float) -> float:
        level_m = open_level_m(problem, name, float(tank.level_m(at_m3)))
        room_m3 = max(0.0, sign * (near_m3 - held_m3))
        choices = period.choices.at_level(name, level_m)
        most_m3 = extremes.most(gain, choices, room_m3 / period.length_s, trail) * period.length_s
        return min(most_m3 + SLACK_SHARE * abs(most_m3), room_m3)

    for period in allowed.periods:
        if (gained_m3 := gain_m3(period, held_m3)) < 0:
            # It loses less as it goes, so the rate at the far end of the step is the safe one.
            gained_m3 = min(0.0, gain_m3(period, held_m3 + sign * gained_m3))
        held_m3 += sign * gained_m3
        if far_m == tank.min_level_m:  # it may run empty, and then goes no further
            held_m3 = max(held_m3, float(tank.volume_m3(far_m)))
        level_m = float(tank.level_m(held_m3))
        # Beyond its floor or its top, the curve says no more.
        beyond_m3 = held_m3 - float(tank.volume_m3(level_m))
        yield period.until_s, level_m + beyond_m3 * tank.range_m / tank.capacity_m3
        if sign * (level_m - far_m) < 0:
            held_m3 = float(tank.volume_m3(far_m))
