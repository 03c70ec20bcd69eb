"""A plan with what it was made from, and whether that still holds."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import timedelta

from adapters.signals import split
from daemon.control.records.cycle import LivePlan, PlanRequest, Snapshot

_PRICE_CHANGE = 0.02
_HEAD_CHANGE_M = 1.0


@dataclass(frozen=True)
class PlanRecord:
    plan: LivePlan
    request: PlanRequest

    @property
    def only_rations(self) -> bool:
        """Such a plan is made for a time in which the limits cannot be kept."""
        rationing = self.plan.duties.get("rationing")
        return self.plan.schedule.keys() <= (rationing.schedule.keys() if rationing else set())

    def shifted(self, step: timedelta) -> PlanRecord:
        return replace(self, plan=replace(self.plan, starts_at=self.plan.starts_at + step))

    def usable(self) -> PlanRecord | None:
        """A shortage can make every pump schedule infeasible, and its rationing still applies."""
        return self.with_only(self.plan.duties) if self.plan.problems else self

    def with_only(self, duties: Iterable[str]) -> PlanRecord | None:
        kept = {name: duty for name, duty in self.plan.duties.items() if name in duties}
        valves = {name: line for duty in kept.values() for name, line in duty.schedule.items()}
        plan = replace(self.plan, schedule=valves, predicted={}, duties=kept)
        return replace(self, plan=plan) if valves else None


def asks_the_same(then: PlanRequest, now: PlanRequest) -> bool:
    """Of the same assets, under the same orders and the same site."""
    is_alike = (then.local, then.unavailable, then.site) == (now.local, now.unavailable, now.site)
    return is_alike and then.orders.asks_the_same_as(now.orders)


def supply_changed(then: Snapshot, now: Snapshot, *quantities: str) -> bool:
    for signal, value in now.values.items():
        if (quantity := split(signal)[1]) in quantities:
            least = _HEAD_CHANGE_M if quantity == "head" else _PRICE_CHANGE * abs(value)
            if abs(value - then.values.get(signal, math.inf)) > least:
                return True
    return False


def rests_on_the_same(then: PlanRequest, now: PlanRequest) -> bool:
    """Whether what was safe then is safe now, as far as anything but a level tells."""
    return asks_the_same(then, now) and not supply_changed(
        then.snapshot, now.snapshot, "head", "capacity"
    )
