"""One budget, shared out among several searches."""

from __future__ import annotations

import time

from twin.optimisers.budget import Budget
from twin.optimisers.minimise import Result, Search, SearchProblem, minimise


class Effort:
    def __init__(self, budget: Budget | None, seed: int) -> None:
        self.evaluations = 0
        self._budget, self._seed = budget, seed
        self._began = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def spend(
        self, problem: SearchProblem, search: Search, usual: int | None, share: float = 1.0
    ) -> Result:
        """Use `share` of what is left; or the `usual` evaluations, if the budget names none."""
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
