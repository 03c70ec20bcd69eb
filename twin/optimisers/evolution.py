"""Differential evolution: the classic, a self-adaptive one, and SciPy's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from twin.optimisers.minimise import Scorer
from twin.steps import Floats, Ints

SMALLEST_POPULATION = 4


@dataclass(frozen=True)
class ClassicDE:
    """DE/rand/1/bin (Storn and Price, 1997), with mutation F and crossover CR.

    Members stay continuous and are snapped only for scoring, so binary genes keep their spread.
    """

    population: int = 10
    mutation: float = 0.6
    crossover: float = 0.8

    def explore(self, scorer: Scorer, rng: np.random.Generator) -> None:
        """Evolve the population until the budget runs out."""
        space, size = scorer.space, max(self.population, SMALLEST_POPULATION)
        members, scores = scorer.populate(rng, size)
        while True:
            base, plus, minus = members[_others(rng, size, 3)]
            mutants = np.clip(base + self.mutation * (plus - minus), space.lower, space.upper)
            trials = _cross(rng, members, mutants, np.full(size, self.crossover))
            trial_scores = scorer.score(space.snap(trials))
            better = trial_scores <= scores
            members[better], scores[better] = trials[better], trial_scores[better]


@dataclass(frozen=True)
class AdaptiveDE:
    """Current-to-pbest DE that learns F and CR from its successes (after JADE, 2009).

    Once the population agrees to `tolerance`, it starts again from random members.
    """

    population: int | None = None  # by default from the number of variables
    tolerance: float = 1e-7
    learning_rate: float = 0.2
    elite_share: float = 0.2

    def explore(self, scorer: Scorer, rng: np.random.Generator) -> None:
        """Evolve one population after another until the budget runs out."""
        size = self.population or min(10 + 4 * scorer.space.size, 80)
        size = max(size, SMALLEST_POPULATION)
        members, scores = scorer.populate(rng, size)
        while True:
            self._converge(scorer, rng, members, scores)
            members = scorer.space.sample(rng, size)
            scores = scorer.score(members)

    def _converge(
        self, scorer: Scorer, rng: np.random.Generator, members: Floats, scores: Floats
    ) -> None:
        space, size = scorer.space, len(members)
        mean_f, mean_cr = 0.6, 0.8
        while not self._agree(scores):
            f = np.clip(mean_f + 0.1 * rng.standard_cauchy(size), 0.1, 1.0)
            cr = np.clip(rng.normal(mean_cr, 0.1, size), 0.0, 1.0)
            elite = np.argsort(scores)[: max(2, round(self.elite_share * size))]
            plus, minus = members[_others(rng, size, 2)]
            pull = members[rng.choice(elite, size)] - members + plus - minus
            mutants = np.clip(members + f[:, None] * pull, space.lower, space.upper)
            trials = _cross(rng, members, mutants, cr)
            trial_scores = scorer.score(space.snap(trials))
            if (won := trial_scores < scores).any():
                mean_f += self.learning_rate * (np.sum(f[won] ** 2) / np.sum(f[won]) - mean_f)
                mean_cr += self.learning_rate * (np.mean(cr[won]) - mean_cr)
            kept = trial_scores <= scores
            members[kept], scores[kept] = trials[kept], trial_scores[kept]

    def _agree(self, scores: Floats) -> bool:
        low, high = float(scores.min()), float(scores.max())
        return low == high or high - low <= self.tolerance * abs(low)


@dataclass(frozen=True)
class ScipyDE:
    """`scipy.optimize.differential_evolution` as Antonowicz et al. (2026) set it up.

    It ends by its own tolerance, and ignores the starts. All else is SciPy's default, which
    includes a last polish by L-BFGS-B.
    """

    strategy: str = "best1bin"
    popsize: int = 15
    tol: float = 0.05
    mutation: tuple[float, float] = (0.5, 1.0)
    recombination: float = 0.7
    maxiter: int = 1000

    def explore(self, scorer: Scorer, rng: np.random.Generator) -> None:
        """Run SciPy's search until it converges or the budget runs out."""
        from scipy.optimize import differential_evolution  # slow to import

        space = scorer.space
        differential_evolution(
            lambda candidate: scorer.score(space.snap(candidate[None]))[0],
            list(zip(space.lower, space.upper, strict=True)),
            rng=rng,
            **vars(self),
        )


def _others(rng: np.random.Generator, size: int, count: int) -> Ints:
    """Pick `count` different other members for each member, in the shape (count, size)."""
    offsets = 1 + np.argsort(rng.random((size - 1, size)), axis=0)[:count]
    return np.asarray((np.arange(size) + offsets) % size)


def _cross(rng: np.random.Generator, members: Floats, mutants: Floats, rates: Floats) -> Floats:
    """Binomial crossover. One gene always comes from the mutant."""
    size, genes = members.shape
    taken = rng.random(members.shape) < rates[:, None]
    taken[np.arange(size), rng.integers(genes, size=size)] = True
    return np.where(taken, mutants, members)
