"""The terminal cost: what the water left at the horizon's end is worth. It is on no bill."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from twin.formulation.cost_term import CostTerm, Usage
from twin.formulation.rows import FinalValue, Row


@dataclass(frozen=True)
class StoredWaterCost(CostTerm):
    """A price for each m3 by which a tank ends under its usual volume, and a credit for each above.

    The credit is the smaller of the two, so a plan ends at that volume unless another one pays.
    """

    label = "Stored water"
    usual_m3: float
    price_per_m3: float
    credit_per_m3: float

    def cost(self, usage: Usage) -> float:
        lacking_m3 = self.usual_m3 - usage.final_m3[self.place]
        return lacking_m3 * (self.price_per_m3 if lacking_m3 > 0 else self.credit_per_m3)

    def rows(self) -> Iterator[Row]:
        yield FinalValue(self.place, self.usual_m3, self.price_per_m3, self.credit_per_m3)
