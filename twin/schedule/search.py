"""One core's search: tabulate, evolve on the table, confirm on EPANET, and again."""

from __future__ import annotations

import os
import time
from collections.abc import Callable

import numpy as np

from twin.hydraulics.simulator import Simulator
from twin.hydraulics.steady import SteadySolver
from twin.schedule.effort import Effort
from twin.schedule.evolution.evolve import seed_moves
from twin.schedule.evolution.genes import Genes, decode, encode, row_width, rules_for
from twin.schedule.evolution.moves import local_move, mend
from twin.schedule.evolution.population import Cooling, evolve
from twin.schedule.evolution.repair import repair
from twin.schedule.merit import LEVEL_LIMITS, Candidate, penalty_of
from twin.schedule.problem import Problem
from twin.schedule.table.costing import cost_of_switching
from twin.schedule.table.goal import goal_for, taste_for, worth_of
from twin.schedule.table.surrogate import Surrogate
from twin.schedule.table.tabulate import Tabulator
from twin.schedule.verify import own_rules, verify
from twin.steps import HOUR_S, Schedule


def K(name, default):
    return float(os.environ.get(name, default))


DEBUG = K("DEBUG", 0)

TABLE_SHARE = K("TS", 0.06)
HOT, COLD = K("HOT", 6e-3), K("COLD", 3e-5)
POPULATION = int(K("POP", 6))
SEED_REPAIRS = 200


