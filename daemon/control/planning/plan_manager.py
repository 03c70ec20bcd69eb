"""Decide which plan is in force, whether it still holds, and when another is due."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from adapters.signals import split
from daemon.control.journal.store import Journal
from daemon.control.planning.recheck import first_breach
from daemon.control.records.cycle import LivePlan, Outlook, PlanRequest, Snapshot
from daemon.control.records.orders import OperatorOrders
from daemon.site.model import Site
from daemon.site.sections.live import Mode
from twin.steps import Steps

_PRICE_CHANGE = 0.02
_HEAD_CHANGE_M = 1.0

NO_PLAN_YET = "the first plan is being made"
NOT_APPROVED = "no plan is approved"
_RETRY_S = _RECHECK_S = 300
_UNTIL_THE_NEXT_PLAN_S, _WITH_NO_NEXT_PLAN_S = 900, 3600  # how far ahead a recheck looks


@dataclass(frozen=True)
class PlanRecord:
    """A plan, with the request that it was made from."""

    plan: LivePlan
    request: PlanRequest

    @property
    def only_rations(self) -> bool:
        """Whether it sets only rationing valves.

        Such a plan is for a time when limits cannot be kept.
        """
        rationing = self.plan.duties.get("rationing")
        return self.plan.schedule.keys() <= (rationing.schedule.keys() if rationing else set())

    def shifted(self, step: timedelta) -> PlanRecord:
        """Return the record with the plan's start moved by `step`."""
        return replace(self, plan=replace(self.plan, starts_at=self.plan.starts_at + step))

    def usable(self) -> PlanRecord | None:
        """Return the part that may be followed: of an infeasible plan, only the valve controllers'.

        A shortage can make every pump schedule infeasible, and its rationing still applies.
        """
        return self.with_only(self.plan.duties) if self.plan.problems else self

    def with_only(self, controllers: Iterable[str]) -> PlanRecord | None:
        """Return the record with only these valve controllers' plans, or None if they set none."""
        kept = {name: each for name, each in self.plan.duties.items() if name in controllers}
        valves = {
            name: line for valve_plan in kept.values() for name, line in valve_plan.schedule.items()
        }
        plan = replace(self.plan, schedule=valves, predicted={}, duties=kept)
        return replace(self, plan=plan) if valves else None


def asks_the_same(then: PlanRequest, now: PlanRequest) -> bool:
    """Return whether two requests are for the same assets, under the same orders and site file."""
    is_alike = (then.local, then.unavailable, then.site) == (now.local, now.unavailable, now.site)
    return is_alike and then.orders.asks_the_same_as(now.orders)


def supply_changed(then: Snapshot, now: Snapshot, *quantities: str) -> bool:
    """Return whether any signal of these `quantities` has moved: a head by 1 m, any other by 2%."""
    for signal, value in now.values.items():
        if (quantity := split(signal)[1]) in quantities:
            least = _HEAD_CHANGE_M if quantity == "head" else _PRICE_CHANGE * abs(value)
            if abs(value - then.values.get(signal, math.inf)) > least:
                return True
    return False


def rests_on_the_same(then: PlanRequest, now: PlanRequest) -> bool:
    """Return whether what was safe `then` is safe `now`, if the tank levels are left aside."""
    return asks_the_same(then, now) and not supply_changed(
        then.snapshot, now.snapshot, "head", "capacity"
    )


@dataclass(frozen=True)
class PlanInForce:
    """The plan to follow in this tick, or the reason why there is none."""

    plan: LivePlan | None
    why_none: str = ""
    """Why no plan is in force, if none is."""
    orders: OperatorOrders = field(default_factory=OperatorOrders)
    """The orders with which the plan is known to hold. A newer order may wait for a new plan."""


@dataclass(frozen=True)
class _Checked:
    plan_id: int
    present: PlanRequest
    ahead_s: int
    orders: OperatorOrders


