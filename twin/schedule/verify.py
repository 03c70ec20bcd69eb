"""Run a schedule on the full EPANET model and hold it against every hard limit.

Nothing else decides whether a plan is safe: the search's penalties only steer.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from twin.billing.bill import Bill, bill_for, meter_power_kw
from twin.hydraulics.run import Run
from twin.hydraulics.simulator import Simulator
from twin.schedule.margin import Margin
from twin.schedule.problem import Problem
from twin.schedule.switching import switching_margins
from twin.steps import DAY_S, HOUR_S, Floats, Schedule, Steps

TOLERANCE_M = 0.0005
CLEARANCE_M = 0.002  # this near its bottom or top, a tank counts as empty or full
CUT_OFF_M = -100.0  # EPANET gives consumers without water absurd pressures


@dataclass(frozen=True, eq=False)
class Outcome:
    """A schedule, and what EPANET made of it."""

    problem: Problem
    schedule: Schedule
    run: Run
    bill: Bill
    margins: tuple[Margin, ...]

    @property
    def cost(self) -> float:
        return self.bill.total

    @property
    def breaches(self) -> tuple[Margin, ...]:
        return tuple(margin for margin in self.margins if margin.broken)

    @property
    def feasible(self) -> bool:
        return not self.breaches

    @property
    def recovering(self) -> dict[str, int | None]:
        """Tanks that start outside their band, and when each is back in it."""
        rows = {
            name: _first_row_in_band(self.problem, self.run, name) for name in self.problem.tanks
        }
        times_s = self.run.times_s
        return {
            n: int(times_s[row]) if row < len(times_s) else None for n, row in rows.items() if row
        }


def verify(problem: Problem, schedule: Schedule, simulator: Simulator | None = None) -> Outcome:
    """Assets that the schedule leaves out follow the file's own controls."""
    simulator = simulator or Simulator(problem.network)
    return judge(
        problem, schedule, simulator.run(problem.conditions, {**problem.fixed, **schedule})
    )


def own_rules(problem: Problem, simulator: Simulator | None = None) -> Outcome:
    """What the network does when left to the file's own controls."""
    return verify(problem, {}, simulator)


def judge(problem: Problem, schedule: Schedule, run: Run) -> Outcome:
    followed = {
        asset.id: schedule[asset.id] if asset.id in schedule else _followed(run, asset.id)
        for asset in problem.assets
    }
    margins = [*_solution(run), *_pressures(problem, run), *_supplies(problem, run)]
    for name in problem.tanks:
        margins += _tank(problem, run, name)
    for asset in problem.assets:
        margins += switching_margins(problem, asset, followed[asset.id])
    return Outcome(problem, followed, run, bill_for(run, problem.rates), tuple(margins))


def _followed(run: Run, link: str) -> Steps:
    if link in run.worked:
        return run.followed(link)
    return Steps.constant(run.network.links[link].initial.open)


def band_m(problem: Problem, name: str) -> tuple[float, float]:
    """The levels that a tank must keep, clear of running empty and, unless it may, of filling."""
    tank, limits = problem.network.tanks[name], problem.tanks[name]
    low = max(limits.min_level_m, tank.min_level_m + CLEARANCE_M)
    top = tank.max_level_m if limits.may_fill else tank.max_level_m - CLEARANCE_M
    return low, min(limits.max_level_m, top)


def _first_row_in_band(problem: Problem, run: Run, name: str) -> int:
    low, high = band_m(problem, name)
    levels = run.level_m(name)
    back = levels >= low - TOLERANCE_M if levels[0] < low else levels <= high + TOLERANCE_M
    return int(back.argmax()) if back.any() else len(levels)


def _tank(problem: Problem, run: Run, name: str) -> Iterator[Margin]:
    tank, limits = problem.network.tanks[name], problem.tanks[name]
    low, high = band_m(problem, name)
    levels, times_s = run.level_m(name), run.times_s
    back = min(_first_row_in_band(problem, run, name), len(levels) - 1)
    lowest, highest = back + levels[back:].argmin(), back + levels[back:].argmax()
    yield Margin.at_least(
        "minimum level", name, times_s[lowest], levels[lowest], low, "m", TOLERANCE_M
    )
    yield Margin.at_most(
        "maximum level", name, times_s[highest], levels[highest], high, "m", TOLERANCE_M
    )
    if back > 1:
        yield from _on_the_way_back(problem, run, name, back)
    end_m = problem.end_level_m(name)
    yield Margin.at_least("end level", name, times_s[-1], levels[-1], end_m, "m", TOLERANCE_M)
    if limits.min_turnover:
        drawn_m3 = np.maximum(-np.diff(tank.volume_m3(levels)), 0).sum()
        percent = 100 * drawn_m3 / tank.capacity_m3 * DAY_S / problem.horizon_s
        yield Margin.at_least(
            "daily turnover", name, times_s[-1], percent, 100 * limits.min_turnover, "%"
        )


