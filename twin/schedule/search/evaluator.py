"""Run candidates on EPANET and keep the best: any feasible one first, and then the cheapest."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from twin.formulation.constraint import Quantity
from twin.formulation.constraints.catalogue import kind_of
from twin.formulation.constraints.pumps import NO_FLOW_M3S, TimeWithoutFlow
from twin.formulation.evaluate import Outcome, verify
from twin.formulation.implied_interlocks import implied_interlocks
from twin.formulation.problem import Problem
from twin.hydraulics.network import Network
from twin.hydraulics.simulator import Simulator
from twin.hydraulics.steady import SteadySolver
from twin.schedule.effort import Effort
from twin.schedule.encoding.genes import Genes, decode, encode, row_width, rules_for
from twin.schedule.encoding.interlocking import obey_interlocks
from twin.schedule.encoding.repair import repair
from twin.schedule.runnable import runnable_copy
from twin.schedule.search.coarse_simulation import CoarseSimulation
from twin.schedule.search.level_switching import as_switched_by_levels
from twin.schedule.search.penalties import penalty_of, price_of
from twin.schedule.search.quality_check import QualityCheck
from twin.schedule.surrogate.assembly import period_edges
from twin.schedule.surrogate.costing import cost_of_switching
from twin.schedule.surrogate.objective import cost_scale_of, move_penalty_for, objective_for
from twin.steps import Schedule, Steps

SEED_REPAIRS = 200
ROOM_M = 1.0
PROOF_PRICE = 0.05  # of a typical day's cost, for a true run that would take the whole budget

Rank = tuple[bool, bool, float]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A schedule that EPANET has run, with its merit."""

    genes: Genes
    outcome: Outcome
    merit: float  # the bill, what the schedule itself costs, and graded penalties
    is_true: bool  # run on the true network at the true step

    @property
    def holds(self) -> bool:
        """Whether it is feasible, and EPANET would run it to the end in the file's own trials."""
        run = self.outcome.run
        halts = run.network.stops_if_unbalanced and run.more_trials_at_s is not None
        return self.outcome.feasible and not halts

    @property
    def rank(self) -> Rank:
        """The key by which candidates are sorted. The lowest is the best.

        A halt is no part of the merit. It is an accident of the solver, and the schedules near by
        are as promising as they would be without it.
        """
        return not self.outcome.feasible, not self.holds, self.merit


def with_roomy_tanks(problem: Problem) -> Network:
    """Return the network with tanks that reach further up and down, where they can.

    EPANET cuts a tank off at its limit, which hides by how much a schedule overshoots. Trials run
    on this network, and whatever would become the best plan runs again on the true one.
    """
    tanks = dict(problem.network.tanks)
    for name, limits in problem.tanks.items():
        tank = tanks[name]
        low_m, high_m = tank.min_level_m, tank.max_level_m
        if limits.min_level_m < low_m + 0.05 * tank.range_m and not limits.max_empty_s:
            low_m = max(low_m - ROOM_M, min(low_m, tank.curve_levels_m[0]))
        if limits.max_level_m > high_m - 0.05 * tank.range_m and not limits.may_fill:
            high_m = min(high_m + ROOM_M, max(high_m, tank.curve_levels_m[-1]))
        tanks[name] = replace(tank, min_level_m=low_m, max_level_m=high_m)
    return (
        problem.network if tanks == problem.network.tanks else replace(problem.network, tanks=tanks)
    )


