"""What a search reports while it runs, and the plan that it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from twin.formulation.evaluate import Outcome


@dataclass(frozen=True)
class Progress:
    """The best schedule's cost at one moment of a search."""

    seconds: float
    evaluations: int
    cost: float
    feasible: bool


OnProgress = Callable[[Progress], None]


@dataclass(frozen=True, eq=False)
class Plan:
    """The best schedule that EPANET confirmed or, if none is feasible, the least bad one."""

    outcome: Outcome
    seconds: float
    evaluations: int  # days scored, on the surrogate or on EPANET
    epanet_runs: int
    history: tuple[Progress, ...]
    notes: tuple[str, ...] = ()
    was_hurried: bool = False  # too few schedules were scored for the result to mean much
