"""Run a search on a problem within a budget, or several searches within a shared one."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from twin.optimisers.budget import Budget
from twin.optimisers.space import Space
from twin.steps import Floats

Fitness = Callable[[Floats], Floats]
"""Takes one candidate a row and gives one number each. Lower is better; NaN is worst."""


@dataclass(frozen=True, eq=False)
class Assessment:
    """A candidate's fitness, with the objective and constraints for a gradient search."""

    fitness: float
    objective: float  # the smooth part of the fitness, without penalties
    rooms: Floats  # one for each limit, of a size near 1; negative beyond the limit
    response: Floats  # in percent: numbers that change whenever a variable has any effect


@dataclass(frozen=True, eq=False)
class SearchProblem:
    """What a search minimises: a fitness over a space, with candidates to start from."""

    space: Space
    fitness: Fitness
    starts: Sequence[ArrayLike] = ()  # scored first, so the result is never worse than these
    assess: Callable[[Floats], Assessment] | None = None  # must also take points between steps
    good_enough: float = -math.inf  # a fitness that ends the search, such as a proven bound

    @classmethod
    def assessed(
        cls, space: Space, assess: Callable[[Floats], Assessment], starts: Sequence[ArrayLike] = ()
    ) -> SearchProblem:
        """Make a problem from a function that assesses one candidate at a time."""
        return cls(
            space, lambda batch: np.array([assess(x).fitness for x in batch]), starts, assess
        )


@dataclass(frozen=True, eq=False)
class Improvement:
    """A new best candidate, with the time and the evaluations that it took to find."""

    seconds: float
    evaluations: int
    fitness: float
    candidate: Floats


@dataclass(frozen=True, eq=False)
class Minimum:
    """The best candidate that a search found, and how it got there."""

    best: Floats
    fitness: float
    evaluations: int
    seconds: float
    history: tuple[Improvement, ...]  # each new best, in order
    trail: tuple[Improvement, ...]  # the same, counting points between the space's steps


class SearchOverError(Exception):
    """Raised by a `Scorer` to end a search, so that no search has to watch its own budget."""


class Scorer:
    """Scores a search's candidates, counts them against the budget, and remembers the best."""

    def __init__(self, problem: SearchProblem, budget: Budget | None) -> None:
        self.space, self.budget = problem.space, budget
        self.starts = self.space.snap(np.array(problem.starts, float).reshape(-1, self.space.size))
        self.evaluations = 0
        self.history: list[Improvement] = []
        self.trail: list[Improvement] = []
        self._fitness, self._assess = problem.fitness, problem.assess
        self._good_enough = problem.good_enough
        self._began = time.perf_counter()

    @property
    def seconds(self) -> float:
        """The time since the search began."""
        return time.perf_counter() - self._began

    @property
    def spent(self) -> float:
        """The share of the budget that is gone."""
        if self.budget is None:
            return 0.0
        uses = (self.seconds, self.budget.seconds), (self.evaluations, self.budget.evaluations)
        return max(used / most if most else 1.0 for used, most in uses if most is not None)

    def score(self, candidates: Floats) -> Floats:
        """Return the fitness of points in the space.

        Raises SearchOverError if the budget does not cover them all.
        """
        self._stop_if_done()
        batch = candidates
        if self.budget and self.budget.evaluations is not None:
            batch = candidates[: max(1, self.budget.evaluations - self.evaluations)]
        scores = np.asarray(self._fitness(batch), float)
        scores = np.where(np.isnan(scores), math.inf, scores)
        leader = int(np.argmin(scores))
        self._note(batch[leader], float(scores[leader]), self.evaluations + leader + 1)
        self.evaluations += len(batch)
        if len(batch) < len(candidates):
            raise SearchOverError
        return scores

    def assess(self, candidate: Floats) -> Assessment:
        """Assess any point within the bounds.

        One between the space's steps cannot become the best.
        """
        if self._assess is None:
            raise ValueError("this search needs a problem that can assess a candidate")
        self._stop_if_done()
        assessment = self._assess(candidate)
        is_better = not self.history or assessment.fitness < self.history[-1].fitness
        is_allowed = is_better and np.array_equal(self.space.snap(candidate), candidate)
        self._note(candidate, assessment.fitness, self.evaluations + 1, is_allowed)
        self.evaluations += 1
        return assessment

    def populate(self, rng: np.random.Generator, size: int) -> tuple[Floats, Floats]:
        """Return the best `size` starts, filled up with random members, and their scores."""
        members = np.vstack([self.starts, self.space.sample(rng, max(0, size - len(self.starts)))])
        scores = self.score(members)
        kept = np.argsort(scores, kind="stable")[:size]
        return members[kept], scores[kept]

    def _stop_if_done(self) -> None:
        if self.history and (self.spent >= 1 or self.history[-1].fitness <= self._good_enough):
            raise SearchOverError

    def _note(self, candidate: Floats, fitness: float, count: int, is_allowed: bool = True) -> None:
        for record in (self.trail, self.history) if is_allowed else (self.trail,):
            if not record or fitness < record[-1].fitness:
                record.append(Improvement(self.seconds, count, fitness, candidate.copy()))


class Search(Protocol):
    """The interface of a search method."""

    def explore(self, scorer: Scorer, rng: np.random.Generator) -> None:
        """Score candidates until the search is done, or until the scorer raises."""


def minimise(
    problem: SearchProblem, search: Search, budget: Budget | None, seed: int = 0
) -> Minimum:
    """Run a search on a problem, and return the best candidate.

    The budget may be None only for a search that ends by itself: Descent, Grid or ScipyDE.
    """
    scorer = Scorer(problem, budget)
    with suppress(SearchOverError):
        search.explore(scorer, np.random.default_rng(seed))
    last = scorer.history[-1]
    history, trail = tuple(scorer.history), tuple(scorer.trail)
    return Minimum(last.candidate, last.fitness, scorer.evaluations, scorer.seconds, history, trail)


class SharedBudget:
    """One budget that is spent on several searches in turn."""

    def __init__(self, budget: Budget | None, seed: int) -> None:
        self.evaluations = 0
        self._budget, self._seed = budget, seed
        self._began = time.perf_counter()

    @property
    def seconds(self) -> float:
        """The time since the budget was opened."""
        return time.perf_counter() - self._began

    def spend(
        self, problem: SearchProblem, search: Search, usual: int | None, share: float = 1.0
    ) -> Minimum:
        """Run a search on `share` of what is left.

        If the budget sets no evaluations, the search may use the `usual` number.
        """
        seconds, evaluations = None, usual
        if self._budget and self._budget.seconds is not None:
            seconds = share * max(0.0, self._budget.seconds - self.seconds)
        if self._budget and self._budget.evaluations is not None:
            evaluations = round(share * (self._budget.evaluations - self.evaluations))
        if evaluations is not None:
            evaluations = max(evaluations, len(problem.starts), 1)
        budget = None if seconds is None and evaluations is None else Budget(seconds, evaluations)
        result = minimise(problem, search, budget, self._seed)
        self.evaluations += result.evaluations
        return result
