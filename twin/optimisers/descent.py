"""Multi-start SLSQP on finite differences, for smooth problems whose optimum lies on a limit."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from twin.optimisers.minimise import Assessment, Scorer
from twin.steps import Floats

GAIN = 1e-5  # a smaller share of the fitness is not worth another restart
ROUNDING_RADII = (0.6, 2.0, 6.0)  # in steps
ROUNDING_DRAWS = 600
ROUNDING_TRIES = 6

DIFFERENCE_STEP = 3e-4  # of a variable's range
FIRST_STEP = 0.2  # likewise
BACK_OFF = 2e-4  # SLSQP ends on either side of a limit, so it aims a little inside
NO_EFFECT = 1e-3  # a change of the response that is only the solver's noise
LEVEL = 3e-6  # a share of the objective that is not worth another step
EDGE_HALVINGS = 7
ITERATIONS = 20

Mask = NDArray[np.bool_]
Aim = Callable[[Floats], tuple[float, Floats]]
"""From a point's values: what to minimise, and its slope in each of them."""


@dataclass(frozen=True)
class Descent:
    """A gradient search that restarts until `patience` restarts in a row have gained nothing.

    The problem must be able to `assess`. Give `tightest` if moving all variables toward that corner
    may pay where moving a single one does not.
    """

    patience: int = 20
    logarithmic: tuple[bool, ...] = ()  # variables whose effect goes by their order of magnitude
    tightest: tuple[float, ...] = ()
    accept_breaches: bool = (
        False  # do not begin by trying for the limits that the best start breaks
    )

    def explore(self, scorer: Scorer, rng: np.random.Generator) -> None:
        """Descend from the best start, and then from one new start after another."""
        logarithmic = np.array(self.logarithmic or [False] * scorer.space.size)
        _MultiStart(scorer, LocalSolver(scorer, logarithmic), self.tightest, rng).run(self)


