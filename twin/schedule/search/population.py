"""Run the evolution on a table for a share of the budget."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from twin.schedule.effort import Effort
from twin.schedule.encoding.genes import Genes, Rules
from twin.schedule.search.evolve import generation
from twin.schedule.search.shadow_prices import ShadowPrices
from twin.schedule.surrogate.layout import UNSEEN, MovePenalty, ObjectiveData
from twin.schedule.surrogate.surrogate import Surrogate

GENERATIONS = 100
FIRM_FROM = 0.85  # the part of a cooling in which shadow prices move
FIRST_CORRECTION = 0.35
FEWEST_TRIALS, MOST_TRIALS = 30, 600  # of one member in one generation


@dataclass(frozen=True)
class Cooling:
    """Temperatures are money: a trial worse by that much is taken about one time in three."""

    hot: float
    cold: float
    seconds: float


class _Population:
    def __init__(
        self, rules: Rules, surrogate: Surrogate, move_penalty: MovePenalty, starts: list[Genes]
    ) -> None:
        self._rules, self._surrogate, self._move_penalty = rules, surrogate, move_penalty
        self.members = np.array(starts)
        self.fitness, self._scales = np.zeros(len(starts)), np.full(len(starts), 0.5)
        self.ends = np.zeros((len(starts), *surrogate.model.first_state.shape))
        self.best, self.best_fitness = starts[0].copy(), np.array([UNSEEN])

    def breed(
        self, objective: ObjectiveData, trials: int, temperature: float, effort: Effort
    ) -> bool:
        """One generation, if the budget allows it."""
        trials = int(min(trials, effort.evaluations_left / len(self.members) - 1))
        if trials < 0:
            return False
        started, model, scratch = time.monotonic(), self._surrogate.model, self._surrogate.scratch
        arrays = self.members, self.fitness, self._scales, self.ends, self.best, self.best_fitness
        count = generation(
            self._rules, model, objective, self._move_penalty, scratch, *arrays, trials, temperature
        )
        effort.note_evaluations(
            count, time.monotonic() - started if trials >= FEWEST_TRIALS else None
        )
        return True

    def keep_fittest(self, size: int) -> None:
        if size < len(self.members):
            kept = np.argsort(self.fitness)[:size]
            self.members, self.fitness = self.members[kept], self.fitness[kept]
            self._scales, self.ends = self._scales[kept], self.ends[kept]


def evolve(
    rules: Rules,
    surrogate: Surrogate,
    move_penalty: MovePenalty,
    starts: list[Genes],
    cooling: Cooling,
    effort: Effort,
    shadow: ShadowPrices | None = None,
    correct: Callable[[Genes], None] | None = None,
) -> Genes:
    """The best schedule seen. The population shrinks as it cools.

    `correct` is shown the fittest member now and then, to keep the table true where the search is.
    """
    population, objective = _Population(rules, surrogate, move_penalty, starts), surrogate.objective
    begun_s, done, due = effort.spent_s, 0.0, FIRST_CORRECTION
    while done < 1 and cooling.seconds > 0:
        is_learning = shadow is not None and done < FIRM_FROM
        if shadow is not None:
            objective = shadow.objective(surrogate.objective, min(1.0, done / FIRM_FROM))
        affordable = cooling.seconds / effort.evaluation_s / GENERATIONS / len(population.members)
        trials = int(np.clip(affordable, FEWEST_TRIALS, MOST_TRIALS))
        temperature = cooling.hot * (cooling.cold / cooling.hot) ** done
        if not population.breed(objective, trials, temperature, effort):
            break
        if shadow is not None and is_learning:
            shadow.observe(surrogate.objective, population.ends)
            population.best_fitness[0] = UNSEEN  # it was scored at other prices
            if correct and done >= due:
                correct(population.members[population.fitness.argmin()].copy())
                due = done + max(0.04, 5 * effort.run_s / cooling.seconds)
        done = (effort.spent_s - begun_s) / cooling.seconds
        population.keep_fittest(max(1, round(len(starts) * (1 - done) + 0.4)))
    return population.best


def wander(
    rules: Rules,
    surrogate: Surrogate,
    move_penalty: MovePenalty,
    genes: Genes,
    trials: int,
    temperature: float,
    effort: Effort,
) -> tuple[Genes, float]:
    """Where one schedule has come to after some trials, and its fitness there."""
    population = _Population(rules, surrogate, move_penalty, [genes])
    population.breed(surrogate.objective, trials, temperature, effort)
    return population.members[0], float(population.fitness[0])
