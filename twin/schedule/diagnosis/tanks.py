"""What one tank can do at best: with all else, the other tanks too, set in its favour."""

from __future__ import annotations

from collections.abc import Iterator

from twin.formulation.constraints.tanks import band_m
from twin.hydraulics.network import Network
from twin.hydraulics.zones import zone_of_nodes
from twin.schedule.diagnosis.allowed import Allowed, Period
from twin.schedule.diagnosis.cause import Cause, CauseKind, Limit
from twin.schedule.diagnosis.extremes import Extremes, Trail, open_level_m, reach_m
from twin.steps import DAY_S

SLACK_M = 0.01
SLACK_SHARE = 0.005  # of each flow, for the solver's accuracy


def level_too_low(extremes: Extremes, allowed: Allowed, name: str) -> Cause | None:
    problem = allowed.problem
    low_m, limits = band_m(problem, name)[0], problem.tanks[name]
    for second, level_m in _envelope(extremes, allowed, name, 1):
        bounds: list[tuple[CauseKind, float]] = []
        if not limits.max_empty_s and problem.start_level_m(name) >= low_m:
            bounds.append(("minimum level", low_m))
        bounds += [("target level", m) for at_s, m in limits.targets_m if at_s == second]
        if second == problem.horizon_s:
            bounds.append(("end level", problem.end_level_m(name)))
        for kind, bound_m in bounds:
            if level_m < bound_m - SLACK_M:
                return Cause(
                    kind, (name,), second, level_m, bound_m, _feeders(problem.network, name)
                )
    return None


def level_too_high(extremes: Extremes, allowed: Allowed, name: str) -> Cause | None:
    problem = allowed.problem
    high_m = reach_m(problem, name)[1]
    if high_m >= problem.network.tanks[name].max_level_m:
        return None  # it may fill
    for second, level_m in _envelope(extremes, allowed, name, -1):
        if level_m > high_m + SLACK_M:
            return Cause("maximum level", (name,), second, level_m, high_m)
    return None


def turnover_out_of_reach(extremes: Extremes, allowed: Allowed, name: str) -> Cause | None:
    problem, outflow, trail = allowed.problem, extremes.inflow(name, -1), Trail()
    percent_per_m3 = 100 / problem.network.tanks[name].capacity_m3 * DAY_S / problem.horizon_s
    wanted, percent = 100 * problem.tanks[name].min_turnover, 0.0
    for period in allowed.periods:
        drawn_m3 = max(0.0, extremes.most(outflow, period.choices, trail=trail)) * period.length_s
        percent += drawn_m3 * percent_per_m3
        if percent * (1 + SLACK_SHARE) >= wanted:
            return None
    given = (Limit("daily turnover", name, wanted),)
    return Cause("daily turnover", (name,), problem.horizon_s, percent, wanted, given=given)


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


def _feeders(network: Network, tank: str) -> tuple[str, ...]:
    zone = zone_of_nodes(network, network.pumps)
    return tuple(pump for pump in network.pumps if zone[network.links[pump].end] == zone[tank])
