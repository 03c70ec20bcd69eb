"""What the loop does about searches that find no plan within every limit.

A search is cut short by the clock, so one that misses proves little. It is repeated at once, and
meanwhile its plan may be followed for as long as the first breach is far off.
"""

from __future__ import annotations

from dataclasses import dataclass

from daemon.control.records.cycle import LivePlan
from twin.steps import HOUR_S

QUICK_SEARCHES = 3  # in a row, before a miss is believed
NEAR_S = HOUR_S
GOOD_TIME_S = 3 * HOUR_S  # for local control and the operators, before a breach that is believed
UNTIMED_S = 2 * HOUR_S  # a day's total never draws near, so it is borne only until it is believed
_FIRST_WAIT_S = 300


@dataclass(frozen=True)
class Misses:
    """The searches in a row whose plans break a limit."""

    count: int = 0

    def after(self, plan: LivePlan) -> Misses:
        """Count one more search. A shortage that rationing has found is believed at once."""
        least = QUICK_SEARCHES if plan.rationing.short else 0
        return Misses(max(self.count + 1, least) if plan.problems else 0)

    @property
    def is_retrying(self) -> bool:
        """Whether the last search missed, and another follows at once."""
        return 0 < self.count < QUICK_SEARCHES

    @property
    def wait_s(self) -> float:
        """The time until the next search. After the quick ones it doubles with each miss."""
        return 0 if self.is_retrying else _FIRST_WAIT_S * 2 ** min(self.count - QUICK_SEARCHES, 10)

    @property
    def notice_s(self) -> float:
        """How long before its first breach a plan is given up."""
        return NEAR_S if self.is_retrying else GOOD_TIME_S
