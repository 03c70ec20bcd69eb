"""Proofs about one pump, node or tank, with all the rest of the network set in its favour."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from twin.formulation.constraint import Limit
from twin.formulation.constraints.catalogue import constraints_of
from twin.formulation.constraints.pressures import MaximumPressure, MinimumPressure
from twin.formulation.constraints.switching import ForcedRun
from twin.formulation.constraints.tanks import MaximumLevel, Turnover
from twin.formulation.problem import Problem
from twin.formulation.rows import (
    AT_LEAST,
    AT_MOST,
    BandEdge,
    ChannelBound,
    FinalLevel,
    FlowBound,
    LevelFloor,
    Power,
    Row,
    SuctionBound,
    Supply,
)
from twin.hydraulics.lowest import CUT_OFF_M
from twin.hydraulics.topology import Zones
from twin.schedule.diagnosis.allowed import Allowed, Period
from twin.schedule.diagnosis.cause import Cause, UnusablePump
from twin.schedule.diagnosis.extremes import (
    DOUBT,
    Extremes,
    Solved,
    Trail,
    UnsettledError,
    open_level_m,
    possible_levels_m,
)
from twin.steps import DAY_S, HOUR_S

PRESSURE_DOUBT_M = 0.05
NODES_A_PERIOD = 3  # the worst with everything on

LEVEL_DOUBT_M = 0.01
FLOW_DOUBT = 0.005  # of each flow, for the solver's accuracy


def unusable_pumps(extremes: Extremes) -> Iterator[UnusablePump]:
    """Find the pumps that move no water, or that break a limit whenever they run."""
    problem = extremes.problem
    stated = [each for each in reversed(constraints_of(problem)) if each.limit]
    for pump in (asset.id for asset in problem.assets if asset.id in problem.network.pumps):
        with suppress(UnsettledError):
            flow, running = extremes.flow(pump), extremes.any_time.running(pump)
            least_m3s = extremes.no_flow_m3s(pump)
            if (most_m3s := extremes.most(flow, running, least_m3s)) < least_m3s:
                yield UnusablePump(pump, None, most_m3s * HOUR_S)
                continue
            for constraint in stated:
                for row in constraint.rows():
                    if (nearest := _beyond(extremes, pump, row)) is not None:
                        yield UnusablePump(pump, constraint.limit, nearest)


def forced_run(extremes: Extremes, allowed: Allowed, pump: str) -> Cause | None:
    """Prove that a pump cannot run at a time at which it must."""
    flow, least_m3s, trail = extremes.flow(pump), extremes.no_flow_m3s(pump), Trail()
    for period in (each for each in allowed.periods if pump in each.forced):
        if (
            pump in allowed.barred
            or extremes.most(flow, period.choices, least_m3s, trail) < least_m3s
        ):
            return Cause(ForcedRun.kind.in_diagnosis, (pump,), period.from_s)
    return None


def _beyond(extremes: Extremes, pump: str, row: Row) -> float | None:
    """Return the nearest that a running pump comes to a bound, if it never keeps it."""
    network, running = extremes.problem.network, extremes.any_time.running(pump)
    match row:
        case FlowBound() if row.pump == pump and row.sense == AT_LEAST:
            enough = row.bound_m3s * (1 - DOUBT)
            most = extremes.most(extremes.flow(pump), running, enough)
            return most * HOUR_S if most < enough else None
        case SuctionBound() if row.pump == pump:
            inlet, enough = (
                network.node_index[network.links[pump].start],
                row.least_m - PRESSURE_DOUBT_M,
            )
            most = extremes.most(lambda solved: float(solved.pressures_m[inlet]), running, enough)
            return most if most < enough else None
        case FlowBound() if row.pump == pump:
            measure, bound, unit = extremes.flow(pump), row.bound_m3s, HOUR_S
        case ChannelBound(Power(_, pumps), sense, bound) if pump in pumps and sense == AT_MOST:
            measure, unit = extremes.power(pump), 1
        case ChannelBound(Supply(source), sense, bound) if sense == AT_MOST:
            if source not in Zones.between_pumps(network).sources_before(pump):
                return None
            measure, unit = extremes.inflow(source, -1), HOUR_S
        case _:
            return None
    enough = bound * (1 + DOUBT)
    least = extremes.least_running(measure, pump, enough)
    return least * unit if least > enough else None


def pressure_out_of_reach(extremes: Extremes, allowed: Allowed, sign: int) -> Cause | None:
    """Prove that no state keeps a minimum pressure (sign 1) or a maximum (sign -1)."""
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
            doubts += [(rooms_m[k], k, period) for k in worst if rooms_m[k] < -PRESSURE_DOUBT_M]

    def signed(k: int, solved: Solved) -> float:
        pressure_m = max(float(solved.pressures_m[columns[k]]), CUT_OFF_M)
        needs_water = problem.min_pressure_m.get(nodes[k], CUT_OFF_M) > CUT_OFF_M
        # Cutting a consumer off is no way to keep its maximum.
        is_barred = sign < 0 and needs_water and pressure_m <= CUT_OFF_M
        return math.nan if is_barred else sign * pressure_m

    trails: dict[int, Trail] = defaultdict(Trail)
    for _, k, period in sorted(doubts, key=lambda doubt: round(doubt[0], 2)):
        enough = sign * wanted_m[k] - PRESSURE_DOUBT_M
        if (best := extremes.most(partial(signed, k), period.choices, enough, trails[k])) < enough:
            found = (nodes[k],), period.from_s, sign * best, float(wanted_m[k])
            return Cause(kind, *found, given=(Limit(kind, ""),))
    return None


def level_too_low(extremes: Extremes, allowed: Allowed, name: str) -> Cause | None:
    """Prove that a tank falls under a level that it must keep, even at its best."""
    problem = allowed.problem
    floors = [
        (each.kind, row)
        for each in constraints_of(problem)
        for row in each.rows()
        if isinstance(row, BandEdge | LevelFloor | FinalLevel) and row.tank == name
    ]
    for second, level_m in _envelope(extremes, allowed, name, 1):
        for kind, row in sorted(floors, key=lambda floor: isinstance(floor[1], FinalLevel)):
            if level_m < (bound_m := least_level_m(problem, row, second)) - LEVEL_DOUBT_M:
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
    """Prove that a tank rises over its band, even with all that feeds it stopped."""
    problem = allowed.problem
    high_m = possible_levels_m(problem, name)[1]
    if high_m >= problem.network.tanks[name].max_level_m:
        return None  # it may fill
    for second, level_m in _envelope(extremes, allowed, name, -1):
        if level_m > high_m + LEVEL_DOUBT_M:
            return Cause(MaximumLevel.kind.name, (name,), second, level_m, high_m)
    return None


def turnover_out_of_reach(extremes: Extremes, allowed: Allowed, name: str) -> Cause | None:
    """Prove that too little can be drawn from a tank for its turnover."""
    problem, outflow, trail = allowed.problem, extremes.inflow(name, -1), Trail()
    percent_per_m3 = 100 / problem.network.tanks[name].capacity_m3 * DAY_S / problem.horizon_s
    if not (given := tuple(each.limit for each in Turnover.of(problem) if each.place == name)):
        return None
    wanted, percent = given[0].bound, 0.0
    for period in allowed.periods:
        drawn_m3 = max(0.0, extremes.most(outflow, period.choices, trail=trail)) * period.length_s
        percent += drawn_m3 * percent_per_m3
        if percent * (1 + FLOW_DOUBT) >= wanted:
            return None
    return Cause(Turnover.kind.name, (name,), problem.horizon_s, percent, wanted, given=given)


def _envelope(
    extremes: Extremes, allowed: Allowed, name: str, sign: int
) -> Iterator[tuple[int, float]]:
    """Yield a tank's highest (sign 1) or lowest (sign -1) possible level after each period."""
    problem, gain, trail = allowed.problem, extremes.inflow(name, sign), Trail()
    tank = problem.network.tanks[name]
    far_m, near_m = possible_levels_m(problem, name)[::sign]
    held_m3, near_m3 = map(float, tank.volume_m3([problem.start_level_m(name), near_m]))

    def gain_m3(period: Period, at_m3: float) -> float:
        level_m = open_level_m(problem, name, float(tank.level_m(at_m3)))
        room_m3 = max(0.0, sign * (near_m3 - held_m3))
        choices = period.choices.at_level(name, level_m)
        most_m3 = extremes.most(gain, choices, room_m3 / period.length_s, trail) * period.length_s
        return min(most_m3 + FLOW_DOUBT * abs(most_m3), room_m3)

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
