"""Run the evolution on a table for a share of the budget."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from twin.schedule.effort import Effort
from twin.schedule.evolution.evolve import generation
from twin.schedule.evolution.genes import Genes, Rules
from twin.schedule.table.layout import UNSEEN, Taste
from twin.schedule.table.surrogate import Surrogate

GENERATIONS = 40
MOST_TRIALS = 400  # of one member in one generation


@dataclass(frozen=True)
class Cooling:
    """Temperatures are money: a trial worse by that much is taken about one time in three."""

    hot: float
    cold: float
    seconds: float


def evolve(
    rules: Rules,
    surrogate: Surrogate,
    taste: Taste,
    starts: list[Genes],
    cooling: Cooling,
    effort: Effort,
) -> tuple[Genes, float]:
    """The best schedule seen, and its fitness. The population shrinks as it cools."""
    members = np.array(starts)
    fitness, scales = np.zeros(len(members)), np.full(len(members), 0.5)
    best, best_fitness = members[0].copy(), np.array([UNSEEN])
    begun_s, done = effort.spent_s, 0.0
    while done < 1:
        affordable = cooling.seconds / effort.evaluation_s / GENERATIONS
        trials = min(max(affordable / len(members), 20), MOST_TRIALS)
        trials = int(min(trials, (effort.evaluations_left - 1) / len(members) - 1))
        if trials < 1:
            break
        temperature = cooling.hot * (cooling.cold / cooling.hot) ** done
        started = time.monotonic()
        count = generation(
            rules,
            surrogate.table,
            surrogate.goal,
            taste,
            surrogate.scratch,
            members,
            fitness,
            scales,
            best,
            best_fitness,
            trials,
            temperature,
        )
        effort.note_evaluations(count, time.monotonic() - started)
        done = (effort.spent_s - begun_s) / max(cooling.seconds, 1e-9)
        size = max(min(2, len(starts)), round(len(starts) * (1 - done)))
        if size < len(members):
            fittest = np.argsort(fitness)[:size]
            members, fitness, scales = members[fittest], fitness[fittest], scales[fittest]
    return best, float(best_fitness[0])
