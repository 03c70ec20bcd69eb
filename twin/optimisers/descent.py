"""Walks downhill from many starts: for smooth problems whose best lies on a limit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from twin.optimisers.minimise import Tally
from twin.optimisers.slopes import Mask, Point, Terrain

GAIN = 1e-5  # a smaller share of the fitness is not worth another restart
ROUNDING_REACH = (0.6, 2.0, 6.0)  # in steps
ROUNDING_DRAWS = 600
ROUNDING_TRIES = 6


@dataclass(frozen=True)
class Descent:
    """Ends once `patience` restarts in a row have gained nothing. The problem must `assess`.

    Give `tightest` if moving every variable towards that corner may pay where no single one does.
    """

    patience: int = 20
    logarithmic: tuple[bool, ...] = ()  # variables whose effect goes by their order of magnitude
    tightest: tuple[float, ...] = ()
    resigned: bool = False  # do not begin by trying for the limits that the best start breaks

    def explore(self, tally: Tally, rng: np.random.Generator) -> None:
        logarithmic = np.array(self.logarithmic or [False] * tally.space.size)
        _Tour(tally, Terrain(tally, logarithmic), self.tightest, rng).run(self)


class _Tour:
    def __init__(
        self, tally: Tally, terrain: Terrain, tightest: tuple[float, ...], rng: np.random.Generator
    ) -> None:
        self._tally, self._terrain, self._rng = tally, terrain, rng
        self._corner = terrain.unit(np.array(tightest)) if tightest else None
        self._best = terrain.at(terrain.unit(tally.populate(rng, 1)[0][0]))
        self._walks = 0
        self._held = np.ones(len(self._best.found.rooms), bool)

    def run(self, keys: Descent) -> None:
        if keys.resigned:
            self._held = self._best.found.rooms >= 0
        fruitless = -1
        for start in self._starts():
            found = self._settle(start)
            if found.found.fitness < self._tally.history[-1].fitness:
                _round(self._tally, self._terrain, found, self._rng)
            fruitless = 0 if _gains(found, self._best) else fruitless + 1
            self._best = _better(self._best, found)
            if fruitless >= keys.patience:
                return
            self._held = _limits_to_hold(self._best, self._rng)

    def _starts(self) -> Iterator[Point]:
        """The best start; then by turns a fresh point, and the best with a variable at a bound."""
        terrain, rng, size = self._terrain, self._rng, self._tally.space.size
        yield self._best
        if self._corner is not None:
            yield self._slid(terrain.at(1 - self._corner))
        while True:
            for turn, choice in enumerate(rng.permutation(2 * size)):
                kicked = np.where(np.arange(size) == choice // 2, choice % 2, self._best.unit)
                if (start := terrain.at(kicked)).differs_from(self._best):
                    yield start
                if turn % 2:
                    yield self._fresh()

    def _fresh(self) -> Point:
        """At most random points a few variables mask the others, so half are moved off them."""
        point = self._terrain.at(self._rng.random(self._tally.space.size))
        return (
            self._slid(self._terrain.wake(point, self._rng)) if self._rng.random() < 0.5 else point
        )

    def _slid(self, point: Point) -> Point:
        return (
            point if self._corner is None else self._terrain.slide(point, self._corner, self._held)
        )

    def _settle(self, start: Point) -> Point:
        """Descend; then leave each plateau that the walk ended on, for as long as that pays."""
        terrain, held = self._terrain, self._held
        self._walks += 1
        best = terrain.descend(start, held)
        if (slid := self._slid(best)) is not best:
            best = _better(best, terrain.descend(slid, held))
        while not self._is_known(best) and (woken := terrain.wake(best, self._rng)) is not best:
            found = terrain.descend(woken, held)
            if not _gains(found, best):
                return _better(best, found)
            best = found
        return best

    def _is_known(self, point: Point) -> bool:
        """Whether a walk has only come back to the best, whose plateaus were tried."""
        same = not (_gains(point, self._best) or _gains(self._best, point))
        return same and self._walks > 1


def _better(one: Point, other: Point) -> Point:
    return other if other.found.fitness < one.found.fitness else one


def _gains(new: Point, old: Point) -> bool:
    return new.found.fitness < old.found.fitness - GAIN * abs(old.found.fitness)


def _limits_to_hold(best: Point, rng: np.random.Generator) -> Mask:
    """All of them. Where the best breaks some: those it keeps, and a few of the nearest others."""
    rooms = best.found.rooms
    held = rooms >= 0
    broken = np.flatnonzero(~held)
    count = int((len(broken) + 2) ** rng.random()) - 1
    held[broken[np.argsort(-rooms[broken] * rng.uniform(0.5, 1, len(broken)))[:count]]] = True
    return held


def _round(tally: Tally, terrain: Terrain, point: Point, rng: np.random.Generator) -> None:
    """Score the allowed points near `point` that its slopes say are best; then their neighbours."""
    space = tally.space
    if not space.resolution.any():
        return
    centre, slopes, held = (
        terrain.candidate(point.unit),
        terrain.slopes(point),
        point.found.rooms >= 0,
    )
    before = tally.history[-1]
    tally.score(space.snap(centre[None]))
    for reach in ROUNDING_REACH:
        draws = rng.normal(size=(ROUNDING_DRAWS, space.size)) * reach * space.resolution
        nearby = np.unique(space.snap(centre + draws), axis=0)
        expected = point.values + (terrain.unit(nearby) - point.unit) @ slopes.T
        broken = -np.minimum(expected[:, 1:][:, held], 0).sum(axis=1)
        tally.score(nearby[np.lexsort((expected[:, 0], broken))[:ROUNDING_TRIES]])
    steps = np.diag(space.resolution)[space.resolution > 0]
    while tally.history[-1] is not before:
        before = tally.history[-1]
        tally.score(space.snap(before.candidate + np.vstack([steps, -steps])))
