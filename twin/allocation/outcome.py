"""Run settings on EPANET afresh, bill them, and hold them against every hard limit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twin.allocation.model import TRICKLE_M3S
from twin.allocation.problem import AllocationProblem
from twin.formulation.evaluate import TOLERANCE_M, pressure_rooms_m
from twin.formulation.margin import Margin
from twin.hydraulics.codes import Option
from twin.hydraulics.run import Run
from twin.hydraulics.simulator import Simulator
from twin.hydraulics.trouble import trouble_in
from twin.hydraulics.valve_solver import ACCURACY
from twin.steps import HOUR_S, Floats, Ints, Schedule

FLOW_TOLERANCE = 1e-4  # of a limit


@dataclass(frozen=True, eq=False)
class AllocationOutcome:
    """Arrays have a row for each period, and a column for each of the network's reservoirs."""

    problem: AllocationProblem
    schedule: Schedule
    run: Run

    @cached_property
    def _edges_s(self) -> Ints:
        slices = self.problem.slices
        end_s = slices[-1].start_s + slices[-1].length_s
        steps_s = self.run.times_s if self.problem.period_s else self.run.times_s[:1]
        return np.union1d([*(each.start_s for each in slices), end_s], steps_s).astype(int)

    @cached_property
    def _rows(self) -> list[int]:
        return [self.run.row_at(second) for second in self._edges_s[:-1]]

    @cached_property
    def _flows_m3s(self) -> Floats:
        """Between each two edges. Backflow is negative."""
        sources = self.problem.every_source
        return np.array([self.run.supply_m3s(name)[self._rows] for name in sources]).T

    @cached_property
    def _drawn_m3s(self) -> Floats:
        """What each source gives, without backflow.

        EPANET's rounding lets a trickle past a shut valve, and makes or loses one at an open
        valve. So a trickle counts as nothing, and the other flows are scaled to meet the demand.
        """
        flows_m3s = np.where(np.abs(self._flows_m3s) > TRICKLE_M3S, self._flows_m3s, 0.0)
        demands_m3s = self.run.demands_m3s[self._rows, : len(self.problem.network.junctions)]
        drawn_m3s = np.maximum(flows_m3s, 0)
        lacking_m3s = demands_m3s.sum(axis=1) - flows_m3s.sum(axis=1)
        scales = 1 + lacking_m3s / np.maximum(drawn_m3s.sum(axis=1), TRICKLE_M3S)
        return np.asarray(drawn_m3s * scales[:, None])

    def _by_period(self, rates_per_s: Floats) -> Floats:
        firsts = np.searchsorted(self._edges_s, self.problem.period_starts_s)
        return np.add.reduceat(rates_per_s * np.diff(self._edges_s)[:, None], firsts)

    @cached_property
    def lengths_s(self) -> Ints:
        return np.diff([*self.problem.period_starts_s, self._edges_s[-1]])

    @cached_property
    def taken_m3(self) -> Floats:
        return self._by_period(self._drawn_m3s)

    @cached_property
    def costs(self) -> Floats:
        """Water and charges. Backflow earns nothing."""
        rates = [
            source.price_per_m3.means(self._edges_s) * flows_m3s
            + source.fixed_charge_per_h / HOUR_S
            + source.running_charge_per_h / HOUR_S * (flows_m3s > 0)
            for source, flows_m3s in zip(
                self.problem.every_source.values(), self._drawn_m3s.T, strict=True
            )
        ]
        return self._by_period(np.transpose(rates))

    @property
    def cost(self) -> float:
        return float(self.costs.sum())

    @property
    def settings(self) -> dict[str, float]:
        """Of the first period."""
        return {name: steps.values[0] for name, steps in self.schedule.items()}

    @cached_property
    def moves_s(self) -> list[int]:
        """The moments at which any valve moves."""
        moving = (np.compress(self._move_sizes(n) > 0, s.times_s) for n, s in self.schedule.items())
        return sorted({int(second) for seconds in moving for second in seconds})

    @property
    def backflows(self) -> list[str]:
        """The sources that water runs into."""
        lowest = zip(self.problem.every_source, self._flows_m3s.min(axis=0), strict=True)
        return [name for name, flow_m3s in lowest if flow_m3s < -10 * TRICKLE_M3S]

    @property
    def balanced(self) -> bool:
        """If not, no figure means anything."""
        return self.run.complete and self.run.unbalanced_at_s is None

    @cached_property
    def trouble(self) -> str | None:
        return trouble_in(self.run, self.schedule)

    @cached_property
    def margins(self) -> tuple[Margin, ...]:
        if not self.balanced:
            at_s = (
                self.run.times_s[-1]
                if self.run.unbalanced_at_s is None
                else self.run.unbalanced_at_s
            )
            return (Margin.at_most("unbalanced solves", "network", at_s, 1, 0, ""),)
        return *self._pressures(), *self._supplies(), *self._movement()

    @property
    def critical(self) -> Margin | None:
        """The node that comes nearest its minimum pressure."""
        return next((each for each in self.margins if each.limit == "minimum pressure"), None)

    @property
    def breaches(self) -> tuple[Margin, ...]:
        return tuple(margin for margin in self.margins if margin.broken)

    @property
    def feasible(self) -> bool:
        return not self.breaches

    def _pressures(self) -> Iterator[Margin]:
        rows = max(1, len(self.run.times_s) - 1)  # the last row is the next horizon's first
        for limit, bounds_m, sign, margin in (
            ("minimum pressure", self.problem.min_pressure_m, 1, Margin.at_least),
            ("maximum pressure", self.problem.max_pressure_m, -1, Margin.at_most),
        ):
            if bounds_m:
                rooms_m = pressure_rooms_m(self.run, bounds_m, sign)[:rows]
                row, column = divmod(int(rooms_m.argmin()), len(bounds_m))
                node, bound_m = list(bounds_m.items())[column]
                pressure_m = bound_m + sign * rooms_m[row, column]
                yield margin(
                    limit, node, self.run.times_s[row], pressure_m, bound_m, "m", TOLERANCE_M
                )

    def _supplies(self) -> Iterator[Margin]:
        edges_s, sources = self._edges_s, self.problem.every_source
        flows = dict(zip(sources, np.maximum(self._flows_m3s.T, 0) * HOUR_S, strict=True))
        for name, source in sources.items():
            if (most := source.capacity_m3s * HOUR_S) < math.inf:
                place = name, edges_s[flows[name].argmax()], flows[name].max()
                yield Margin.at_most("source capacity", *place, most, "m3/h", _slack(most, 1))
            if least := source.min_take_m3s * HOUR_S:
                place = name, edges_s[flows[name].argmin()], flows[name].min()
                yield Margin.at_least("minimum take", *place, least, "m3/h", _slack(least, 1))
        for limit in self.problem.volumes:
            hours = np.diff(np.clip(edges_s, limit.from_s, limit.until_s)) / HOUR_S
            place = limit.source, limit.until_s, flows[limit.source] @ hours
            if least := limit.min_m3:
                yield Margin.at_least("daily take", *place, least, "m3", _slack(least, hours.sum()))
            if (most := limit.max_m3) < math.inf:
                yield Margin.at_most("daily volume", *place, most, "m3", _slack(most, hours.sum()))

    def _move_sizes(self, valve: str) -> Floats:
        """At each time of its schedule."""
        values, present = self.schedule[valve].values, self.problem.valves[valve].present
        return np.abs(np.diff(values, prepend=values[0] if present is None else present))

    def _movement(self) -> Iterator[Margin]:
        for name, valve in self.problem.valves.items():
            if (most := valve.max_move) < math.inf:
                sizes = self._move_sizes(name)
                at_s = self.schedule[name].times_s[sizes.argmax()]
                yield Margin.at_most("largest move", name, at_s, sizes.max(), most, "", 1e-6 * most)
        if (allowed := self.problem.max_moves) and self.moves_s:
            counts = enumerate(self.moves_s, 1)
            each = (
                Margin.at_most("moves", "the valves", s, k, allowed.at(s), "") for k, s in counts
            )
            yield min(each, key=lambda margin: margin.room)


def _slack(limit: float, hours: float) -> float:
    return FLOW_TOLERANCE * limit + TRICKLE_M3S * HOUR_S * hours


def verify(problem: AllocationProblem, schedule: Schedule) -> AllocationOutcome:
    conditions = replace(problem.conditions, regulated=frozenset(schedule))
    if problem.period_s is None:
        conditions = replace(conditions, duration_s=1)
    with Simulator(problem.network) as simulator:
        own_accuracy = simulator.project.call("getoption", Option.ACCURACY)
        for accuracy in (ACCURACY, own_accuracy):
            simulator.project.call("setoption", Option.ACCURACY, accuracy)
            if (run := simulator.run(conditions, schedule)).unbalanced_at_s is None:
                break
    return AllocationOutcome(problem, schedule, run)
