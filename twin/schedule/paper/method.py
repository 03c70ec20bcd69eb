"""GA, DDS or classic DE with EPANET in the loop, as in the paper."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from twin.formulation.evaluate import Outcome, verify, with_baseline
from twin.formulation.problem import Problem
from twin.hydraulics.simulator import Simulator
from twin.optimisers.budget import Budget
from twin.optimisers.minimise import Search, SearchProblem, minimise
from twin.schedule.paper.encodings import Encoding, Hourly, within_interlocks
from twin.schedule.paper.penalties import DEATH, Penalties, Preset, Score
from twin.schedule.paper.presets import limits_preset
from twin.schedule.plan import OnProgress, Plan, Progress
from twin.schedule.runnable import runnable_copy
from twin.schedule.search.coarse_simulation import CoarseSimulation
from twin.steps import Floats, Steps

_REMEMBERED = 4096
COARSE_STEP_S = 1800  # these searches live on their number of runs


@dataclass(frozen=True)
class PaperMethod:
    """One of the paper's methods: a search, an encoding and the penalties."""

    search: Search
    encoding: Callable[[Problem], Encoding] = Hourly
    preset: Callable[[Problem, Simulator], Preset] = limits_preset
    death: bool = False
    from_own_rules: bool = True  # beside the problem's seeds and its previous plan

    def penalties(self, problem: Problem, simulator: Simulator) -> Penalties:
        """Set up its penalties for a problem."""
        return Penalties(problem, self.preset(problem, simulator), self.death)


@dataclass(frozen=True, eq=False)
class PaperResult:
    """A plan by one of the paper's methods, with its score and how it converged."""

    plan: Plan
    """The fittest schedule that keeps every hard limit; if none does, the least bad one."""
    score: Score
    convergence: tuple[tuple[int, float], ...]
    """(evaluations, the best fitness so far, feasible or not)."""


def search_schedule(
    problem: Problem,
    method: PaperMethod,
    budget: Budget,
    seed: int = 0,
    on_progress: OnProgress | None = None,
) -> PaperResult:
    """Search with EPANET in the loop. The problem must have at least one asset."""
    with Simulator(problem.network) as simulator:
        problem = with_baseline(problem, simulator)
        encoding = method.encoding(problem)
        evaluator = _Evaluator(
            problem, simulator, method.penalties(problem, simulator), on_progress
        )
        rules = [*problem.seeds, *filter(None, [problem.previous])]
        ours = {asset.id for asset in problem.assets}
        whole = [verify(problem, {k: r[k] for k in ours & r.keys()}, simulator) for r in rules]
        starts = [encoding.encode(outcome.schedule) for outcome in whole]
        if method.from_own_rules:
            starts.append(encoding.encode(runnable_copy(problem, simulator)))
        if budget.seconds is not None:
            budget = replace(budget, seconds=max(0.0, budget.seconds - evaluator.seconds))
        searched = SearchProblem(
            encoding.space, lambda rows: evaluator.fitness(encoding, rows), starts
        )
        result = minimise(searched, method.search, budget, seed)
    assert evaluator.best is not None
    outcome, score = evaluator.best
    plan = Plan(
        outcome, evaluator.seconds, result.evaluations, evaluator.runs, tuple(evaluator.history)
    )
    curve = [(step.evaluations, step.fitness) for step in result.history]
    return PaperResult(plan, score, (*curve, (result.evaluations, result.fitness)))


class _Evaluator:
    """Scores candidates, and keeps the best one that the hard limits allow."""

    def __init__(
        self,
        problem: Problem,
        simulator: Simulator,
        penalties: Penalties,
        on_progress: OnProgress | None,
    ) -> None:
        self._problem, self._simulator, self._penalties = problem, simulator, penalties
        self._on_progress, self._began = on_progress, time.perf_counter()
        self._remembered = lru_cache(_REMEMBERED)(self._run)  # a GA breeds many twins
        step_s = problem.conditions.hydraulic_step_s(problem.network)
        self._coarse = CoarseSimulation(
            problem, simulator, COARSE_STEP_S if step_s < 300 else step_s
        )
        self._evaluations = 0
        self.runs = 0
        self.best: tuple[Outcome, Score] | None = None
        self.history: list[Progress] = []

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def fitness(self, encoding: Encoding, candidates: Floats) -> Floats:
        scores = []
        for genes in candidates:
            self._evaluations += 1
            scores.append(
                self._remembered(
                    tuple(within_interlocks(self._problem, encoding.decode(genes)).items())
                )
            )
        return np.array(scores)

    def _run(self, schedule: tuple[tuple[str, Steps], ...]) -> float:
        outcome = self._coarse.run(dict(schedule))
        score = self._penalties.score(outcome)
        score = replace(score, cost=score.cost + self._coarse.cost_error)
        self.runs += 1
        if self._coarse.is_coarse and self._is_best(outcome, score):
            outcome = verify(self._problem, dict(schedule), self._simulator)
            score = self._penalties.score(outcome)
            self._coarse.learn(outcome)
        if self._is_best(outcome, score):
            self.best = outcome, score
            progress = Progress(self.seconds, self._evaluations, outcome.cost, outcome.feasible)
            self.history.append(progress)
            if self._on_progress:
                self._on_progress(progress)
        return score.fitness

    def _is_best(self, outcome: Outcome, score: Score) -> bool:
        return self.best is None or _rank(outcome, score) < _rank(*self.best)


def _rank(outcome: Outcome, score: Score) -> tuple[bool, int, float]:
    """Order candidates: feasible ones first, and then by fitness.

    Under the death penalty all infeasible schedules get the same penalty, and the cheapest pumps
    nothing. So those are ranked by their number of breaches.
    """
    return not outcome.feasible, len(outcome.breaches) * (score.breaches >= DEATH), score.fitness
