"""One offline allocation for each scenario."""

from __future__ import annotations

from collections.abc import Mapping

from daemon.problems.allocation.answer import AllocationAnswer
from twin.allocation.problem import AllocationProblem
from twin.allocation.solve import Method, allocate
from twin.errors import InputError, some
from twin.optimisers.budget import Budget


def allocate_offline(
    scenarios: Mapping[str, AllocationProblem], method: Method, budget: Budget | None, seed: int
) -> AllocationAnswer:
    """The budget is for each scenario."""
    for name, problem in scenarios.items():
        if free := [
            source for source in problem.network.reservoirs if source not in problem.sources
        ]:
            raise InputError(f"{name}: {some(free)} has no price; state one, also if it is 0")
    found = {name: allocate(problem, method, budget, seed) for name, problem in scenarios.items()}
    return AllocationAnswer(method, found)
