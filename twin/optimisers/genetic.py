"""The simple genetic algorithm."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from twin.optimisers.minimise import Scorer
from twin.optimisers.space import Space
from twin.steps import Floats

FINEST_CREEP = 1e-4  # of a gene's range


@dataclass(frozen=True)
class Genetic:
    """A genetic algorithm with tournaments, single-point crossover, mutation and elitism.

    A binary gene mutates by flipping, and any other by a step of random scale. Swapping real genes
    makes no new values, so a crossed pair also blends them if `blend` is set.
    """

    population: int = 50
    crossover: float = 0.7
    mutation: float | None = None  # the chance for each gene; by default one gene a child
    tournament: int = 2
    blend: bool = True

    def explore(self, scorer: Scorer, rng: np.random.Generator) -> None:
        """Breed generations until the budget runs out."""
        space, size = scorer.space, max(self.population, 2)
        members, scores = scorer.populate(rng, size)
        while True:
            mothers, fathers = (
                self._select(rng, members, scores),
                self._select(rng, members, scores),
            )
            children = self._cross(rng, space, mothers, fathers)[:size]
            children = space.snap(self._mutate(rng, space, children))
            child_scores = scorer.score(children)
            best, worst = np.argmin(scores), np.argmax(child_scores)
            if scores[best] < child_scores.min():
                children[worst], child_scores[worst] = members[best], scores[best]
            members, scores = children, child_scores

    def _select(self, rng: np.random.Generator, members: Floats, scores: Floats) -> Floats:
        """One parent for each pair of children."""
        pairs = (len(members) + 1) // 2
        rivals = rng.integers(len(members), size=(pairs, self.tournament))
        return np.asarray(members[rivals[np.arange(pairs), np.argmin(scores[rivals], axis=1)]])

    def _cross(
        self, rng: np.random.Generator, space: Space, mothers: Floats, fathers: Floats
    ) -> Floats:
        pairs = len(mothers)
        cuts = rng.integers(1, max(space.size, 2), size=(pairs, 1))
        shares = (np.arange(space.size) >= cuts).astype(float)
        if self.blend:
            blended = (space.levels != 2) & (rng.random((pairs, 1)) < 0.5)
            shares = np.where(blended, rng.uniform(-0.5, 1.5, (pairs, 1)), shares)
        swapped = (rng.random((pairs, 1)) < self.crossover) * shares * (fathers - mothers)
        return np.vstack([mothers + swapped, fathers - swapped])

    def _mutate(self, rng: np.random.Generator, space: Space, children: Floats) -> Floats:
        chance = min(0.5, 1 / space.size) if self.mutation is None else self.mutation
        scales = space.span * FINEST_CREEP ** rng.random(children.shape)
        crept = children + np.maximum(scales, space.resolution) * rng.normal(size=children.shape)
        flipped = 2 * space.lower + space.resolution - children
        mutants = np.where(space.levels == 2, flipped, crept)
        return np.where(rng.random(children.shape) < chance, mutants, children)
