"""The fairest settings for one shortage, or for each of a range of inlet pressures."""

from __future__ import annotations

from dataclasses import dataclass

from twin.rationing.solve import Rationing
from twin.rationing.sweep import Sweep


@dataclass(frozen=True)
class RationingAnswer:
    method: str
    found: Rationing | Sweep

    @property
    def feasible(self) -> bool:
        """Whether everyone gets the minimum share; in a sweep, at some pressure."""
        if isinstance(self.found, Sweep):
            return self.found.lowest_rationed_m is not None
        return self.found.after.serves_all