class Evaluator:
    """Scores candidates on EPANET and keeps the incumbent.

    Candidates are simulated coarsely. Only a true run, at the problem's own step, proves a plan.
    """

    def __init__(
        self,
        problem: Problem,
        simulators: tuple[Simulator, Simulator],
        solver: SteadySolver,
        effort: Effort,
        on_better: Callable[[Candidate], object],
        start: Schedule | None = None,
    ) -> None:
        self.problem, self.effort, self._on_better = problem, effort, on_better
        self._simulator, roomy = simulators
        self.quality = QualityCheck(problem, effort)
        self.scale = scale = cost_scale_of(problem, solver)
        self._edges_s = period_edges(problem)
        self.rules = rules_for(problem, implied_interlocks(problem, solver))
        self.blank = encode(problem, {}, row_width(problem))
        self.objective = objective_for(problem, self._edges_s, scale)
        self.move_penalty = move_penalty_for(problem, scale, self.blank)
        self.unit = scale.day / len(problem.assets)  # one asset's share of a day's cost
        previous = problem.previous or {}
        start = start or (previous if all(a.id in previous for a in problem.assets) else None)
        self.is_warm = start is not None
        first = self.nearest_legal(start or {**runnable_copy(problem, self._simulator), **previous})
        self.best = self._proven = self._true_run(first, is_first=True)
        on_better(self.best)
        self._coarse = CoarseSimulation(
            self.quality.hydraulic, roomy, effort.choose_coarse_step_s()
        )
        self._has_coarse_runs = self._coarse.is_coarse or roomy is not self._simulator
        if self._coarse.is_coarse and effort.left_s > 0:
            started = time.monotonic()
            self._coarse.learn(self.best.outcome)
            effort.note_run(time.monotonic() - started)
        self._seeds = list(problem.seeds)
        # A dear seed that holds would displace a warm start that only needs mending.
        if not self.is_warm:
            self.try_seeds()

    def try_seeds(self) -> None:
        """Run the problem's seeds, unless that has been done."""
        while self._seeds:
            self.confirm(self.nearest_legal(self._seeds.pop(0)))

    def confirm(self, genes: Genes) -> Candidate:
        """Run a schedule coarsely, and then truly if it promises to beat the incumbent."""
        candidate = self._simulate_coarsely(genes)
        if candidate.rank >= self.best.rank:
            return candidate
        if self._coarse.is_coarse and not self._is_worth_proving(candidate):
            self.best = candidate
            return candidate
        true = self._prove(candidate)
        if not self._coarse.is_coarse:
            return true if true is self.best and true.outcome.feasible else candidate
        # A second coarse run has the true errors, and still shows how far a tank overshoots.
        return true if true.outcome.feasible else self._simulate_coarsely(genes)

    def try_without_dry_spells(self, candidate: Candidate) -> None:
        """Try a candidate with each pump stopped while EPANET gave it no flow."""
        dry = {margin.place for margin in TimeWithoutFlow.among(candidate.outcome.breaches)}
        schedule, run = dict(candidate.outcome.schedule), candidate.outcome.run
        for pump in dry & schedule.keys():
            speeds = run.speeds(pump) * (run.flow_m3s(pump) >= NO_FLOW_M3S)
            grid_s = self.problem.grid_s
            schedule[pump] = Steps.of(zip(run.times_s // grid_s * grid_s, speeds, strict=True))
        if dry & schedule.keys():
            self.confirm(self.nearest_legal(schedule))

    def try_as_switched_by_levels(self, candidate: Candidate) -> None:
        """Try what level setpoints would make of a candidate that they cannot carry out."""
        broken = {kind_of(margin).quantity for margin in candidate.outcome.breaches}
        if Quantity.SWITCH_LEVEL not in broken:
            return
        started = time.monotonic()
        schedule = as_switched_by_levels(self.problem, candidate.outcome.schedule, self._simulator)
        self.effort.note_true_run(time.monotonic() - started)
        # Its switches lie at the very levels, so a coarse run would find some of them beyond.
        self._prove(self._true_run(self.nearest_legal(schedule)))

    def breach_price(self, candidate: Candidate) -> float:
        """Return the penalty for a candidate's breaches alone."""
        outcome = candidate.outcome
        return sum(price_of(m, outcome, self.objective, self.scale) for m in outcome.breaches)

    def finish(self) -> Candidate:
        """Return the best candidate that a true run has proved."""
        if not self.best.is_true:
            self._prove(self.best)
        genes, outcome = self._proven.genes, self._proven.outcome
        if self.quality.is_exact(outcome):
            return self._proven
        return self._scored(genes, self.quality.judged(genes, outcome, True), 0.0, is_true=True)

    def _is_worth_proving(self, candidate: Candidate) -> bool:
        """Tell whether to spend a true run. The dearer that is, the more must be at stake."""
        if not (candidate.holds and self._proven.holds):
            return candidate.outcome.feasible
        share = (self.effort.true_run_s + self.effort.quality_s) / self.effort.total_s
        return self._proven.merit - candidate.merit > PROOF_PRICE * share * self.scale.day

    def _prove(self, candidate: Candidate) -> Candidate:
        true = candidate if candidate.is_true else self._true_run(candidate.genes)
        self._coarse.learn(true.outcome)
        if true.rank < self._proven.rank:
            self._proven = true
            self._on_better(true)
        self.best = self._proven
        return true

    def _true_run(self, genes: Genes, is_first: bool = False) -> Candidate:
        started = time.monotonic()
        outcome = verify(self.quality.hydraulic, decode(self.problem, genes), self._simulator)
        self.effort.note_true_run(time.monotonic() - started)
        outcome = self.quality.judged(genes, outcome, is_first or outcome.feasible)
        return self._scored(genes, outcome, 0.0, is_true=True)

    def _simulate_coarsely(self, genes: Genes) -> Candidate:
        problem, coarse, started = self.problem, self._coarse, time.monotonic()
        # A run that needs far more steps than the best is chattering at a tank's limit.
        regular = problem.horizon_s // problem.conditions.hydraulic_step_s(problem.network)
        events = max(0, len(self._proven.outcome.run.times_s) - regular)
        schedule = decode(problem, genes)
        switches = sum(len(steps.times_s) for steps in schedule.values())
        outcome = coarse.run(schedule, 4 * (coarse.steps + events) + 2 * switches + 200)
        self.effort.note_run(time.monotonic() - started)
        could_win = not self.best.holds or (
            outcome.feasible and outcome.cost + outcome.terminal_cost < self.best.merit
        )
        is_due = could_win and outcome.run.complete and self.quality.has_time
        outcome = self.quality.judged(genes, outcome, is_due)
        is_true = not self._has_coarse_runs and outcome.run.complete
        is_true &= self.quality.is_exact(outcome)
        return self._scored(genes, outcome, coarse.cost_error, is_true)

    def _scored(self, genes: Genes, outcome: Outcome, extra: float, is_true: bool) -> Candidate:
        merit = outcome.objective + extra
        merit += cost_of_switching(self.rules, self.move_penalty, genes)
        merit += penalty_of(outcome, self.objective, self._edges_s, self.scale)
        return Candidate(genes, outcome, float(np.nan_to_num(merit, nan=np.inf)), is_true)

    def nearest_legal(self, schedule: Schedule) -> Genes:
        """Encode a schedule, and repair it to the limits on switching."""
        genes = encode(self.problem, schedule, self.blank.shape[2])
        obey_interlocks(self.rules, genes, genes.copy())
        for asset, row in enumerate(genes):
            repair(self.rules, asset, row, SEED_REPAIRS)
        return genes
