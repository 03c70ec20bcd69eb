"""The exhaustive search."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from twin.optimisers.minimise import Scorer, SearchProblem
from twin.optimisers.space import Space
from twin.steps import Floats

BATCH = 1024
TIMED_POINTS = 64


@dataclass(frozen=True)
class Grid:
    """A search that scores every point at the space's resolution."""

    def explore(self, scorer: Scorer, rng: np.random.Generator) -> None:
        """Score the starts, and then every point, with the last variable changing fastest."""
        space, size = scorer.space, grid_size(scorer.space)
        if len(scorer.starts):
            scorer.score(scorer.starts)
        for first in range(0, size, BATCH):
            numbers = np.arange(first, min(first + BATCH, size))
            steps = np.empty((len(numbers), space.size))
            for variable in reversed(range(space.size)):
                numbers, steps[:, variable] = np.divmod(numbers, space.levels[variable])
            scorer.score(space.snap(space.lower + steps * space.resolution))


def grid_size(space: Space) -> int:
    """Count the points of the grid. Every variable must have a resolution."""
    if not np.all(space.levels):
        raise ValueError("a grid needs a resolution for every variable")
    return math.prod(space.levels.tolist())


def grid_seconds(problem: SearchProblem) -> float:
    """Estimate how long the whole grid would take, by timing short runs of neighbouring points."""
    space = problem.space
    points = np.repeat(space.sample(np.random.default_rng(0), 4), TIMED_POINTS // 4, axis=0)
    points[:, -1] += np.arange(len(points)) % (TIMED_POINTS // 4) * space.resolution[-1]
    began = time.perf_counter()
    problem.fitness(space.snap(points))
    return (time.perf_counter() - began) / len(points) * grid_size(space)


def sheet(centre: ArrayLike, variables: Sequence[int], axes: Sequence[Floats]) -> Floats:
    """Return copies of `centre` in which `variables` take every combination of the `axes`."""
    points = np.tile(np.asarray(centre, float), (math.prod(map(len, axes)), 1))
    points[:, variables] = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(len(points), -1)
    return points
