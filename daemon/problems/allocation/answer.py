"""The cheapest mix under each set of prices."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from twin.allocation.problem import AllocationProblem
from twin.allocation.solve import Allocation


@dataclass(frozen=True)
class AllocationAnswer:
    method: str
    scenarios: Mapping[str, Allocation]

    @property
    def feasible(self) -> bool:
        return all(each.outcome.feasible for each in self.scenarios.values())

    @property
    def problem(self) -> AllocationProblem:
        """The first scenario's. The others differ only in their prices."""
        return next(iter(self.scenarios.values())).outcome.problem

    @property
    def balanced(self) -> dict[str, Allocation]:
        """The others have no figures to show."""
        return {name: each for name, each in self.scenarios.items() if each.outcome.balanced}
