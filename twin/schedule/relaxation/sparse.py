"""A sparse linear programme, written block by block and solved by HiGHS."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog
from scipy.sparse import coo_array

from twin.steps import Floats, Ints


class Solution(NamedTuple):
    """An optimum. A dual is what a unit more on its equation's right side would cost."""

    cost: float
    values: Floats
    duals: Floats


class LinearProgramme:
    """Minimises a cost over bounded variables, subject to equations.

    Variables and equations are arrays of indices, of any shape. Arguments broadcast as in NumPy.
    """

    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._sides: list[Floats] = []
        self._terms: list[list[Floats]] = []
        self.size = self._rows = 0

    def variables(self, costs: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = np.inf) -> Ints:
        """Add a variable for each cost."""
        table = np.stack(np.broadcast_arrays(costs, low, high), axis=-1)
        self._columns.append(table.reshape(-1, 3))
        first, self.size = self.size, self.size + len(self._columns[-1])
        return np.arange(first, self.size).reshape(table.shape[:-1])

    def equations(self, sides: ArrayLike) -> Ints:
        """Add an equation for each right side."""
        self._sides.append(np.ravel(sides))
        first, self._rows = self._rows, self._rows + len(self._sides[-1])
        return np.arange(first, self._rows).reshape(np.shape(sides))

    def ranges(self, low: ArrayLike, high: ArrayLike, breach_price: ArrayLike) -> Ints:
        """Add sums that should lie between two bounds, and pay for each unit beyond them."""
        shape = np.broadcast_shapes(np.shape(low), np.shape(high), np.shape(breach_price))
        rows, free = self.equations(np.zeros(shape)), np.zeros(shape)
        self.add(rows, self.variables(free, low, high), -1)
        for sign in (1, -1):
            self.add(rows, self.variables(np.broadcast_to(breach_price, shape)), sign)
        return rows

    def add(self, rows: ArrayLike, variables: ArrayLike, factors: ArrayLike) -> None:
        """Add terms to the left sides of some equations."""
        rows, variables, factors = np.broadcast_arrays(rows, variables, factors)
        is_term = factors != 0
        self._terms.append([each[is_term] for each in (rows, variables, factors)])

    def solve(self, seconds: float | None = None) -> Solution | None:
        """Return the optimum, or None if there is none or the time runs out."""
        rows, variables, factors = map(np.concatenate, zip(*self._terms, strict=True))
        columns = np.concatenate(self._columns)
        result = linprog(
            columns[:, 0],
            A_eq=coo_array((factors, (rows, variables)), shape=(self._rows, self.size)),
            b_eq=np.concatenate(self._sides),
            bounds=columns[:, 1:],
            method="highs-ds",
            options={"time_limit": seconds},
        )
        return Solution(result.fun, result.x, result.eqlin.marginals) if result.success else None