def _on_the_way_back(problem: Problem, run: Run, name: str, back: int) -> Iterator[Margin]:
    """Even outside its band, a tank must not run empty or brim over."""
    tank, levels = problem.network.tanks[name], run.level_m(name)[:back]
    lowest, highest = levels.argmin(), levels.argmax()
    empty_m = min(levels[0], tank.min_level_m + CLEARANCE_M)
    full_m = max(levels[0], tank.max_level_m - CLEARANCE_M)
    if levels[lowest] < empty_m:
        yield Margin.at_least("empty", name, run.times_s[lowest], levels[lowest], empty_m, "m")
    if levels[highest] > full_m and not problem.tanks[name].may_fill:
        yield Margin.at_most("full", name, run.times_s[highest], levels[highest], full_m, "m")


def pressure_rooms_m(run: Run, bounds_m: Mapping[str, float], sign: int) -> Floats:
    """By row and bounded node: how far inside a minimum (sign 1) or a maximum (sign -1)."""
    network = run.network
    columns = np.fromiter(map(network.node_index.__getitem__, bounds_m), int, len(bounds_m))
    pressures = np.maximum(run.heads_m[:, columns] - network.elevation_m[columns], CUT_OFF_M)
    return np.asarray(sign * (pressures - np.fromiter(bounds_m.values(), float, len(bounds_m))))


def _pressures(problem: Problem, run: Run) -> Iterator[Margin]:
    for limit, bounds_m, sign, margin in (
        ("minimum pressure", problem.min_pressure_m, 1, Margin.at_least),
        ("maximum pressure", problem.max_pressure_m, -1, Margin.at_most),
    ):
        if bounds_m:
            rooms = pressure_rooms_m(run, bounds_m, sign)
            row, column = divmod(int(rooms.argmin()), len(bounds_m))
            node = list(bounds_m)[column]
            pressure_m = bounds_m[node] + sign * rooms[row, column]
            yield margin(
                limit, node, run.times_s[row], pressure_m, bounds_m[node], "m", TOLERANCE_M
            )


def _supplies(problem: Problem, run: Run) -> Iterator[Margin]:
    times_s = run.times_s
    for meter in problem.rates.meters:
        if (cap_kw := problem.max_power_kw.get(meter.name)) is not None:
            power_kw = meter_power_kw(run, meter)
            at_s = times_s[power_kw.argmax()]
            yield Margin.at_most("power cap", meter.name, at_s, power_kw.max(), cap_kw, "kW")
    for source, cap_m3s in problem.max_supply_m3s.items():
        supply = run.supply_m3s(source) * HOUR_S
        at_s, cap = times_s[supply.argmax()], cap_m3s * HOUR_S
        yield Margin.at_most("source capacity", source, at_s, supply.max(), cap, "m3/h", 1e-4 * cap)
    for limit in problem.volumes:
        taken_m3 = run.volume_m3(limit.source, limit.from_s, limit.until_s)
        place = limit.source, limit.until_s, taken_m3
        if limit.min_m3 > 0:
            yield Margin.at_least("minimum take", *place, limit.min_m3, "m3")
        if limit.max_m3 < np.inf:
            yield Margin.at_most("daily volume", *place, limit.max_m3, "m3", 1e-3)


def _solution(run: Run) -> Iterator[Margin]:
    if run.unbalanced_at_s is not None:
        yield Margin.at_most("unbalanced solves", "network", run.unbalanced_at_s, 1, 0, "")
    if not run.complete:
        reached_s, hours = int(run.times_s[-1]), run.conditions.duration_s / HOUR_S
        yield Margin.at_least(
            "hours simulated", "network", reached_s, reached_s / HOUR_S, hours, "h"
        )
