"""Make a trial end at its baseline's levels, so that its saving owes little to stored water."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache

from daemon.control.records.cycle import Finish, LivePlan, PlanRequest
from daemon.control.records.entries import DaySaving, RecordedDay
from daemon.control.records.hooks import Planning
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.network import Network

_NOTICE = timedelta(hours=10)
_TO_SPARE = 0.1  # of a tank: too much is quicker mended than too little


class Finishing:
    """A planner that wraps another, and aims its plans at the levels where a baseline ends.

    Those levels reveal the demand to come, so they are used only in the last ten hours. Until then,
    plans aim a little above the levels at which both began.
    """

    def __init__(
        self,
        planner: Planning,
        at: datetime,
        final_levels_m: Callable[[], Mapping[str, float]],
        network: Network,
        start: Conditions,
    ) -> None:
        self._planner, self._at, self._final_levels_m = planner, at, cache(final_levels_m)
        self._guess_m = {
            name: start.level_m(network, name) + _TO_SPARE * tank.range_m
            for name, tank in network.tanks.items()
        }

    async def plan(self, request: PlanRequest) -> LivePlan:
        """Make a plan that aims at the final levels, or at the guess while the end is far."""
        is_near = self._at - request.snapshot.at <= _NOTICE
        finish = Finish(self._at, self._final_levels_m() if is_near else self._guess_m)
        return await self._planner.plan(replace(request, finish=finish))

    async def review(self, day: RecordedDay) -> DaySaving:
        """Pass a day's review on to the wrapped planner."""
        return await self._planner.review(day)
