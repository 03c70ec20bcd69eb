"""Which plan is in force, and when another is due."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from daemon.control.journal.store import Journal
from daemon.control.planning.plan_record import (
    PlanRecord,
    asks_the_same,
    rests_on_the_same,
    supply_changed,
)
from daemon.control.planning.recheck import first_breach
from daemon.control.records.cycle import LivePlan, Outlook, PlanRequest, Snapshot
from daemon.control.records.orders import Orders
from daemon.site.model import Site
from daemon.site.sections.live import Mode
from twin.steps import Steps

NO_PLAN_YET = "the first plan is being made"
NOT_APPROVED = "no plan is approved"
_RETRY_S = _RECHECK_S = 300
_UNTIL_THE_NEXT_PLAN_S, _WITH_NO_NEXT_PLAN_S = 900, 3600  # how far ahead a recheck looks


@dataclass(frozen=True)
class Choice:
    plan: LivePlan | None
    lack: str = ""
    """Why there is none."""
    orders: Orders = field(default_factory=Orders)
    """Those with which the plan is known to hold. A newer one may have to wait for its own."""


@dataclass(frozen=True)
class _Checked:
    plan_id: int
    present: PlanRequest
    ahead_s: int
    orders: Orders


class PlanManager:
    """`present` is the request that would be made now, before any forecast is added to it."""

    def __init__(self, site: Site, journal: Journal, on_lapse: Callable[[int, str], None]) -> None:
        self.failure = ""
        self._site, self._live, self._journal, self._on_lapse = site, site.live, journal, on_lapse
        self._latest = self._load(journal.latest_plan_id())  # only a warm start, until renewed
        self.foreseen = self._latest.request if self._latest else None
        """The last request with a forecast, whether or not a plan came of it."""
        self._is_fresh = False
        self._in_force: PlanRecord | None = None
        self._approved: PlanRecord | None = None
        self._followed: LivePlan | None = None
        self._checked: _Checked | None = None
        self._lapse = NO_PLAN_YET
        self._lapsed_approval: tuple[int | None, str] = None, ""  # should the journal fail
        self._tried: PlanRequest | None = None
        self._answered: PlanRequest | None = None  # the last try that has ended
        self._next_s = -math.inf

    @property
    def latest(self) -> LivePlan | None:
        return self._latest.plan if self._latest else None

    @property
    def guide(self) -> LivePlan | None:
        """The best guide to what the plant will do."""
        return self._followed or self.latest

    @property
    def fresh(self) -> LivePlan | None:
        """The latest plan, if this daemon made it."""
        return self.latest if self._is_fresh else None

    def begin(self, present: PlanRequest, now_s: float) -> None:
        self._tried, self._next_s = present, now_s + self._live.replan_min * 60

    def fail(self, cause: str, now_s: float) -> None:
        self.failure, self._next_s = cause, min(self._next_s, now_s + _RETRY_S)
        self._answered = self._tried
        if self._lapse == NO_PLAN_YET:
            self._lapse = cause

    def adopt(self, plan: LivePlan, request: PlanRequest) -> None:
        self.failure, self._is_fresh, self._answered = "", True, request
        self._latest = PlanRecord(plan, request)
        if (usable := self._latest.usable()) is not None:
            self._in_force = usable
        elif not (self._in_force and rests_on_the_same(self._in_force.request, request)):
            self._in_force, self._lapse = None, f"no plan keeps every limit: {plan.problems[0]}"

    def shift(self, step: timedelta) -> None:
        """The clock was set. The plans go on from where they were until the next one comes."""
        pages = self._latest, self._in_force, self._approved
        self._latest, self._in_force, self._approved = (p and p.shifted(step) for p in pages)
        if seen := self.foreseen:
            self.foreseen = replace(
                seen, snapshot=replace(seen.snapshot, at=seen.snapshot.at + step)
            )
        self._followed, self._checked, self._next_s = None, None, -math.inf

    def is_due(self, present: PlanRequest, now_s: float) -> bool:
        if self._tried is None or self._latest is None or now_s >= self._next_s:
            return now_s >= self._next_s
        if present.orders.peaks or not rests_on_the_same(self._tried, present):
            return True
        if supply_changed(self._tried.snapshot, present.snapshot, "price"):
            return True
        return not self.failure and bool(self._off_course(self._latest.plan, present.snapshot, 1))

    def awaiting_approval(self, present: PlanRequest) -> int | None:
        page, orders = self._in_force, present.orders
        if page and self.latest and page.plan.id == self.latest.id:
            decided = orders.approved_plan, orders.rejected_plan, self._lapsed_approval[0]
            if page.plan.id not in decided and asks_the_same(page.request, present):
                return page.plan.id
        return None

    async def to_follow(self, present: PlanRequest, mode: Mode) -> Choice:
        choice = await self._choose(present, mode)
        self._followed = choice.plan
        return choice

    async def _choose(self, present: PlanRequest, mode: Mode) -> Choice:
        if self._in_force and (expiry := self._expiry(self._in_force.plan, present.snapshot)):
            self._in_force, self._lapse = None, expiry
        distrust = self.foreseen.outlook.distrust if self.foreseen else ""
        lack = distrust and f"the twin cannot be trusted: {distrust}"
        if mode == "supervised":
            return await self._approved_plan(present, lack)
        if lack or self._in_force is None:
            return Choice(None, lack or self._lapse)
        choice = await self._verified(self._in_force, present)
        if choice.plan is None:
            self._in_force, self._lapse = self._in_force.with_only(["rationing"]), choice.lack
        return Choice(self._in_force.plan, "", choice.orders) if self._in_force else choice

    async def _approved_plan(self, present: PlanRequest, distrust: str) -> Choice:
        approved = present.orders.approved_plan
        if approved is None:
            return Choice(None, distrust or present.orders.lapse or NOT_APPROVED)
        if self._lapsed_approval[0] != approved:
            if not self._approved or self._approved.plan.id != approved:
                self._approved = (page := self._load(approved)) and page.usable()
            choice = Choice(None, "the site, the orders or the assets have changed")
            if (page := self._approved) and asks_the_same(page.request, present):
                lack = distrust or self._expiry(page.plan, present.snapshot)
                choice = Choice(None, lack) if lack else await self._verified(page, present)
            if choice.plan:
                return choice
            self._lapsed_approval = approved, f"the approval has lapsed: {choice.lack}"
        self._on_lapse(approved, self._lapsed_approval[1])
        return Choice(None, self._lapsed_approval[1])

    async def _verified(self, page: PlanRecord, present: PlanRequest) -> Choice:
        """The newest plan is taken at its word until something changes. Any other is run again."""
        plan, checked = page.plan, self._checked
        is_newest = self.fresh and self.fresh.id == plan.id and not self.failure
        if page.only_rations or (is_newest and rests_on_the_same(page.request, present)):
            return Choice(plan, "", present.orders)
        is_pending = not (self._answered and rests_on_the_same(self._answered, present))
        ahead_s = _UNTIL_THE_NEXT_PLAN_S if is_pending else _WITH_NO_NEXT_PLAN_S
        if checked and (checked.plan_id, checked.ahead_s) == (plan.id, ahead_s):
            age_s = (present.snapshot.at - checked.present.snapshot.at).total_seconds()
            if age_s < _RECHECK_S and rests_on_the_same(checked.present, present):
                return Choice(plan, "", checked.orders)
        before = checked.orders if checked and checked.plan_id == plan.id else page.request.orders
        may_wait = is_pending and not before.asks_the_same_as(present.orders)
        for orders in (present.orders, *[before] * may_wait):
            request = replace(present, orders=orders, outlook=self._outlook_at(present.snapshot.at))
            if not (
                breach := await asyncio.to_thread(first_breach, self._site, plan, request, ahead_s)
            ):
                self._checked = _Checked(plan.id, present, ahead_s, orders)
                return Choice(plan, "", orders)
        return Choice(None, f"plan {plan.id} no longer fits: {breach}", present.orders)

    def _outlook_at(self, now: datetime) -> Outlook:
        assert self.foreseen
        outlook, age_s = (
            self.foreseen.outlook,
            round((now - self.foreseen.snapshot.at).total_seconds()),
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
                return f"{signal} is {off_m:.2f} m from what plan {plan.id} expected"
        return ""

    def _load(self, plan_id: int | None) -> PlanRecord | None:
        plan, request = self._journal.plan(plan_id or 0), self._journal.request(plan_id or 0)
        return PlanRecord(plan, request) if plan and request else None
