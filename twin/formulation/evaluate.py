"""Run a schedule on the full EPANET model and hold it against every hard limit.

Nothing else decides whether a plan is safe: the search's penalties only steer.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from twin.formulation.constraints.interlocks import interlock_margins
from twin.formulation.constraints.levels import reach_margins
from twin.formulation.constraints.output import output_margins
from twin.formulation.constraints.pumps import dry_s, pump_margins, relative_flows_m3s
from twin.formulation.constraints.switching import switching_margins
from twin.formulation.constraints.tanks import first_row_in_band, tank_margins
from twin.formulation.costs.bill import Bill, bill_for, meter_power_kw
from twin.formulation.margin import TOLERANCE_M as TOLERANCE_M
from twin.formulation.margin import Margin
from twin.formulation.problem import Baseline, Problem
from twin.hydraulics.lowest import CUT_OFF_M as CUT_OFF_M
from twin.hydraulics.run import Run
from twin.hydraulics.simulator import Simulator
from twin.steps import HOUR_S, Floats, Schedule, Steps

UNDER_OWN_M = 0.2  # the own rules switch on the second, and a plan on the minute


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
        rows = {n: first_row_in_band(self.problem, self.run, n) for n in self.problem.tanks}
        times_s = self.run.times_s
        return {
            n: int(times_s[row]) if row < len(times_s) else None for n, row in rows.items() if row
        }


def verify(problem: Problem, schedule: Schedule, simulator: Simulator | None = None) -> Outcome:
    """Assets that the schedule leaves out follow the file's own controls."""
    simulator = simulator or Simulator(problem.network)
    problem = with_baseline(problem, simulator)
    return evaluate(
        problem, schedule, simulator.run(problem.conditions, {**problem.fixed, **schedule})
    )


def own_rules(problem: Problem, simulator: Simulator | None = None) -> Outcome:
    """What the network does when left to the file's own controls."""
    run = (simulator or Simulator(problem.network)).run(problem.conditions, problem.fixed)
    flows = {pump: relative_flows_m3s(run, pump) for pump in run.network.pumps}
    day = Baseline(
        schedule={asset.id: _followed(run, asset.id) for asset in problem.assets},
        flows_m3s={pump: (float(q.min()), float(q.max())) for pump, q in flows.items() if len(q)},
        dry_s={pump: dry_s(run, pump) for pump in run.network.pumps},
        shortfall_m3=run.shortfall_m3,
    )
    problem = replace(problem, baseline=day, own_pressure_m=_floors_of_the_day(problem, run))
    return evaluate(problem, day.schedule, run)


def _floors_of_the_day(problem: Problem, own: Run) -> Mapping[str, float]:
    """Floors that were taken from the own rules ask no more than those give on this day.

    That does not hold where the run inherits a speed or setting from an earlier plan, since each
    plan would then lower the floors for the next.
    """
    if any(asset.past and len(asset.values) > 2 for asset in problem.assets):
        return problem.own_pressure_m
    rooms_m = np.nan_to_num(pressure_rooms_m(own, problem.own_pressure_m, 1).min(axis=0))
    return {
        node: floor_m + (float(room_m) - UNDER_OWN_M if room_m < 0 else 0)
        for (node, floor_m), room_m in zip(problem.own_pressure_m.items(), rooms_m, strict=True)
    }


def with_baseline(problem: Problem, simulator: Simulator | None = None) -> Problem:
    return problem if problem.baseline else own_rules(problem, simulator).problem


def evaluate(problem: Problem, schedule: Schedule, run: Run) -> Outcome:
    """The problem must have its own day."""
    followed = {
        asset.id: schedule[asset.id] if asset.id in schedule else _followed(run, asset.id)
        for asset in problem.assets
    }
    margins = [*_solution(run), *_pressures(problem, run), *_supplies(problem, run)]
    margins += [*_delivery(problem, run), *output_margins(problem, run)]
    for name in problem.tanks:
        margins += tank_margins(problem, run, name)
    margins += [*pump_margins(problem, run), *interlock_margins(problem, followed)]
    for asset in problem.assets:
        margins += switching_margins(problem, asset, followed[asset.id])
        margins += reach_margins(problem, run, asset, followed[asset.id])
    return Outcome(problem, followed, run, bill_for(run, problem.rates), tuple(margins))


def _followed(run: Run, link: str) -> Steps:
    if link in run.worked:
        return run.followed(link)
    return Steps.constant(run.network.links[link].initial.open)


def pressure_rooms_m(run: Run, bounds_m: Mapping[str, float], sign: int) -> Floats:
    """By row and bounded node: how far inside a minimum (sign 1) or a maximum (sign -1)."""
    network = run.network
    columns = np.fromiter(map(network.node_index.__getitem__, bounds_m), int, len(bounds_m))
    pressures = np.maximum(run.heads_m[:, columns] - network.elevation_m[columns], CUT_OFF_M)
    return np.asarray(sign * (pressures - np.fromiter(bounds_m.values(), float, len(bounds_m))))


def _pressures(problem: Problem, run: Run) -> Iterator[Margin]:
    for limit, bounds_m, sign, margin in (
        ("minimum pressure", problem.pressure_floors_m, 1, Margin.at_least),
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


def _delivery(problem: Problem, run: Run) -> Iterator[Margin]:
    """Where demand gives way to pressure, delivering less would pass for a saving."""
    assert problem.baseline is not None
    if problem.network.is_pressure_driven or problem.conditions.pressure_driven:
        most_m3, at_s = problem.baseline.shortfall_m3, run.times_s[run.shortfalls_m3s.argmax()]
        tolerance_m3 = 0.01 + 1e-4 * most_m3
        yield Margin.at_most(
            "undelivered water", "network", at_s, run.shortfall_m3, most_m3, "m3", tolerance_m3
        )


def _solution(run: Run) -> Iterator[Margin]:
    if run.unbalanced_at_s is not None:
        yield Margin.at_most("unbalanced solves", "network", run.unbalanced_at_s, 1, 0, "")
    if not run.complete:
        reached_s, hours = int(run.times_s[-1]), run.conditions.duration_s / HOUR_S
        yield Margin.at_least(
            "hours simulated", "network", reached_s, reached_s / HOUR_S, hours, "h"
        )
