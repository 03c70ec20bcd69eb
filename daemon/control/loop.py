"""The cycle. Control, advisory and replay run this same code with another clock, source and sink.

dispatch:  read -> snapshot -> the plan in force -> guard -> write -> read back
replan:    read -> snapshot -> estimate and forecast -> plan -> journal
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import TYPE_CHECKING

import structlog
from structlog.typing import FilteringBoundLogger

from adapters.ports import History, Reader, Recorder, Writer
from daemon.control import points
from daemon.control.alarms import Alarms
from daemon.control.assets import limits_of
from daemon.control.clock import Clock, StepDetector, SystemClock
from daemon.control.commander import Commander, Outcome
from daemon.control.foresight import Foresight
from daemon.control.guard import Situation, Verdict, guard
from daemon.control.hooks import PlannerError, Planning, Tracker
from daemon.control.memory import Memory
from daemon.control.plan_book import PlanBook
from daemon.control.records import Alarm, LivePlan, PlanRequest
from daemon.control.report import Tick, alarms_of, status_of
from daemon.control.savings import recorded_day
from daemon.control.senses import Senses
from daemon.control.status import Status
from daemon.control.writing import Scribe
from daemon.journal.database import JournalError
from daemon.journal.entries import AuditEntry
from daemon.journal.store import Journal
from twin.errors import InputError

if TYPE_CHECKING:
    from daemon.site.model import Site

_CLOCK_ALARM_S = 900
SILENT: FilteringBoundLogger = structlog.wrap_logger(structlog.ReturnLogger(), processors=[])


class Loop:
    """Without a `writer` there is nothing in it that could write."""

    def __init__(
        self,
        site: Site,
        *,
        clock: Clock,
        reader: Reader,
        writer: Writer | None,
        planner: Planning,
        journal: Journal,
        tracker: Tracker | None = None,
        history: History | None = None,
        recorder: Recorder | None = None,
        warnings: Callable[[datetime], Mapping[str, str]] = lambda _: {},
        log: FilteringBoundLogger = SILENT,
    ) -> None:
        self.site = site
        self.planner = planner
        self.alarms = Alarms(journal, log)
        self._log = log
        self._clock, self._journal, self._recorder = clock, journal, recorder
        self._warnings = warnings
        limits = limits_of(site)
        self._assets = limits.assets
        ours = {name: each for name, each in limits.assets.items() if site.live.may_command(name)}
        self._limits = replace(limits, assets=ours if writer else {})
        self._memory = Memory(site, journal, clock)
        self._senses = Senses(site, limits.assets, reader, clock, self._memory.usage)
        self._foresight = Foresight(site, tracker, history, journal)
        self._plans = PlanBook(site.live, journal)
        self._commander = None
        if writer and ours:
            scribe = Scribe(writer, reader, journal, clock, self._written)
            self._commander = Commander(scribe, ours, site.live)
        self._turn = asyncio.Lock()
        self._steps = StepDetector(clock)
        self._clock_alarm: tuple[float, Alarm] | None = None
        self._followed: LivePlan | None = None
        self._dispatched_s = clock.elapsed_s()
        self._planning_s: float | None = None
        self._stopped = ""
        self._status: Status | None = None

    @property
    def status(self) -> Status:
        assert self._status, "there is no status before the first dispatch"
        return self._status

    async def dispatch(self) -> None:
        began_s = time.perf_counter()
        async with self._turn:
            present = await self._read()
            self._foresight.observe(present.snapshot)
            plan, reason = self._plan_to_follow(present)
            wanted, barred = self._wanted(plan, present)
            verdict = self._guard(wanted, barred, reason)
            outcome = await self._carry_out(verdict, plan)
            self._report(Tick(present, plan, reason, wanted, verdict, outcome), began_s)

    async def replan(self) -> None:
        began_s = time.perf_counter()
        async with self._turn:
            present = await self._read()
        self._plans.begin(present, self._clock.elapsed_s())
        try:
            request = await self._foresight.complete(self._with_the_past(present))
            plan = await self.planner.plan(request)
            self._adopt(self._journal.add_plan(request, plan), request)
        except (PlannerError, InputError) as error:
            if isinstance(error, JournalError):
                self._memory.failed(error)
            self._plans.fail(str(error), self._clock.elapsed_s())
        except Exception as error:  # the plan in force goes on, and an operator hears of it
            self._log.exception("planning failed")
            self._plans.fail(f"planning failed: {error!r}", self._clock.elapsed_s())
        self._planning_s = time.perf_counter() - began_s

    @property
    def plan_is_due(self) -> bool:
        is_blind = not self._senses.snapshot.measured
        return not is_blind and self._plans.is_due(self._present(), self._clock.elapsed_s())

    async def step(self) -> None:
        """One tick of a stepped clock, on which planning takes no time."""
        await self.dispatch()
        if self.plan_is_due:
            await self.replan()
            await self.dispatch()

    async def stop(self, reason: str = "the daemon is stopping") -> None:
        """Hand everything back at once, rather than leave it to the watchdog."""
        self._stopped = reason
        await self.dispatch()

    async def account(self) -> None:
        """Bring the savings of the day up to date: in its first hour, those of the day before."""
        day = (self._clock.now() - timedelta(hours=1)).astimezone(self.site.tzinfo).date()
        with self._memory.minding_the_journal():
            if record := await asyncio.to_thread(recorded_day, self.site, self._journal, day):
                try:
                    saving = await self.planner.review(record)
                except PlannerError as error:
                    self._log.warning("the savings could not be worked out", cause=str(error))
                    return
                self._journal.add_saving(saving)
                if self._recorder:
                    midnight = self.site.instant(datetime.combine(day, datetime.min.time()))
                    self._recorder.record([points.saving_point(saving, midnight)])

    async def _read(self) -> PlanRequest:
        if step := self._steps.step():
            self._follow_the_clock(step)
        snapshot = await self._senses.read(self._followed or self._plans.latest)
        self._memory.keep(snapshot, self._senses.usage, self._plans.latest)
        return self._present()

    def _present(self) -> PlanRequest:
        """The request as far as the last reading tells it."""
        senses, live = self._senses, self.site.live
        benched = (
            self._commander.follower.benched(self._clock.elapsed_s()) if self._commander else {}
        )
        local, unavailable = [], []
        for name, asset in self._assets.items():
            state, trouble = senses.states.get(name), benched.get(name)
            if state and (not state.available or (trouble and trouble.stuck)):
                unavailable.append(name)
            elif (
                not (state and state.remote)
                or trouble
                or not (live.may_command(name) or live.mode == "advisory")
                or not senses.levels_m.keys() >= set(asset.touches)
            ):
                local.append(name)
        orders = self._memory.orders
        return PlanRequest(
            senses.snapshot, orders=orders, local=(*local,), unavailable=(*unavailable,)
        )

    def _with_the_past(self, present: PlanRequest) -> PlanRequest:
        now, tally, latest = present.snapshot.at, self._memory.metering.tally, self._plans.latest
        last = self._followed or latest
        return replace(
            present,
            usage=dict(self._senses.usage),
            assumed_levels_m=self._senses.assumed_levels_m(),
            peaks=tuple(tally.peaks),
            supplied_m3=dict(tally.supplied_m3),
            previous=last.shifted(now) if last and 0 <= last.age_s(now) < last.horizon_s else {},
            duty_details={name: duty.details for name, duty in latest.duties.items()}
            if latest
            else {},
            seed=int(now.timestamp()) % 2**31,
        )

    def _adopt(self, plan: LivePlan, request: PlanRequest) -> None:
        self._plans.adopt(plan, request)
        self._memory.end_approvals_but({d.proposal.key for d in plan.duties.values() if d.proposal})
        self._log.info("plan", id=plan.id, cost=plan.document.get("cost"), problems=plan.problems)
        if self._recorder:
            self._recorder.record(list(points.plan_points(plan)))

    def _plan_to_follow(self, present: PlanRequest) -> tuple[LivePlan | None, str]:
        orders, mode = present.orders, present.orders.within(self.site.live.mode)
        plan, reason = None, ""
        with self._memory.minding_the_journal():
            plan, reason = self._plans.to_follow(present, mode)
        self._followed = plan
        if self._stopped:
            return plan, self._stopped
        if mode == "advisory" or not self._commander:
            return plan, "the mode is advisory"
        if orders.handed_back_by:
            return plan, f"{orders.handed_back_by} handed control back"
        return plan, self._memory.trouble or reason

    def _wanted(
        self, plan: LivePlan | None, present: PlanRequest
    ) -> tuple[dict[str, float], set[str]]:
        """An order takes hold at once, before the plan that allows for it arrives."""
        now = present.snapshot.at
        wanted, barred = (plan.wanted(now), plan.barred_at(now)) if plan else ({}, set())
        for name, order in present.orders.overrides.items():
            if plan and name in self._assets and order.holds(now) and name not in barred:
                wanted[name] = order.value
                barred |= set() if self._assets[name].is_on(order.value) else {name}
        return wanted, barred

    def _guard(self, wanted: Mapping[str, float], barred: set[str], reason: str) -> Verdict:
        now_s, senses = self._clock.elapsed_s(), self._senses
        ramp_s, self._dispatched_s = (
            min(now_s - self._dispatched_s, self.site.live.dispatch_s),
            now_s,
        )
        if reason or not self._commander:
            return Verdict(released=dict.fromkeys(self._limits.assets, reason))
        benched = {
            name: each.reason for name, each in self._commander.follower.benched(now_s).items()
        }
        wanted = {name: value for name, value in wanted.items() if name not in benched}
        situation = Situation(
            senses.snapshot.at, senses.states, senses.levels_m, ramp_s, frozenset(barred)
        )
        verdict = guard(wanted, situation, self._limits)
        return replace(verdict, released=verdict.released | benched)

    async def _carry_out(self, verdict: Verdict, plan: LivePlan | None) -> Outcome:
        if self._commander:
            with self._memory.minding_the_journal():
                senses, now_s = self._senses, self._clock.elapsed_s()
                return await self._commander.carry_out(
                    verdict, senses.snapshot, senses.states, plan.id if plan else None, now_s
                )
        return Outcome(frozenset(), dict.fromkeys(verdict.commands, self._memory.trouble))

    def _written(self, entry: AuditEntry) -> None:
        self._log.info(
            "write", signal=entry.subject, value=entry.new, outcome=entry.outcome, why=entry.reason
        )
        if self._recorder:
            self._recorder.record([points.write_point(entry)])

    def _follow_the_clock(self, step: timedelta) -> None:
        self._senses.shift(step)
        self._plans.shift(step)
        self._followed = None
        way = "forward" if step > timedelta() else "back"
        alarm = Alarm("clock", f"The clock was set {way} by {abs(step.total_seconds()):.0f} s")
        self._clock_alarm = self._clock.elapsed_s() + _CLOCK_ALARM_S, alarm

    def _report(self, tick: Tick, began_s: float) -> None:
        now = tick.present.snapshot.at
        others = [Alarm(key, message) for key, message in self._warnings(now).items()]
        if self._memory.trouble:
            others.append(Alarm("journal", self._memory.trouble, "critical"))
        if self._clock_alarm and self._clock.elapsed_s() < self._clock_alarm[0]:
            others.append(self._clock_alarm[1])
        conditions = [*self._senses.alarms(), *alarms_of(tick, self._plans), *others]
        self.alarms.update(conditions, now, complete=bool(self._plans.fresh or self._plans.failure))
        status = replace(
            status_of(self.site, tick, self._plans, self._senses),
            simulated=not isinstance(self._clock, SystemClock),
            alarms=self.alarms.holding,
            dispatch_s=time.perf_counter() - began_s,
            planning_s=self._planning_s,
            stopped=bool(self._stopped),
        )
        if self._status is None or status.reason != self._status.reason:
            self._log.info(
                "not commanding" if status.reason else "commanding", reason=status.reason
            )
        self._status = status
        with self._memory.minding_the_journal():
            self._journal.save("status", status)
