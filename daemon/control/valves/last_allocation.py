"""What the allocation duty remembers from one plan to the next."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from daemon.control.records.details import AllocationDetails
from twin.allocation.outcome import AllocationOutcome
from twin.allocation.problem import AllocationProblem
from twin.steps import DAY_S, Schedule, Steps

PRICE_CHANGE = 0.02


@dataclass(frozen=True)
class LastAllocation:
    """Seen from now."""

    schedule: Schedule = field(default_factory=dict)
    prices: Mapping[str, Steps] = field(default_factory=dict)
    age_s: float = math.inf  # since it was searched for
    move_ages_s: tuple[float, ...] = ()  # of the moves made in the last 24 hours
    warning: str = ""

    @classmethod
    def of(cls, details: AllocationDetails, now_s: float, followed: bool) -> LastAllocation:
        if details.at is None or abs(gone_s := round(now_s - details.at)) >= DAY_S:
            return cls()
        gone_s = max(gone_s, 0)  # the clock may have been set back
        schedule, prices = (
            {name: Steps.of(line).after(gone_s) for name, line in lines.items()}
            for lines in (details.schedule, details.prices)
        )
        made = [second for second in details.planned_moves_s if second <= gone_s and followed]
        ages_s = (gone_s - second for second in (*details.past_moves_s, *made))
        recent_s = tuple(each for each in ages_s if each < DAY_S)
        return cls(schedule, prices, gone_s + details.age_s, recent_s, details.warning)

    def details(self, outcome: AllocationOutcome, is_used: bool) -> AllocationDetails:
        problem, schedule = outcome.problem, outcome.schedule if is_used else {}
        return AllocationDetails(
            at=problem.conditions.start.timestamp(),
            age_s=self.age_s,
            schedule={name: tuple(steps) for name, steps in schedule.items()},
            prices={name: tuple(each.price_per_m3) for name, each in problem.sources.items()},
            past_moves_s=[-age_s for age_s in self.move_ages_s],
            planned_moves_s=outcome.moves_s if is_used else [],
            warning=self.warning,
        )

    def has_the_prices_of(self, problem: AllocationProblem, until_s: int) -> bool:
        for name, source in problem.sources.items():
            then, now = self.prices.get(name, Steps.constant(math.nan)), source.price_per_m3
            seconds = (s for s in (*then.times_s, *now.times_s) if s < until_s)
            if not all(math.isclose(then.at(s), now.at(s), rel_tol=PRICE_CHANGE) for s in seconds):
                return False
        return True

    def moves_left(self, most: Steps, is_urgent: bool) -> Steps:
        """One of several moves is kept for a surprise: only an urgent plan may spend it, now."""
        edges = sorted({*most.times_s, 1, *(DAY_S - age_s for age_s in self.move_ages_s)})
        left = []
        for second in edges:
            used = sum(age_s + second < DAY_S for age_s in self.move_ages_s)
            kept = most.at(0) > 1 and (second > 0 or not is_urgent)
            left.append((second, max(0, most.at(second) - used - kept)))
        return Steps.of(left)
