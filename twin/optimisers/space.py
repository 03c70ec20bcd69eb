"""The bounds and resolutions of a search's variables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from twin.steps import Floats, Ints

ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Space:
    """The lower bound, upper bound and resolution of each variable.

    A variable with a resolution takes only the values `lower + k * resolution`. A resolution of 0
    allows any value.
    """

    lower: Floats
    upper: Floats
    resolution: Floats

    @classmethod
    def of(cls, lower: ArrayLike, upper: ArrayLike, resolution: ArrayLike = 0.0) -> Space:
        """Make a space from numbers or arrays, which are broadcast to one length."""
        arrays = (np.atleast_1d(np.asarray(each, float)) for each in (lower, upper, resolution))
        return cls(*(each.copy() for each in np.broadcast_arrays(*arrays)))

    @classmethod
    def binary(cls, size: int) -> Space:
        """Make a space of `size` variables that are each 0 or 1."""
        return cls.of(np.zeros(size), 1.0, 1.0)

    def __post_init__(self) -> None:
        if not (self.size and np.all(np.isfinite(self.span) & (self.span >= 0))):
            raise ValueError("a space needs variables, each with finite bounds in rising order")
        if np.any(self.resolution < 0):
            raise ValueError("a resolution cannot be negative")

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.lower)

    @cached_property
    def span(self) -> Floats:
        """The distance between the bounds of each variable."""
        return self.upper - self.lower

    @cached_property
    def levels(self) -> Ints:
        """The number of values that each variable can take, or 0 if it has no resolution."""
        steps = np.floor(self.span / self._step + ROUNDING).astype(np.int64)
        return np.where(self.resolution > 0, steps + 1, 0)

    @cached_property
    def _step(self) -> Floats:
        return np.where(self.resolution > 0, self.resolution, 1.0)

    def snap(self, candidates: ArrayLike) -> Floats:
        """Return the allowed point nearest to each candidate."""
        inside = np.clip(np.asarray(candidates, float), self.lower, self.upper)
        if not self.resolution.any():
            return np.asarray(inside)
        steps = np.minimum(np.rint((inside - self.lower) / self._step), self.levels - 1)
        stepped = np.minimum(np.round(self.lower + steps * self._step, 12), self.upper)
        return np.asarray(np.where(self.resolution > 0, np.maximum(stepped, self.lower), inside))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw random points. Every value of a stepped variable is equally likely."""
        draws = rng.random((count, self.size))
        stepped = np.floor(draws * self.levels) * self.resolution
        return self.snap(self.lower + np.where(self.resolution > 0, stepped, draws * self.span))
