"""Dynamically dimensioned search (Tolson and Shoemaker, 2007)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from twin.optimisers.minimise import Scorer
from twin.optimisers.space import Space
from twin.steps import Floats


@dataclass(frozen=True)
class DDS:
    """A search that perturbs its best by `r` of each range, in ever fewer variables."""

    r: float = 0.2
    batch: int = 1  # neighbours scored at once; more than 1 lets the fitness use several cores
    first_draws: int = 5  # random candidates to begin from, if the problem gives no start

    def explore(self, scorer: Scorer, rng: np.random.Generator) -> None:
        """Score neighbours of the best until the budget runs out."""
        members, scores = scorer.populate(rng, len(scorer.starts) or self.first_draws)
        best, best_score = members[0], scores[0]
        while True:
            trials = self._neighbours(rng, scorer.space, best, _inclusion_chance(scorer))
            scores = scorer.score(trials)
            if scores.min() <= best_score:
                best, best_score = trials[np.argmin(scores)], scores.min()

    def _neighbours(
        self, rng: np.random.Generator, space: Space, best: Floats, chance: float
    ) -> Floats:
        shape = self.batch, space.size
        chosen = rng.random(shape) < chance
        empty = np.flatnonzero(~chosen.any(axis=1))
        chosen[empty, rng.integers(space.size, size=len(empty))] = True
        moves = self.r * space.span * rng.normal(size=shape)
        # A discrete variable that is chosen must change, or most evaluations would be repeats.
        moves = np.copysign(np.maximum(np.abs(moves), space.resolution), moves)
        moved = _reflect(space, best + moves)
        flipped = 2 * space.lower + space.resolution - best
        return space.snap(np.where(chosen, np.where(space.levels == 2, flipped, moved), best))


def _inclusion_chance(scorer: Scorer) -> float:
    """Return 1 - ln(i) / ln(m). Under a time limit, m is what the pace so far will reach."""
    most = scorer.evaluations / max(scorer.spent, 1e-12)
    return 1 - math.log(scorer.evaluations) / math.log(max(most, 2))


def _reflect(space: Space, points: Floats) -> Floats:
    """Mirror at the bound that was crossed; stay on it if the mirror image is outside too."""
    from_below, from_above = 2 * space.lower - points, 2 * space.upper - points
    from_below = np.where(from_below > space.upper, space.lower, from_below)
    from_above = np.where(from_above < space.lower, space.upper, from_above)
    inside = np.where(points > space.upper, from_above, points)
    return np.where(points < space.lower, from_below, inside)
