"""A search that keeps its best, and tries small changes of the kinds that an engineer would."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from twin.level_control.genes import Genes
from twin.optimisers.minimise import Tally
from twin.steps import Floats

_SMALLEST, _LARGEST = 0.02, 0.7  # of a tank's room: the usual size of a step
_MIXING = 50  # evaluations for each tank
_TRIES = 200  # to find a change that has not been scored


@dataclass(frozen=True)
class Tuning:
    genes: Genes
    seeds: Floats  # candidates from which one tank's levels may be taken
    done: int = 0  # evaluations in earlier rounds

    def explore(self, tally: Tally, rng: np.random.Generator) -> None:
        rng = np.random.default_rng(int(rng.integers(2**32)) + self.done)  # new moves each round
        for start in tally.starts:  # one at a time, for a budget in seconds
            tally.score(start[None])
        seen = {start.tobytes() for start in tally.starts}
        while True:
            best = tally.history[-1].candidate
            trials = (self._near(best, self.done + tally.evaluations, rng) for _ in range(_TRIES))
            if (trial := next((t for t in trials if t.tobytes() not in seen), None)) is None:
                return
            seen.add(trial.tobytes())
            tally.score(trial[None])

    def _near(self, best: Floats, done: int, rng: np.random.Generator) -> Floats:
        genes, trial = self.genes, best.copy()
        tanks = np.array([switch.tank for switch in genes.problem.switches])
        group = np.flatnonzero(tanks == rng.choice(tanks))
        # Each tank is suited by another seed, so early on these are mostly mixed.
        if rng.random() < max(0.03, 1 - done / (_MIXING * len(set(tanks)))):
            genes.rows(trial)[group] = genes.rows(rng.choice(self.seeds))[group]
            return trial
        for _ in range(rng.geometric(0.7)):
            self._move(trial, group, rng)
        return genes.tidied(trial)

    def _move(self, trial: Floats, group: np.ndarray, rng: np.random.Generator) -> None:
        """Of one switch of a tank or all, in one period or several."""
        genes, levels = self.genes, self.genes.levels(trial)
        one, period = rng.choice(group), int(rng.integers(genes.periods))
        switches = group if rng.random() < 0.15 else np.array([one])
        length = rng.choice([1, 2, 3, genes.periods], p=[0.65, 0.15, 0.08, 0.12])
        periods = np.unique(np.arange(period, period + length) % genes.periods)
        part = np.ix_(switches, periods)
        size = np.exp(rng.uniform(np.log(_SMALLEST), np.log(_LARGEST)))
        step, kind = rng.normal() * size * genes.rooms[one], rng.random()
        if genes.rows(genes.space.upper)[one, -1] and rng.random() < 0.15:
            genes.rows(trial)[switches, -1] += rng.choice([-2, -1, 1, 2])
        elif kind < 0.35:
            levels[part] += step, 0
        elif kind < 0.55:
            levels[part] += 0, step
        elif kind < 0.7:  # the start level alone
            levels[part] += step, -step
        elif kind < 0.85:
            neighbour = (period + rng.choice([-1, length])) % genes.periods
            levels[part] = levels[switches, neighbour, None]
        elif kind < 0.92:
            levels[one, periods] = levels[rng.choice(group), periods] - (abs(step) / 5, 0)
        elif kind < 0.96:
            other = rng.choice(group)
            levels[np.ix_([one, other], periods)] = levels[np.ix_([other, one], periods)]
        else:
            levels[part] = rng.choice([0, genes.rooms[one]]), 0
