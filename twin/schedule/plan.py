"""What a search is given to spend, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from twin.schedule.verify import Outcome


@dataclass(frozen=True)
class Budget:
    """The search ends at whichever comes first. Evaluations alone make it repeatable."""

    seconds: float | None = None
    evaluations: int | None = None

    def __post_init__(self) -> None:
        if self.seconds is None and self.evaluations is None:
            raise ValueError("a budget needs seconds or evaluations")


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
