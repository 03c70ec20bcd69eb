"""One offline allocation for each scenario."""

from __future__ import annotations

from collections.abc import Mapping

from daemon.problems.allocation.answer import Answer
from twin.allocate.problem import AllocationProblem
from twin.allocate.solve import Method, allocate
from twin.errors import InputError, some
from twin.search.budget import Budget


def allocate_offline(
    scenarios: Mapping[str, AllocationProblem], method: Method, budget: Budget | None, seed: int
) -> Answer:
    """The budget is for each scenario."""
    for name, problem in scenarios.items():
        if free := [
            source for source in problem.network.reservoirs if source not in problem.sources
        ]:
            raise InputError(f"{name}: {some(free)} has no price; state one, also if it is 0")
    found = {name: allocate(problem, method, budget, seed) for name, problem in scenarios.items()}
    return Answer(method, found)
