"""Journaled plans, run again on the twin in the background for their reasons and their map."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cached_property

from daemon.console.views.reasons import Reasons
from daemon.console.views.shapes import Action
from daemon.console.views.switches import Switch, differ, present_value, switches_of
from daemon.console.views.words import Words
from daemon.control.journal.store import Journal
from daemon.control.planning.problem import problem_of, steps_of
from daemon.control.records.cycle import LivePlan, PlanRequest, Snapshot
from daemon.problems.schedule.answer import ScheduleAnswer, answer_of
from twin.errors import InputError
from twin.formulation.evaluate import Outcome, verify
from twin.hydraulics.conditions import PressureDriven
from twin.hydraulics.simulator import Simulator

_KEPT = 3
_LOOK_EVERY_S = 2
_NODE_STEPS = 5_000_000  # what is spent on one plan's reasons: nodes times hydraulic steps


class NoSuchPlanError(InputError):
    pass


class Study:
    _planned: Outcome  # once `outcome`, which is what the map shows, is known

    def __init__(self, words: Words, plan: LivePlan, request: PlanRequest) -> None:
        self.words, self.plan, self.request = words, plan, request
        self.switches = switches_of(plan, request.snapshot, words.assets)
        self.outcome: Future[Outcome] = Future()
        self._reasons = Reasons(words, plan, request)
        self._otherwise: dict[Switch, str] = {}

    def work(self) -> None:
        try:
            problem = problem_of(self.words.site, self.request, self.plan.duties)
            lines = self.plan.schedule
            schedule = {a.id: steps_of(a, lines[a.id]) for a in problem.assets if a.id in lines}
            with Simulator(problem.network) as simulator:
                planned = verify(problem, schedule, simulator)  # its problem now has its own day
                self._planned = planned
                self.outcome.set_result(self._as_supplied(planned, simulator))
                for switch in self.switches[: _NODE_STEPS // planned.run.heads_m.size]:
                    self._otherwise[switch] = self._reasons.without(switch, planned, simulator)
        except Exception as error:  # such as a plan made before the site file was changed
            if not self.outcome.done():
                cause = f"plan {self.plan.id} cannot be run on this site's model: {error}"
                self.outcome.set_exception(InputError(cause))

    def _as_supplied(self, planned: Outcome, simulator: Simulator) -> Outcome:
        """In a shortage consumers get what the pressure gives them, not what they ask."""
        keys = self.words.site.rationing
        if not (keys and self.plan.rationing.short):
            return planned
        supply = PressureDriven(keys.no_water_m, keys.full_supply_m)
        conditions = replace(planned.problem.conditions, pressure_driven=supply)
        return verify(replace(planned.problem, conditions=conditions), planned.schedule, simulator)

    @cached_property
    def answer(self) -> ScheduleAnswer | None:
        """A site with only duties has none in its plan, and gets its bill from the twin."""
        if self.plan.answer or self.outcome.exception():
            return self.plan.answer
        return replace(answer_of(self._planned), prices_per_kwh={})

    def duties(self) -> dict[str, str]:
        duties = self.plan.duties.items()
        return {name: duty.details.summary for name, duty in duties if duty.details.summary}

    def actions(self) -> list[Action]:
        return [self._action(switch, self.plan.starts_at) for switch in self.switches]

    def next_actions(self, snapshot: Snapshot, ordered: set[str]) -> list[Action]:
        """What is overdue, then what is to come. Assets that are `ordered` are never overdue."""
        age_s, now = self.plan.age_s(snapshot.at), snapshot.at
        due = [action for action in self._due(snapshot) if action.asset not in ordered]
        return due + [
            self._action(switch, now) for switch in self.switches if switch.second > age_s
        ]

    def _due(self, snapshot: Snapshot) -> Iterator[Action]:
        age_s, words = self.plan.age_s(snapshot.at), self.words
        for name, wanted in self.plan.wanted(snapshot.at).items():
            asset = words.assets.get(name)
            present = present_value(asset, snapshot) if asset else None
            if asset and present is not None and differ(asset, present, wanted):
                past = [s for s in self.switches if s.asset == name and s.second <= age_s]
                reason = f"the plan has it {words.state_of(name, wanted)}"
                reason = self._reason(past[-1]) if past else reason
                what = self._command(name, asset.is_on(present), wanted)
                sentence = {"what": what, "reason": reason, "text": f"{what} now: {reason}"}
                yield Action(asset=name, at=snapshot.at, value=wanted, due=True, **sentence)

    def _action(self, switch: Switch, seen_from: datetime) -> Action:
        at, reason = self.plan.starts_at + timedelta(seconds=switch.second), self._reason(switch)
        was_on = self.words.assets[switch.asset].is_on(switch.before)
        what = self._command(switch.asset, was_on, switch.value)
        text = f"{what} at {self.words.clock(at, seen_from)}: {reason}"
        return Action(
            asset=switch.asset, at=at, value=switch.value, what=what, reason=reason, text=text
        )

    def _command(self, asset: str, was_on: bool, value: float) -> str:
        what, reach = self.words.command(asset, was_on, value), self.request.reaches.get(asset)
        return f"{what} ({self.words.level_moves(reach, value > 0)})" if reach else what

    def _reason(self, switch: Switch) -> str:
        return self._reasons.of(switch, self._otherwise.get(switch, ""))


class Studies:
    """A page waits `patience_s` for a new plan's study. Until it is done, reasons are plainer."""

    def __init__(self, words: Words, journal: Journal, patience_s: float | None = 0.3) -> None:
        self._words, self._journal, self._patience_s = words, journal, patience_s
        self._worker = ThreadPoolExecutor(1, "study")
        self._lock = threading.Lock()
        self._kept: dict[int, tuple[Study, Future[None]]] = {}  # the last one asked for is last

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)

    def of(self, plan_id: int, patient: bool = True) -> Study:
        with self._lock:
            study, job = self._kept.pop(plan_id) if plan_id in self._kept else self._begin(plan_id)
            self._kept[plan_id] = study, job
            if len(self._kept) > _KEPT:
                old, old_job = self._kept.pop(next(iter(self._kept)))
                if old_job.cancel():  # someone is leafing through plans faster than we work
                    old.outcome.set_exception(InputError("the console is busy; try again"))
        if patient:
            wait([job], self._patience_s)
        return study

    def keep_ahead(self) -> None:
        """Study each new plan before a page asks, unless plans come too fast, as in a demo."""
        seen = None
        while True:
            time.sleep(_LOOK_EVERY_S)
            with suppress(InputError):
                before, seen = seen, self._journal.latest_plan_id()
                if seen is not None and seen == before:
                    self.of(seen, patient=False)

    def _begin(self, plan_id: int) -> tuple[Study, Future[None]]:
        plan, request = self._journal.plan(plan_id), self._journal.request(plan_id)
        if plan is None or request is None:
            raise NoSuchPlanError(f"the journal holds no plan {plan_id}")
        study = Study(self._words, plan, request)
        return study, self._worker.submit(study.work)
