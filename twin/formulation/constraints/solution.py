"""The constraints that EPANET must solve the whole horizon. Otherwise no figure means anything."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

from twin.formulation.constraint import Constraint, Kind, Live, Observed, Quantity, Wording, single
from twin.formulation.problem import Problem
from twin.formulation.rows import AT_LEAST, AT_MOST
from twin.hydraulics.run import Run
from twin.steps import HOUR_S, Schedule

NETWORK = "network"


class _OnTheRun(Constraint):
    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        yield cls(NETWORK)


class Balanced(_OnTheRun):
    """Every hydraulic solve converges."""

    kind = Kind(
        "unbalanced solves",
        Quantity.COUNT,
        AT_MOST,
        Live.RECHECKED,
        Wording(
            breach="EPANET cannot balance the network at {when}",
            consequence="EPANET could otherwise not balance the network at {when}",
        ),
    )

    def observe(self, run: Run, schedule: Schedule) -> Observed | None:
        return None if run.unbalanced_at_s is None else single(run.unbalanced_at_s, 1, 0)


class Complete(_OnTheRun):
    """The simulation reaches the end of the horizon."""

    kind = Kind(
        "hours simulated",
        Quantity.HOURS,
        AT_LEAST,
        Live.RECHECKED,
        Wording(
            breach="the simulation breaks off at {when}, after {value} of {bound}",
            consequence="the simulation would otherwise break off at {when}",
        ),
    )

    def observe(self, run: Run, schedule: Schedule) -> Observed | None:
        reached_s, hours = run.times_s[-1], run.conditions.duration_s / HOUR_S
        return None if run.complete else single(reached_s, reached_s / HOUR_S, hours)
