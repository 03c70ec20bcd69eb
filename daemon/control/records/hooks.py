"""Where the loop's parts plug in."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Protocol

from adapters.ports import History
from daemon.control.records.cycle import LivePlan, Outlook, PlanRequest, Snapshot, ValvePlan

if TYPE_CHECKING:
    from daemon.control.records.entries import DaySaving, RecordedDay


class Planning(Protocol):
    async def plan(self, request: PlanRequest) -> LivePlan:
        """Return within a bounded time, or raise PlannerError."""

    async def review(self, day: RecordedDay) -> DaySaving:
        """Likewise."""


class Tracker(Protocol):
    """Estimates the state and forecasts demand. It lives in the daemon's process."""

    def observe(self, snapshot: Snapshot) -> None:
        """Called at every dispatch, so it must be quick."""

    async def outlook(self, snapshot: Snapshot, history: History) -> Outlook:
        """Called before every plan. Long work belongs in a thread."""


class ValveController(Protocol):
    """Allocation or rationing. It runs in the planner's process, and keeps no state there."""

    @property
    def name(self) -> str: ...

    @property
    def valves(self) -> Collection[str]:
        """The valves that it sets. The pump schedule takes their settings as given."""

    def plan(self, request: PlanRequest) -> ValvePlan: ...
