"""The interfaces through which the optimiser, the estimator and valve controllers plug in."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Protocol

from adapters.ports import History
from daemon.control.records.cycle import LivePlan, Outlook, PlanRequest, Snapshot, ValvePlan

if TYPE_CHECKING:
    from daemon.control.records.entries import DaySaving, RecordedDay


class Planning(Protocol):
    """The optimiser, as the loop sees it."""

    async def plan(self, request: PlanRequest) -> LivePlan:
        """Return a plan within a bounded time, or raise PlannerError."""

    async def review(self, day: RecordedDay) -> DaySaving:
        """Return a recorded day's saving within a bounded time, or raise PlannerError."""


class Tracker(Protocol):
    """Estimates the state and forecasts demand. It lives in the daemon's process."""

    def observe(self, snapshot: Snapshot) -> None:
        """Take in a snapshot. It is called at every dispatch, so it must be quick."""

    async def outlook(self, snapshot: Snapshot, history: History) -> Outlook:
        """Return the forecast for the next plan. Long work belongs in a thread."""


class ValveController(Protocol):
    """Plans a group of valves, for allocation or for rationing.

    It runs in the planner's process, and keeps no state there.
    """

    @property
    def name(self) -> str:
        """The key under which its plan and its details are stored."""

    @property
    def valves(self) -> Collection[str]:
        """The valves that it sets. The pump schedule takes their settings as given."""

    def plan(self, request: PlanRequest) -> ValvePlan:
        """Return the settings of its valves from the request's instant on."""
