"""One walk downhill by SLSQP, on slopes measured by finite differences."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from twin.optimisers.minimise import Assessment, Tally
from twin.steps import Floats

NUDGE = 3e-4  # of a variable's range
FIRST_STEP = 0.2  # likewise
CUSHION = 2e-4  # SLSQP ends on either side of a limit, so it aims a little inside
NO_EFFECT = 1e-3  # a change of the response that is only the solver's noise
LEVEL = 3e-6  # a share of the objective that is not worth another step
EDGE_HALVINGS = 7
ITERATIONS = 20

Mask = NDArray[np.bool_]
Aim = Callable[[Floats], tuple[float, Floats]]
"""From a point's values: what to minimise, and its slope in each of them."""


@dataclass(frozen=True, eq=False)
class Point:
    unit: Floats  # each variable from 0 to 1
    found: Assessment

    @cached_property
    def values(self) -> Floats:
        """The objective, then the rooms."""
        return np.append(self.found.objective, self.found.rooms)

    def breach(self, held: Mask) -> float:
        return -float(np.minimum(self.found.rooms[held], 0).sum())

    def keeps(self, held: Mask) -> bool:
        return not self.breach(held)

    def differs_from(self, other: Point) -> bool:
        return bool(np.abs(self.found.response - other.found.response).max() > NO_EFFECT)


class Terrain:
    """A problem in coordinates from 0 to 1, where `logarithmic` variables are stretched."""

    def __init__(self, tally: Tally, logarithmic: Mask) -> None:
        self._tally, self._space, self._logarithmic = tally, tally.space, logarithmic
        self._is_stretched = bool(logarithmic.any())
        self._last: Point | None = None
        self._nudged: tuple[Point, list[Point]] | None = None

    def candidate(self, unit: Floats) -> Floats:
        space = self._space
        if not self._is_stretched:
            return np.minimum(space.lower + unit * space.span, space.upper)
        stretched = np.expm1(unit * np.log1p(space.span))
        offsets = np.where(self._logarithmic, stretched, unit * space.span)
        return np.minimum(space.lower + offsets, space.upper)

    def unit(self, candidate: Floats) -> Floats:
        offsets, span = candidate - self._space.lower, np.maximum(self._space.span, 1e-300)
        return np.where(self._logarithmic, np.log1p(offsets) / np.log1p(span), offsets / span)

    def at(self, unit: Floats) -> Point:
        unit = _inside(unit)
        if self._last is None or unit.tobytes() != self._last.unit.tobytes():
            self._last = self._visit(unit)
        return self._last

    def slopes(self, point: Point) -> Floats:
        """Of `point.values` (rows) in each variable (columns)."""
        around = self._around(point)
        nudges = np.array([each.unit[k] for k, each in enumerate(around)]) - point.unit
        return np.asarray((np.array([each.values for each in around]) - point.values).T / nudges)

    def descend(self, start: Point, held: Mask) -> Point:
        """The best point on a walk that tries to keep the `held` limits."""
        best = self._walk(start, held, _objective)
        if best.keeps(held):
            return best
        mended = self._walk(best, np.zeros_like(held), partial(_violation, held))
        return self._walk(mended, held, _objective) if mended.keeps(held) else mended

    def wake(self, point: Point, rng: np.random.Generator) -> Point:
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
        """The point, nudged in each variable."""
        if self._nudged is None or self._nudged[0] is not point:
            nudges = np.diag(np.where(point.unit + NUDGE > 1, -NUDGE, NUDGE))
            self._nudged = point, [self._visit(each) for each in point.unit + nudges]
        return self._nudged[1]

    def _edge(
        self, near: Point, end: Floats, is_beyond: Callable[[Point], bool]
    ) -> tuple[Point, Point] | None:
        """The points on either side of where `is_beyond` turns true on the way to `end`."""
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
        return Point(unit, self._tally.assess(self.candidate(unit)))

    def _walk(self, start: Point, held: Mask, aim: Aim) -> Point:
        self._last, passed = start, [start]
        heights: list[float] = []
        size, weights = aim(start.values)
        steepness = float(np.linalg.norm(weights @ self.slopes(start)))
        scale = max(steepness, 1e-2 * abs(size), 1e-12) / FIRST_STEP

        def height(unit: Floats) -> float:
            passed.append(self.at(unit))
            return aim(passed[-1].values)[0] / scale

        def slope(unit: Floats) -> Floats:
            point = self.at(unit)
            size, weights = aim(point.values)
            heights.append(size)
            if len(heights) > 2 and np.ptp(heights[-3:]) <= LEVEL * abs(size) and point.keeps(held):
                raise _LevelGroundError
            return np.asarray(weights @ self.slopes(point) / scale)

        limits = {
            "type": "ineq",
            "fun": lambda unit: (self.at(unit).found.rooms[held] - CUSHION) / 100,
            "jac": lambda unit: self.slopes(self.at(unit))[1:][held] / 100,
        }
        with warnings.catch_warnings(), suppress(_LevelGroundError):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by rounding
            minimize(
                height,
                start.unit,
                jac=slope,
                method="SLSQP",
                bounds=[(0, 1)] * len(start.unit),
                constraints=[limits] if held.any() else [],
                options={"maxiter": ITERATIONS + len(start.unit), "ftol": CUSHION / 200},
            )
        return min(passed, key=lambda point: (point.breach(held), aim(point.values)[0]))


class _LevelGroundError(Exception):
    """Ends a walk on which SLSQP would go on chasing the solver's noise."""


def _inside(unit: Floats) -> Floats:
    return np.minimum(np.maximum(unit, 0.0), 1.0)  # several times quicker than np.clip


def _objective(values: Floats) -> tuple[float, Floats]:
    return values[0], (np.arange(len(values)) == 0).astype(float)


def _violation(held: Mask, values: Floats) -> tuple[float, Floats]:
    short = np.append(0, np.minimum(values[1:] - 10 * CUSHION, 0) * held)
    size = float(np.linalg.norm(short))
    return size, short / (size or 1)
