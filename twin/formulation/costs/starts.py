"""The cost of wear from starting an asset. It is in the objective, but on no bill."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from twin.formulation.cost_term import CostTerm, Usage
from twin.formulation.rows import Row, StartPrice


@dataclass(frozen=True)
class StartCost(CostTerm):
    """A price for each start of one asset."""

    label = "Starts"
    each: float

    def cost(self, usage: Usage) -> float:
        return self.each * usage.starts[self.place]

    def rows(self) -> Iterator[Row]:
        yield StartPrice(self.place, self.each)
