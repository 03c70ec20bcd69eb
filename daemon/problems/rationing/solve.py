"""One offline rationing, or a sweep of them."""

from __future__ import annotations

from collections.abc import Iterable

from daemon.problems.rationing.answer import RationingAnswer
from twin.errors import InputError
from twin.optimisers.budget import Budget
from twin.rationing.problem import RationProblem
from twin.rationing.solve import GRID_STEP, Method, ration
from twin.rationing.sweep import sweep


def ration_offline(
    problem: RationProblem,
    method: Method,
    budget: Budget | None,
    seed: int,
    grid_step: float = GRID_STEP,
) -> RationingAnswer:
    return RationingAnswer(method, ration(problem, method, budget, seed, grid_step=grid_step))


def sweep_offline(
    problem: RationProblem,
    source: str | None,
    pressures_m: Iterable[float],
    method: Method,
    budget: Budget | None,
    seed: int,
) -> RationingAnswer:
    """The budget is for each pressure. A network's only source need not be named."""
    sources = list(problem.network.reservoirs)
    if not source and len(sources) != 1:
        known = ", ".join(sources) or "the reservoirs"
        raise InputError(f"a sweep needs --source, one of {known}")
    return RationingAnswer(
        method, sweep(problem, source or sources[0], pressures_m, method, budget, seed)
    )