class _MultiStart:
    def __init__(
        self,
        scorer: Scorer,
        solver: LocalSolver,
        tightest: tuple[float, ...],
        rng: np.random.Generator,
    ) -> None:
        self._scorer, self._solver, self._rng = scorer, solver, rng
        self._corner = solver.unit(np.array(tightest)) if tightest else None
        self._best = solver.at(solver.unit(scorer.populate(rng, 1)[0][0]))
        self._walks = 0
        self._held = np.ones(len(self._best.found.rooms), bool)

    def run(self, keys: Descent) -> None:
        if keys.accept_breaches:
            self._held = self._best.found.rooms >= 0
        fruitless = -1
        for start in self._starts():
            found = self._settle(start)
            if found.found.fitness < self._scorer.history[-1].fitness:
                _round(self._scorer, self._solver, found, self._rng)
            fruitless = 0 if _gains(found, self._best) else fruitless + 1
            self._best = _better(self._best, found)
            if fruitless >= keys.patience:
                return
            self._held = _limits_to_hold(self._best, self._rng)

    def _starts(self) -> Iterator[Point]:
        """Yield the best start, and then by turns a random point and the best with one variable at
        a bound.
        """
        solver, rng, size = self._solver, self._rng, self._scorer.space.size
        yield self._best
        if self._corner is not None:
            yield self._slid(solver.at(1 - self._corner))
        while True:
            for turn, choice in enumerate(rng.permutation(2 * size)):
                kicked = np.where(np.arange(size) == choice // 2, choice % 2, self._best.unit)
                if (start := solver.at(kicked)).differs_from(self._best):
                    yield start
                if turn % 2:
                    yield self._fresh()

    def _fresh(self) -> Point:
        """Draw a random point.

        Most lie on a plateau in some variables, so half are moved off it.
        """
        point = self._solver.at(self._rng.random(self._scorer.space.size))
        return (
            self._slid(self._solver.leave_plateau(point, self._rng))
            if self._rng.random() < 0.5
            else point
        )

    def _slid(self, point: Point) -> Point:
        return (
            point if self._corner is None else self._solver.slide(point, self._corner, self._held)
        )

    def _settle(self, start: Point) -> Point:
        """Descend, and then leave each plateau that is reached, for as long as that pays."""
        solver, held = self._solver, self._held
        self._walks += 1
        best = solver.descend(start, held)
        if (slid := self._slid(best)) is not best:
            best = _better(best, solver.descend(slid, held))
        while (
            not self._is_known(best)
            and (moved := solver.leave_plateau(best, self._rng)) is not best
        ):
            found = solver.descend(moved, held)
            if not _gains(found, best):
                return _better(best, found)
            best = found
        return best

    def _is_known(self, point: Point) -> bool:
        """Whether a descent has only come back to the best, whose plateaus were tried."""
        same = not (_gains(point, self._best) or _gains(self._best, point))
        return same and self._walks > 1


def _better(one: Point, other: Point) -> Point:
    return other if other.found.fitness < one.found.fitness else one


def _gains(new: Point, old: Point) -> bool:
    return new.found.fitness < old.found.fitness - GAIN * abs(old.found.fitness)


def _limits_to_hold(best: Point, rng: np.random.Generator) -> Mask:
    """Choose the limits for the next descent: those that the best keeps, and a few near misses."""
    rooms = best.found.rooms
    held = rooms >= 0
    broken = np.flatnonzero(~held)
    count = int((len(broken) + 2) ** rng.random()) - 1
    held[broken[np.argsort(-rooms[broken] * rng.uniform(0.5, 1, len(broken)))[:count]]] = True
    return held


def _round(scorer: Scorer, solver: LocalSolver, point: Point, rng: np.random.Generator) -> None:
    """Score the allowed points near `point` that its gradient favours, then their neighbours."""
    space = scorer.space
    if not space.resolution.any():
        return
    centre, jacobian, held = (
        solver.candidate(point.unit),
        solver.jacobian(point),
        point.found.rooms >= 0,
    )
    before = scorer.history[-1]
    scorer.score(space.snap(centre[None]))
    for radius in ROUNDING_RADII:
        draws = rng.normal(size=(ROUNDING_DRAWS, space.size)) * radius * space.resolution
        nearby = np.unique(space.snap(centre + draws), axis=0)
        expected = point.values + (solver.unit(nearby) - point.unit) @ jacobian.T
        broken = -np.minimum(expected[:, 1:][:, held], 0).sum(axis=1)
        scorer.score(nearby[np.lexsort((expected[:, 0], broken))[:ROUNDING_TRIES]])
    steps = np.diag(space.resolution)[space.resolution > 0]
    while scorer.history[-1] is not before:
        before = scorer.history[-1]
        scorer.score(space.snap(before.candidate + np.vstack([steps, -steps])))


@dataclass(frozen=True, eq=False)
class Point:
    """A candidate in coordinates from 0 to 1, with its assessment."""

    unit: Floats  # each variable from 0 to 1
    found: Assessment

    @cached_property
    def values(self) -> Floats:
        """The objective, followed by the slack on each limit."""
        return np.append(self.found.objective, self.found.rooms)

    def breach(self, held: Mask) -> float:
        """Return the sum of the amounts by which the `held` limits are broken."""
        return -float(np.minimum(self.found.rooms[held], 0).sum())

    def keeps(self, held: Mask) -> bool:
        """Return whether all the `held` limits are kept."""
        return not self.breach(held)

    def differs_from(self, other: Point) -> bool:
        """Return whether the two points' responses differ by more than the solver's noise."""
        return bool(np.abs(self.found.response - other.found.response).max() > NO_EFFECT)


class LocalSolver:
    """Makes local moves on a problem in coordinates from 0 to 1, some of them logarithmic."""

    def __init__(self, scorer: Scorer, logarithmic: Mask) -> None:
        self._scorer, self._space, self._logarithmic = scorer, scorer.space, logarithmic
        self._is_stretched = bool(logarithmic.any())
        self._last: Point | None = None
        self._nudged: tuple[Point, list[Point]] | None = None

    def candidate(self, unit: Floats) -> Floats:
        """Convert coordinates from 0 to 1 into the problem's own variables."""
        space = self._space
        if not self._is_stretched:
            return np.minimum(space.lower + unit * space.span, space.upper)
        stretched = np.expm1(unit * np.log1p(space.span))
        offsets = np.where(self._logarithmic, stretched, unit * space.span)
        return np.minimum(space.lower + offsets, space.upper)

    def unit(self, candidate: Floats) -> Floats:
        """Convert the problem's own variables into coordinates from 0 to 1."""
        offsets, span = candidate - self._space.lower, np.maximum(self._space.span, 1e-300)
        return np.where(self._logarithmic, np.log1p(offsets) / np.log1p(span), offsets / span)

    def at(self, unit: Floats) -> Point:
        """Assess a point, unless it is the last one again."""
        unit = _inside(unit)
        if self._last is None or unit.tobytes() != self._last.unit.tobytes():
            self._last = self._visit(unit)
        return self._last

    def jacobian(self, point: Point) -> Floats:
        """Return the derivatives of `point.values` (rows) in each variable (columns)."""
        around = self._around(point)
        nudges = np.array([each.unit[k] for k, each in enumerate(around)]) - point.unit
        return np.asarray((np.array([each.values for each in around]) - point.values).T / nudges)

    def descend(self, start: Point, held: Mask) -> Point:
        """Run SLSQP under the `held` limits, and return the best point that it passed."""
        best = self._walk(start, held, _objective)
        if best.keeps(held):
            return best
        mended = self._walk(best, np.zeros_like(held), partial(_violation, held))
        return self._walk(mended, held, _objective) if mended.keeps(held) else mended

    def leave_plateau(self, point: Point, rng: np.random.Generator) -> Point:
        """Move each variable that has no effect here to just where it begins to have one."""
        idle = [not point.differs_from(each) for each in self._around(point)]
        for variable in rng.permutation(np.flatnonzero(idle)):
            for bound in rng.permutation([0.0, 1.0]):
                end = np.where(np.arange(len(idle)) == variable, bound, point.unit)
                if (edge := self._edge(point, end, point.differs_from)) is not None:
                    point = edge[1]
                    break
        return point

    def slide(self, point: Point, corner: Floats, held: Mask) -> Point:
        """Move all variables alike towards `corner`, until a limit stops them."""
        direction = np.sign(corner - point.unit)
        if not (direction.any() and self._visit(point.unit + 0.01 * direction).keeps(held)):
            return point
        edge = self._edge(point, point.unit + direction, lambda there: not there.keeps(held))
        return self._visit(corner) if edge is None else edge[0]

    def _around(self, point: Point) -> list[Point]:
        """Return the point moved by a small step in each variable in turn."""
        if self._nudged is None or self._nudged[0] is not point:
            nudges = np.diag(
                np.where(point.unit + DIFFERENCE_STEP > 1, -DIFFERENCE_STEP, DIFFERENCE_STEP)
            )
            self._nudged = point, [self._visit(each) for each in point.unit + nudges]
        return self._nudged[1]

    def _edge(
        self, near: Point, end: Floats, is_beyond: Callable[[Point], bool]
    ) -> tuple[Point, Point] | None:
        """Bisect for the points on either side of where `is_beyond` turns true toward `end`."""
        origin, low, high = near.unit, 0.0, 1.0
        if np.array_equal(origin, end) or not is_beyond(far := self._visit(end)):
            return None
        for _ in range(EDGE_HALVINGS):
            share = (low + high) / 2
            if is_beyond(there := self._visit(origin + share * (end - origin))):
                far, high = there, share
            else:
                near, low = there, share
        return near, far

    def _visit(self, unit: Floats) -> Point:
        unit = _inside(unit)
        return Point(unit, self._scorer.assess(self.candidate(unit)))

    def _walk(self, start: Point, held: Mask, aim: Aim) -> Point:
        self._last, passed = start, [start]
        heights: list[float] = []
        size, weights = aim(start.values)
        steepness = float(np.linalg.norm(weights @ self.jacobian(start)))
        scale = max(steepness, 1e-2 * abs(size), 1e-12) / FIRST_STEP

        def height(unit: Floats) -> float:
            passed.append(self.at(unit))
            return aim(passed[-1].values)[0] / scale

        def slope(unit: Floats) -> Floats:
            point = self.at(unit)
            size, weights = aim(point.values)
            heights.append(size)
            if len(heights) > 2 and np.ptp(heights[-3:]) <= LEVEL * abs(size) and point.keeps(held):
                raise _ConvergedError
            return np.asarray(weights @ self.jacobian(point) / scale)

        limits = {
            "type": "ineq",
            "fun": lambda unit: (self.at(unit).found.rooms[held] - BACK_OFF) / 100,
            "jac": lambda unit: self.jacobian(self.at(unit))[1:][held] / 100,
        }
        with warnings.catch_warnings(), suppress(_ConvergedError):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by rounding
            minimize(
                height,
                start.unit,
                jac=slope,
                method="SLSQP",
                bounds=[(0, 1)] * len(start.unit),
                constraints=[limits] if held.any() else [],
                options={"maxiter": ITERATIONS + len(start.unit), "ftol": BACK_OFF / 200},
            )
        return min(passed, key=lambda point: (point.breach(held), aim(point.values)[0]))


class _ConvergedError(Exception):
    """Ends a descent in which SLSQP would go on chasing the solver's noise."""


def _inside(unit: Floats) -> Floats:
    return np.minimum(np.maximum(unit, 0.0), 1.0)  # several times quicker than np.clip


def _objective(values: Floats) -> tuple[float, Floats]:
    return values[0], (np.arange(len(values)) == 0).astype(float)


def _violation(held: Mask, values: Floats) -> tuple[float, Floats]:
    short = np.append(0, np.minimum(values[1:] - 10 * BACK_OFF, 0) * held)
    size = float(np.linalg.norm(short))
    return size, short / (size or 1)
