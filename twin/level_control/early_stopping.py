"""A candidate's fitness over all the stretches. One that falls behind the best is not run on."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from twin.level_control.genes import Genes
from twin.level_control.training import Score, TrainingScenario
from twin.steps import Floats

# As shares of a day's cost.
_LUCK = 0.004  # by which one stretch may go against the better of two candidates
_ODDITY = 1e-4  # so that a table is no harder to read than it must be
_ALIKE_DAYS = 6  # a change that has had no effect in so many will have none


class EarlyStopping:
    def __init__(self, genes: Genes, stretches: Sequence[TrainingScenario]) -> None:
        self._genes, self._order = genes, list(stretches)
        self._day_cost = float(np.mean([abs(each.own_cost) for each in stretches])) or 1.0
        self._best: dict[TrainingScenario, Score] = {}
        self._best_fitness, self._best_oddness = math.inf, 0.0

    def __call__(self, candidates: Floats) -> Floats:
        return np.array([self._fitness(candidate) for candidate in candidates])

    def _fitness(self, candidate: Floats) -> float:
        timetables = self._genes.timetables(candidate)
        oddness = _ODDITY * self._genes.oddities(candidate)
        scores: dict[TrainingScenario, Score] = {}
        for stretch in self._order:
            scores[stretch] = stretch.score(timetables)
            if self._best and self._has_lost(scores, oddness):
                return math.inf
        fitness = self._mean(list(scores.values())) + oddness
        if fitness < self._best_fitness:
            self._best, self._best_fitness, self._best_oddness = scores, fitness, oddness
            # Where the best is nearest to a limit, the others will most likely fail.
            self._order.sort(key=lambda stretch: -scores[stretch].penalty)
        return fitness

    def _has_lost(self, scores: dict[TrainingScenario, Score], oddness: float) -> bool:
        behind = self._mean(list(scores.values())) - self._mean([self._best[s] for s in scores])
        if abs(behind) < 1e-7:
            return oddness >= self._best_oddness and sum(s.days for s in scores) >= _ALIKE_DAYS
        left = 1 - len(scores) / len(self._order)
        return not behind + oddness - self._best_oddness <= _LUCK * left / len(scores)

    def _mean(self, scores: Sequence[Score]) -> float:
        """A month is charged for its worst days. The others count a little, to show the way."""
        cost = sum(each.running_cost for each in scores) / len(scores)
        charges = [each.demand_cost for each in scores]
        cost += (3 * max(charges) + sum(charges) / len(charges)) / 4
        return cost / self._day_cost + sum(each.penalty for each in scores) / len(scores)
