"""What a search is given to spend, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from twin.formulation.evaluate import Outcome
from twin.optimisers.budget import Budget as Budget


@dataclass(frozen=True)
class Progress:
    seconds: float
    evaluations: int
    cost: float
    feasible: bool


OnProgress = Callable[[Progress], None]


@dataclass(frozen=True, eq=False)
class Plan:
    """The best schedule that EPANET confirmed; if none is feasible, the least bad one."""

    outcome: Outcome
    seconds: float
    evaluations: int  # days scored, on the table or on EPANET
    epanet_runs: int
    history: tuple[Progress, ...]
    notes: tuple[str, ...] = ()