class PlanManager:
    """Keeps the latest, the approved and the followed plan, and says when to replan.

    In its methods, `present` is the request that would be made now, before any forecast is added.
    """

    def __init__(self, site: Site, journal: Journal, on_lapse: Callable[[int, str], None]) -> None:
        self.failure = ""
        self._site, self._live, self._journal, self._on_lapse = site, site.live, journal, on_lapse
        self._latest = self._load(journal.latest_plan_id())  # only a warm start, until renewed
        self.last_forecast = self._latest.request if self._latest else None
        """The last request with a forecast, whether or not a plan came of it."""
        self._is_fresh = False
        self._in_force: PlanRecord | None = None
        self._approved: PlanRecord | None = None
        self._followed: LivePlan | None = None
        self._checked: _Checked | None = None
        self._lapse = NO_PLAN_YET
        self._lapsed_approval: tuple[int | None, str] = None, ""  # in case the journal fails
        self._tried: PlanRequest | None = None
        self._answered: PlanRequest | None = None  # the last try that has ended
        self._next_s = -math.inf

    @property
    def latest(self) -> LivePlan | None:
        """The newest plan, which may be infeasible, or from before a restart."""
        return self._latest.plan if self._latest else None

    @property
    def reference(self) -> LivePlan | None:
        """The plan that best predicts the plant: the one being followed, or else the latest."""
        return self._followed or self.latest

    @property
    def fresh(self) -> LivePlan | None:
        """The latest plan, if this daemon made it."""
        return self.latest if self._is_fresh else None

    def begin(self, present: PlanRequest, now_s: float) -> None:
        """Note that planning has begun, and set the time of the next regular replan."""
        self._tried, self._next_s = present, now_s + self._live.replan_min * 60

    def fail(self, cause: str, now_s: float) -> None:
        """Note that planning has failed, and try again within five minutes."""
        self.failure, self._next_s = cause, min(self._next_s, now_s + _RETRY_S)
        self._answered = self._tried
        if self._lapse == NO_PLAN_YET:
            self._lapse = cause

    def adopt(self, plan: LivePlan, request: PlanRequest) -> None:
        """Put a new plan in force.

        If it is unusable, the old one stays unless its premises changed.
        """
        self.failure, self._is_fresh, self._answered = "", True, request
        self._latest = PlanRecord(plan, request)
        if (usable := self._latest.usable()) is not None:
            self._in_force = usable
        elif not (self._in_force and rests_on_the_same(self._in_force.request, request)):
            self._in_force, self._lapse = None, f"no plan keeps every limit: {plan.problems[0]}"

    def shift(self, step: timedelta) -> None:
        """Move the plans along with a clock that was set by `step`, and replan at once."""
        records = self._latest, self._in_force, self._approved
        self._latest, self._in_force, self._approved = (p and p.shifted(step) for p in records)
        if seen := self.last_forecast:
            self.last_forecast = replace(
                seen, snapshot=replace(seen.snapshot, at=seen.snapshot.at + step)
            )
        self._followed, self._checked, self._next_s = None, None, -math.inf

    def is_due(self, present: PlanRequest, now_s: float) -> bool:
        """Return whether to replan: by the time, after a change, or as a tank is off its course."""
        if self._tried is None or self._latest is None or now_s >= self._next_s:
            return now_s >= self._next_s
        if present.orders.peaks or not rests_on_the_same(self._tried, present):
            return True
        if supply_changed(self._tried.snapshot, present.snapshot, "price"):
            return True
        return not self.failure and bool(self._off_course(self._latest.plan, present.snapshot, 1))

    def awaiting_approval(self, present: PlanRequest) -> int | None:
        """Return the id of the plan that an operator can approve or reject now, if there is one."""
        record, orders = self._in_force, present.orders
        if record and self.latest and record.plan.id == self.latest.id:
            decided = orders.approved_plan, orders.rejected_plan, self._lapsed_approval[0]
            if record.plan.id not in decided and asks_the_same(record.request, present):
                return record.plan.id
        return None

    async def to_follow(self, present: PlanRequest, mode: Mode) -> PlanInForce:
        """Return the plan to follow in this tick, if one is current and still fits."""
        choice = await self._choose(present, mode)
        self._followed = choice.plan
        return choice

    async def _choose(self, present: PlanRequest, mode: Mode) -> PlanInForce:
        if self._in_force and (expiry := self._expiry(self._in_force.plan, present.snapshot)):
            self._in_force, self._lapse = None, expiry
        distrust = self.last_forecast.outlook.distrust if self.last_forecast else ""
        why_none = distrust and f"the twin cannot be trusted: {distrust}"
        if mode == "supervised":
            return await self._approved_plan(present, why_none)
        if why_none or self._in_force is None:
            return PlanInForce(None, why_none or self._lapse)
        choice = await self._verified(self._in_force, present)
        if choice.plan is None:
            self._in_force, self._lapse = self._in_force.with_only(["rationing"]), choice.why_none
        return PlanInForce(self._in_force.plan, "", choice.orders) if self._in_force else choice

    async def _approved_plan(self, present: PlanRequest, distrust: str) -> PlanInForce:
        approved = present.orders.approved_plan
        if approved is None:
            return PlanInForce(None, distrust or present.orders.lapse or NOT_APPROVED)
        if self._lapsed_approval[0] != approved:
            if not self._approved or self._approved.plan.id != approved:
                self._approved = (record := self._load(approved)) and record.usable()
            choice = PlanInForce(None, "the site, the orders or the assets have changed")
            if (record := self._approved) and asks_the_same(record.request, present):
                why_none = distrust or self._expiry(record.plan, present.snapshot)
                choice = (
                    PlanInForce(None, why_none)
                    if why_none
                    else await self._verified(record, present)
                )
            if choice.plan:
                return choice
            self._lapsed_approval = approved, f"the approval has lapsed: {choice.why_none}"
        self._on_lapse(approved, self._lapsed_approval[1])
        return PlanInForce(None, self._lapsed_approval[1])

    async def _verified(self, record: PlanRecord, present: PlanRequest) -> PlanInForce:
        """Simulate a plan again from the present state, unless it is the newest and nothing
        changed.
        """
        plan, checked = record.plan, self._checked
        is_newest = self.fresh and self.fresh.id == plan.id and not self.failure
        if record.only_rations or (is_newest and rests_on_the_same(record.request, present)):
            return PlanInForce(plan, "", present.orders)
        is_pending = not (self._answered and rests_on_the_same(self._answered, present))
        ahead_s = _UNTIL_THE_NEXT_PLAN_S if is_pending else _WITH_NO_NEXT_PLAN_S
        if checked and (checked.plan_id, checked.ahead_s) == (plan.id, ahead_s):
            age_s = (present.snapshot.at - checked.present.snapshot.at).total_seconds()
            if age_s < _RECHECK_S and rests_on_the_same(checked.present, present):
                return PlanInForce(plan, "", checked.orders)
        before = checked.orders if checked and checked.plan_id == plan.id else record.request.orders
        may_wait = is_pending and not before.asks_the_same_as(present.orders)
        for orders in (present.orders, *[before] * may_wait):
            request = replace(present, orders=orders, outlook=self._outlook_at(present.snapshot.at))
            if not (
                breach := await asyncio.to_thread(first_breach, self._site, plan, request, ahead_s)
            ):
                self._checked = _Checked(plan.id, present, ahead_s, orders)
                return PlanInForce(plan, "", orders)
        return PlanInForce(None, f"plan {plan.id} no longer fits: {breach}", present.orders)

    def _outlook_at(self, now: datetime) -> Outlook:
        assert self.last_forecast
        outlook, age_s = (
            self.last_forecast.outlook,
            round((now - self.last_forecast.snapshot.at).total_seconds()),
        )
        lines = {
            zone: tuple(Steps.of(line).after(max(age_s, 0)))
            for zone, line in outlook.demand_factors.items()
        }
        return replace(outlook, demand_factors=lines)

    def _expiry(self, plan: LivePlan, snapshot: Snapshot) -> str:
        life_s = min(self._live.plan_life_min * 60, plan.horizon_s)
        if not -60 <= plan.age_s(snapshot.at) < life_s:
            return f"plan {plan.id} is out of date"
        return self._off_course(plan, snapshot, 2)

    def _off_course(self, plan: LivePlan, snapshot: Snapshot, times: float) -> str:
        for signal, expected_m in plan.levels_m(snapshot.at).items():
            off_m = abs(snapshot.values.get(signal, expected_m) - expected_m)
            if off_m > times * self._live.off_course_m:
                return f"{signal} is {off_m:.2f} m away from what plan {plan.id} expected"
        return ""

    def _load(self, plan_id: int | None) -> PlanRecord | None:
        plan, request = self._journal.plan(plan_id or 0), self._journal.request(plan_id or 0)
        return PlanRecord(plan, request) if plan and request else None
