"""The constraints on moving the inlet valves of a source allocation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from twin.formulation.constraint import Constraint, Kind, Live, Observed, Quantity, Wording
from twin.formulation.rows import AT_MOST
from twin.hydraulics.run import Run
from twin.steps import Floats, Schedule, Steps


def move_sizes(steps: Steps, present: float | None) -> Floats:
    """Return how far a valve moves at each time of its schedule, from where it stands if known."""
    return np.abs(np.diff(steps.values, prepend=steps.values[0] if present is None else present))


def move_times_s(schedule: Schedule, present: Mapping[str, float | None]) -> list[int]:
    """List the moments at which any of the valves moves."""
    moving = (np.compress(move_sizes(s, present[n]) > 0, s.times_s) for n, s in schedule.items())
    return sorted({int(second) for seconds in moving for second in seconds})


@dataclass(frozen=True)
class LargestMove(Constraint):
    """A valve moves by at most so much from one period to the next."""

    kind = Kind(
        "largest move",
        Quantity.SETTING,
        AT_MOST,
        Live.WHOLE_DAY,
        Wording(breach="{place} moves by {value} at {when}, over its largest move of {bound}"),
    )
    most: float
    present: float | None

    def observe(self, run: Run, schedule: Schedule) -> Observed:
        steps = schedule[self.place]
        return Observed(steps.times_s, move_sizes(steps, self.present), self.most)

    @property
    def tolerance(self) -> float:
        return 1e-6 * self.most


@dataclass(frozen=True)
class ValveMoves(Constraint):
    """By each time, the valves have moved at no more moments than are allowed by then."""

    kind = Kind(
        "moves",
        Quantity.COUNT,
        AT_MOST,
        Live.WHOLE_DAY,
        Wording(breach="{place} have moved {times} by {when}; the limit is {bound} moves"),
    )
    allowed: Steps
    present: Mapping[str, float | None]

    def observe(self, run: Run, schedule: Schedule) -> Observed | None:
        if not (times_s := move_times_s(schedule, self.present)):
            return None
        bounds = np.array([self.allowed.at(second) for second in times_s])
        return Observed(times_s, 1 + np.arange(len(times_s)), bounds)