class Search:
    def __init__(
        self,
        problem: Problem,
        simulator: Simulator,
        solver: SteadySolver,
        effort: Effort,
        seed: np.random.SeedSequence,
        on_better: Callable[[Candidate], object],
    ) -> None:
        self._problem, self._simulator, self._effort = problem, simulator, effort
        self._random, self._on_better = np.random.default_rng(seed), on_better
        seed_moves(int(self._random.integers(2**31)))
        self._rules, self._width = rules_for(problem), row_width(problem)
        self._blank = encode(problem, {}, self._width)
        self._tabulator = Tabulator(problem, solver, effort)
        self._worth = worth_of(problem, solver)
        self._goal = goal_for(problem, self._tabulator.edges_s, self._worth)
        self._taste = taste_for(problem, self._worth, self._blank)
        self._unit = self._worth.day / len(problem.assets)
        self._table_s = 0.0
        self._best: Candidate | None = None

    def run(self, arrivals: Callable[[], list[Genes]]) -> Candidate:
        """`arrivals` gives what other cores have found since it was last asked."""
        effort = self._effort
        best = self._try_seeds()
        round_number, tabulated = 0, None
        while round_number == 0 or effort.left_s > 3 * effort.run_s:
            for genes in arrivals():
                self._confirm(genes)
            best = self._best or best
            begun_s = effort.spent_s
            if tabulated is None or (tabulated is not best and self._may_tabulate()):
                self._tabulate(tabulated := best)
            found = self._settle(self._explore(best, round_number))
            if not found.outcome.feasible:
                self._polish(self._best or best, (effort.spent_s - begun_s) * K("POL", 0.1))
            round_number += 1
        return self._best or best

    def _try_seeds(self) -> Candidate:
        problem = self._problem
        seeds = [*problem.seeds, *filter(None, [problem.previous])]
        tried = [self._confirm(self._legal(seed)) for seed in seeds]
        if problem.previous is None or len(problem.previous) < len(problem.assets):
            started = time.monotonic()
            copied = own_rules(problem, self._simulator).schedule
            self._effort.note_run(time.monotonic() - started)
            tried.append(self._confirm(self._legal(copied)))
        return min(tried, key=lambda candidate: candidate.rank)

    def _legal(self, schedule: Schedule) -> Genes:
        genes = encode(self._problem, schedule, self._width)
        for asset, row in enumerate(genes):
            repair(self._rules, asset, row, SEED_REPAIRS)
        return genes

    def _confirm(self, genes: Genes) -> Candidate:
        started = time.monotonic()
        outcome = verify(self._problem, decode(self._problem, genes), self._simulator)
        merit = outcome.cost + cost_of_switching(self._rules, self._taste, genes)
        merit += penalty_of(outcome, self._goal, self._tabulator.edges_s, self._worth)
        candidate = Candidate(genes, outcome, merit)
        self._effort.note_run(time.monotonic() - started)
        if self._best is None or candidate.rank < self._best.rank:
            self._best = candidate
            self._on_better(candidate)
        return candidate

    def _may_tabulate(self) -> bool:
        effort = self._effort
        return (
            self._table_s < K("TT", 0.25) * effort.spent_s
            and effort.left_s > 3 * TABLE_SHARE * effort.total_s
        )

    def _tabulate(self, around: Candidate) -> None:
        begun_s = self._effort.spent_s
        share = TABLE_SHARE if self._table_s else TABLE_SHARE / 2
        parts = self._tabulator.tabulate(around.outcome.run, share * self._effort.total_s)
        self._surrogate = Surrogate(self._problem, *parts, self._goal, self._blank)
        self._table_s += self._effort.spent_s - begun_s
        if DEBUG:
            print(
                f"{self._effort.spent_s:.2f} table {self._effort.spent_s - begun_s:.2f}s",
                parts[0].effects.shape,
                parts[0].factor_group,
                self._worth,
            )

    def _explore(self, best: Candidate, round_number: int) -> Genes:
        effort, surrogate = self._effort, self._surrogate
        seconds = max(K("EX", 0.07) * effort.total_s, K("EXR", 4) * effort.run_s)
        seconds = min(
            seconds,
            K("EXM", 150) * len(self._problem.assets) ** 2 * 100 * effort.evaluation_s,
            0.4 * effort.left_s,
        )
        progress = effort.spent_s / effort.total_s
        is_warm = self._problem.previous is not None and best.outcome.feasible
        heat = (
            1.0
            if round_number == 0 and not is_warm
            else 10 ** (-self._random.random() * (K("HA", 0.5) + K("HB", 1.5) * progress))
        )
        if best.outcome.feasible:
            surrogate.learn(best.genes, best.outcome.run)
        else:
            surrogate.forget()
        cooling = Cooling(
            HOT * heat * self._unit * K("U", 3), COLD * self._unit * K("U", 3), seconds
        )
        evaluations = seconds / effort.evaluation_s
        size = int(min(max(evaluations / len(self._problem.assets) / K("PE", 2000), 2), POPULATION))
        genes, fitness = evolve(
            self._rules, surrogate, self._taste, [best.genes] * size, cooling, effort
        )
        if DEBUG:
            print(
                f"{effort.spent_s:.2f} explore heat {heat:.2f} size {size} -> {fitness:.2f} ({effort.evaluation_s * 1e6:.1f}us) best {best.outcome.cost:.2f} {best.merit:.2f}"
            )
        return genes

    def _settle(self, genes: Genes) -> Candidate:
        """Run on EPANET, fold the error in, and mend nearby, until table and EPANET agree."""
        effort, tanks = self._effort, list(self._problem.tanks)
        current = found = self._confirm(genes)
        pads_m, pad_room, distrust, stalls = np.zeros(len(tanks)), 0.0, K("D0", 0.002), 0
        for attempt in range(int(K("AT", 14))):
            if effort.left_s < 2.5 * effort.run_s or stalls >= K("ST", 3):
                break
            self._surrogate.learn(current.genes, current.outcome.run)
            self._surrogate.tighten(pads_m, pad_room, 1.0 + attempt * K("FI", 1))
            taste = self._taste._replace(
                anchor=current.genes, distrust_per_s=distrust * self._unit / HOUR_S
            )
            seconds = max(effort.run_s, K("SE", 300) * len(genes) * effort.evaluation_s)
            seconds = min(seconds, effort.left_s - 1.5 * effort.run_s)
            cooling = Cooling(K("SH", 3e-4) * self._unit, K("SC", 2e-5) * self._unit, seconds)
            genes, fitness = evolve(
                self._rules, self._surrogate, taste, [current.genes], cooling, effort
            )
            if DEBUG > 1:
                print(
                    f"   {current.outcome.cost:.2f} merit {current.merit:.2f} -> {fitness:.2f}",
                    [(m.limit, m.place, round(m.room, 4)) for m in current.outcome.breaches][:6],
                )
            if np.array_equal(genes, current.genes):
                if current.outcome.feasible:
                    break
                distrust /= 2
                continue
            current = self._confirm(genes)
            pads_m *= K("PD", 0.7)
            pad_room *= K("PD", 0.7)
            for margin in current.outcome.breaches:
                if margin.limit in LEVEL_LIMITS:
                    pads_m[tanks.index(margin.place)] += min(-margin.room, 0.1) * K("PG", 0.5)
                elif margin.unit != "m3":
                    pad_room += min(-margin.room, 0.1) * K("PG", 0.5)
            distrust *= 0.7 if current.outcome.feasible else K("DG", 1.5)
            stalls = 0 if current.rank < found.rank else stalls + found.outcome.feasible
            found = min(found, current, key=lambda candidate: candidate.rank)
            assert self._best is not None
            if (
                self._best.outcome.feasible
                and attempt > 1
                and fitness > self._best.merit + K("GU", 0.01) * self._worth.day
            ):
                break
        if DEBUG:
            print(f"{effort.spent_s:.2f} settled {found.outcome.cost:.2f} {found.outcome.feasible}")
        return found

    def _polish(self, current: Candidate, seconds: float) -> None:
        """Search on EPANET itself, for networks that the table cannot follow."""
        effort = self._effort
        until_s = effort.spent_s + seconds
        for _ in range(10**6):
            if effort.spent_s >= until_s or effort.left_s < 1.5 * effort.run_s:
                return
            trial = current.genes.copy()
            local_move(self._rules, trial, current.genes)
            if mend(self._rules, trial, current.genes) < self._problem.horizon_s:
                current = min(self._confirm(trial), current, key=lambda candidate: candidate.rank)
            else:
                effort.note_evaluations(0, 0.0)
