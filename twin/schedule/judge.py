"""Run candidates on EPANET and rank them: any feasible one before any other, and then by money."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from twin.hydraulics.network import Network
from twin.hydraulics.simulator import Simulator
from twin.schedule.effort import Effort
from twin.schedule.evolution.genes import Genes, decode, encode, row_width, rules_for
from twin.schedule.evolution.repair import repair
from twin.schedule.margin import Margin
from twin.schedule.problem import Problem
from twin.schedule.table.costing import cost_of_switching
from twin.schedule.table.goal import Worth, goal_for, taste_for
from twin.schedule.table.layout import Goal
from twin.schedule.table.periods import period_edges
from twin.schedule.verify import CLEARANCE_M, Outcome, judge, own_rules
from twin.steps import Ints, Schedule

LEVEL_LIMITS = ("minimum level", "maximum level", "end level", "empty", "full")
SEED_REPAIRS = 200
ROOM_M = 1.0


@dataclass(frozen=True, eq=False)
class Candidate:
    genes: Genes
    outcome: Outcome
    merit: float  # the bill, what the schedule itself costs, and graded penalties

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.outcome.feasible, self.merit


def with_roomy_tanks(problem: Problem) -> Network:
    """The network with tanks that reach further, where they can.

    EPANET cuts a tank off at its limit, which hides by how much a schedule overshoots. Trials run
    on this network; whatever would become the best plan runs again on the true one.
    """
    tanks = dict(problem.network.tanks)
    for name, limits in problem.tanks.items():
        tank = tanks[name]
        low_m, high_m = tank.min_level_m, tank.max_level_m
        if limits.min_level_m < low_m + 0.05 * tank.range_m:
            low_m = max(low_m - ROOM_M, min(low_m, tank.curve_levels_m[0]))
        if limits.max_level_m > high_m - 0.05 * tank.range_m and not limits.may_fill:
            high_m = min(high_m + ROOM_M, max(high_m, tank.curve_levels_m[-1]))
        tanks[name] = replace(tank, min_level_m=low_m, max_level_m=high_m)
    return (
        problem.network if tanks == problem.network.tanks else replace(problem.network, tanks=tanks)
    )


class Judge:
    """A problem in the search's terms, and the best plan confirmed so far."""

    best: Candidate

    def __init__(
        self,
        problem: Problem,
        simulators: tuple[Simulator, Simulator],
        worth: Worth,
        effort: Effort,
        on_better: Callable[[Candidate], object],
    ) -> None:
        self.problem, self.worth, self.effort = problem, worth, effort
        (self._simulator, self._roomy), self._on_better = simulators, on_better
        levels_m = {name: problem.start_level_m(name) for name in problem.network.tanks}
        self._roomy_conditions = replace(problem.conditions, levels_m=levels_m)
        self._edges_s = period_edges(problem)
        self.rules = rules_for(problem)
        self.blank = encode(problem, {}, row_width(problem))
        self.goal = goal_for(problem, self._edges_s, worth)
        self.taste = taste_for(problem, worth, self.blank)
        self.unit = worth.day / len(problem.assets)  # what one asset's day is worth
        first, *others = map(self._nearest_legal, self._seeds())
        self.best = self._run(first, self._simulator)
        on_better(self.best)
        for genes in others:
            self.confirm(genes)

    def confirm(self, genes: Genes) -> Candidate:
        # A run that needs far more steps than the best is chattering at a tank's limit.
        candidate = self._run(genes, self._roomy, 3 * len(self.best.outcome.run.times_s) + 150)
        if candidate.rank < self.best.rank:
            is_true = self._roomy is self._simulator
            true = candidate if is_true else self._run(genes, self._simulator)
            if true.rank < self.best.rank:
                self.best = true
                self._on_better(true)
                return true if true.outcome.feasible else candidate
        return candidate

    def _run(self, genes: Genes, simulator: Simulator, max_steps: int | None = None) -> Candidate:
        problem, started = self.problem, time.monotonic()
        schedule = decode(problem, genes)
        conditions = problem.conditions if simulator is self._simulator else self._roomy_conditions
        run = simulator.run(conditions, {**problem.fixed, **schedule}, max_steps)
        outcome = judge(problem, schedule, run)
        merit = outcome.cost + cost_of_switching(self.rules, self.taste, genes)
        merit += _penalty_of(outcome, self.goal, self._edges_s, self.worth)
        self.effort.note_run(time.monotonic() - started)
        return Candidate(genes, outcome, float(np.nan_to_num(merit, nan=np.inf)))

    def _seeds(self) -> list[Schedule]:
        """The last plan, if it covers every asset; or else a copy of what the file's rules do."""
        problem, previous = self.problem, self.problem.previous or {}
        if all(asset.id in previous for asset in problem.assets):
            return [previous, *problem.seeds]
        started = time.monotonic()
        copied = own_rules(problem, self._simulator).schedule
        self.effort.note_run(time.monotonic() - started)
        return [{**copied, **previous}, *problem.seeds]

    def _nearest_legal(self, schedule: Schedule) -> Genes:
        genes = encode(self.problem, schedule, self.blank.shape[2])
        for asset, row in enumerate(genes):
            repair(self.rules, asset, row, SEED_REPAIRS)
        return genes


def _penalty_of(outcome: Outcome, goal: Goal, edges_s: Ints, worth: Worth) -> float:
    breaches = sum(_price_of(margin, outcome, goal, worth) for margin in outcome.breaches)
    run = outcome.run
    periods = np.searchsorted(edges_s, run.times_s, side="right") - 1
    discomfort_m3s = 0.0
    for k, name in enumerate(outcome.problem.tanks):
        volumes_m3 = run.network.tanks[name].volume_m3(run.level_m(name))
        low_m3, high_m3 = goal.comfort_m3[periods, :, k].T
        beyond_m3 = np.maximum(np.maximum(low_m3 - volumes_m3, volumes_m3 - high_m3), 0)
        discomfort_m3s += float(np.trapezoid(beyond_m3, run.times_s))
    return breaches + goal.discomfort_per_m3s * discomfort_m3s


def _price_of(margin: Margin, outcome: Outcome, goal: Goal, worth: Worth) -> float:
    beyond = float(np.nan_to_num(-margin.room, nan=1.0))
    if margin.limit in LEVEL_LIMITS:
        tank = outcome.run.network.tanks[margin.place]
        area_m2 = tank.capacity_m3 / max(tank.range_m, 1e-6)
        price = goal.breach_per_m3 * beyond * area_m2
        if min(margin.value - tank.min_level_m, tank.max_level_m - margin.value) < CLEARANCE_M / 2:
            # A tank that is cut off goes no further, so its time there stands for the rest.
            there = np.abs(outcome.run.level_m(tank.id) - margin.value) < 0.02 * tank.range_m
            time_there_s = float(there @ outcome.run.lengths_s)
            price += worth.day * (0.002 + time_there_s / outcome.problem.horizon_s / 4)
        return float(price)
    if margin.unit == "m3":
        return goal.breach_per_m3 * beyond
    if margin.unit == "m":
        return 0.05 * worth.day * beyond
    return (
        worth.day
        * beyond
        / max(abs(margin.bound), 1.0)
        * (1 if margin.unit in ("kW", "m3/h", "%") else 100)
    )
