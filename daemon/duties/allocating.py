"""Allocation as a duty: keep the cheapest mix of sources, and move the valves seldom."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from daemon.allocation.document import breaches_of, source_shares
from daemon.allocation.problem import over_horizon
from daemon.control.problem import rates_of
from daemon.control.records import Alarm, DutyResult, PlanRequest, Timeline
from daemon.duties.assets import duty_assets
from daemon.duties.present import free_valves, measured_pressures_m, measured_settings
from daemon.planning.problem import live_problem
from daemon.site.allocation import Allocation
from daemon.site.model import Site
from twin.allocate.outcome import Outcome, verify
from twin.allocate.problem import AllocationProblem
from twin.allocate.solve import allocate
from twin.hydraulics.valve_kinds import OPENS_AS_SETTING_RISES
from twin.search.budget import Budget
from twin.steps import DAY_S, HOUR_S, Schedule, Steps

KEPT_S = 3 * HOUR_S  # how long a plan stands while its prices and limits hold
KEPT_WITH_VOLUMES_S = HOUR_S
PRICE_CHANGE = 0.02
LONGEST_SEARCH_S = 40.0


@dataclass(frozen=True)
class _Memory:
    """The last result's details, seen from now."""

    schedule: Schedule
    prices: Mapping[str, Steps]
    searched_s: float  # how long ago
    moves_s: tuple[float, ...]  # likewise

    @classmethod
    def of(cls, details: Mapping[str, Any], now_s: float, followed: bool) -> _Memory:
        if "at" not in details or not 0 <= (age_s := round(now_s - details["at"])) < DAY_S:
            return cls({}, {}, math.inf, ())
        schedule, prices = (
            {name: Steps.of(line).after(age_s) for name, line in details[key].items()}
            for key in ("schedule", "prices")
        )
        made = [second for second in details["planned_moves_s"] if second <= age_s and followed]
        moves_s = [age_s - second for second in (*details["past_moves_s"], *made)]
        recent_s = tuple(each for each in moves_s if each < DAY_S)
        return cls(schedule, prices, age_s - details["searched_s"], recent_s)


class Allocating:
    name = "allocation"

    def __init__(self, site: Site, keys: Allocation) -> None:
        self.valves = tuple(keys.valves)
        self._site, self._keys, self._assets = site, keys, duty_assets(site)
        self._life_s = round(site.live.plan_life_min * 60)

    def plan(self, request: PlanRequest) -> DutyResult:
        site, values = self._site, request.snapshot.values
        free, conditions = free_valves(site, request, self.valves)
        followed = any(values.get(f"{name}.claim") for name in self.valves)
        last = request.duty_details.get(self.name, {})
        memory = _Memory.of(last, conditions.start.timestamp(), followed)
        if not free:
            return DutyResult(details={**last, "summary": "No inlet valve is free to be set."})
        rates = rates_of(site, request, conditions)
        shared = live_problem(site, conditions, rates, request.supplied_m3)
        problem = over_horizon(site, replace(shared, conditions=conditions))
        problem = self._as_it_stands(problem, request, free, memory)
        if self._still_serves(problem, memory):
            outcome = verify(problem, memory.schedule)
        else:
            outcome, memory = self._search(problem, request.seed), replace(memory, searched_s=0)
        details = _details(outcome, memory)
        soon = verify(_until(problem, self._life_s), outcome.schedule)
        if not soon.feasible:
            words = (
                f"No settings keep every limit, so the PLC has the valves: {breaches_of(soon)[0]}"
            )
            details |= {"summary": words, "schedule": {}, "planned_moves_s": []}
            return DutyResult(alarms=(Alarm("allocation", words, "critical"),), details=details)
        alarms = tuple(self._alarms(outcome, request, is_fresh=not memory.searched_s))
        return DutyResult(self._staged(outcome.schedule, request), alarms, details=details)

    def _as_it_stands(
        self, problem: AllocationProblem, request: PlanRequest, free: list[str], memory: _Memory
    ) -> AllocationProblem:
        """With the valves where they are, the moves that are left, and what the sensors say."""
        values, present = request.snapshot.values, measured_settings(request, free)
        for name in free:
            if values.get(f"{name}.claim") and name in memory.schedule:
                present[name] = memory.schedule[name].values[0]  # where it may still be going
        valves = {name: replace(problem.valves[name], present=present.get(name)) for name in free}
        sources = {
            name: replace(each, capacity_m3s=values.get(f"{name}.capacity", each.capacity_m3s))
            for name, each in problem.sources.items()
        }
        problem = replace(problem, valves=valves, sources=sources)
        if (most := problem.max_moves) is not None:
            edges = sorted({*most.times_s, *(DAY_S - age_s for age_s in memory.moves_s)})
            counted = [sum(age_s + s < DAY_S for age_s in memory.moves_s) for s in edges]
            left = ((s, max(0, most.at(s) - used)) for s, used in zip(edges, counted, strict=True))
            problem = replace(problem, max_moves=Steps.of(left))
        return _raised(problem, _twin_error_m(problem, request))

    def _still_serves(self, problem: AllocationProblem, memory: _Memory) -> bool:
        kept_s = KEPT_WITH_VOLUMES_S if problem.volumes else KEPT_S
        standing = {name: steps.values[0] for name, steps in memory.schedule.items()}
        present = {name: valve.present for name, valve in problem.valves.items()}
        if memory.searched_s >= kept_s or standing != present:
            return False
        for name, source in problem.sources.items():
            then, now = memory.prices.get(name, Steps.constant(math.nan)), source.price_per_m3
            seconds = (s for s in (*then.times_s, *now.times_s) if s < kept_s)
            if not all(math.isclose(then.at(s), now.at(s), rel_tol=PRICE_CHANGE) for s in seconds):
                return False
        wary = _raised(_until(problem, self._life_s), self._keys.pressure_margin_m / 2)
        return verify(wary, memory.schedule).feasible

    def _search(self, problem: AllocationProblem, seed: int) -> Outcome:
        """With the margin; or without it, if reaching for it breaks a real limit."""
        outcomes = []
        for margin_m in dict.fromkeys((self._keys.pressure_margin_m, 0.0)):
            found = allocate(_raised(problem, margin_m), "default", Budget(LONGEST_SEARCH_S), seed)
            outcomes.append(verify(problem, found.outcome.schedule))
            if outcomes[-1].feasible:
                break
        return min(outcomes, key=lambda outcome: len(outcome.breaches))

    def _alarms(self, outcome: Outcome, request: PlanRequest, is_fresh: bool) -> Iterator[Alarm]:
        if is_fresh and not outcome.feasible:
            yield Alarm("allocation", f"A limit cannot be kept later: {breaches_of(outcome)[0]}")
        limits = self._site.pressure
        for node, pressure_m in measured_pressures_m(
            request, outcome.problem.min_pressure_m
        ).items():
            own = limits.nodes.get(node)
            if pressure_m < (
                least_m := own.min_m if own and own.min_m is not None else limits.min_m
            ):
                words = f"{node} reads {pressure_m:.1f} m, below its minimum of {least_m:g} m"
                yield Alarm(f"pressure:{node}", words, "critical")

    def _staged(self, schedule: Schedule, request: PlanRequest) -> dict[str, Timeline]:
        """Valves take time to move, so those that open go first, and those that close wait."""
        standing = {name: steps.values[0] for name, steps in schedule.items()}
        for name, setting in measured_settings(request, schedule).items():
            asset = self._assets[name]
            standing[name] = min(max(setting, asset.min_setting), asset.max_setting)
        lines = {name: [(0.0, setting)] for name, setting in standing.items()}
        for second in sorted({s for steps in schedule.values() for s in steps.times_s}):
            wanted = {name: steps.at(second) for name, steps in schedule.items()}
            waits_s = {name: self._opening_s(name, standing[name], wanted[name]) for name in wanted}
            lead_s = max(waits_s.values())
            for name, line in lines.items():
                at_s = max(0.0, second - lead_s) + (0 if waits_s[name] else lead_s)
                line.append((max(at_s, line[-1][0]), wanted[name]))
            standing = wanted
        return {name: tuple(Steps.of(line)) for name, line in lines.items()}

    def _opening_s(self, valve: str, old: float, new: float) -> float:
        """How long the guard takes over a move that lets more water in; 0 for any other."""
        rises = self._site.network.links[valve].kind in OPENS_AS_SETTING_RISES
        wider = new - old if rises else old - new
        return max(0.0, 60 * wider / self._assets[valve].max_change_per_min)


def _raised(problem: AllocationProblem, by_m: float) -> AllocationProblem:
    floors_m = {node: floor_m + by_m for node, floor_m in problem.min_pressure_m.items()}
    return replace(problem, min_pressure_m=floors_m)


def _until(problem: AllocationProblem, second: int) -> AllocationProblem:
    """The pressures and flows of the first seconds alone."""
    conditions = replace(problem.conditions, duration_s=min(second, problem.conditions.duration_s))
    return replace(problem, conditions=conditions, volumes=(), max_moves=None)


def _twin_error_m(problem: AllocationProblem, request: PlanRequest) -> float:
    """The most by which a sensor reads less pressure than the twin has there now."""
    if not (measured_m := measured_pressures_m(request, problem.min_pressure_m)):
        return 0.0
    settings = measured_settings(request, problem.valves)
    schedule = {name: Steps.constant(setting) for name, setting in settings.items()}
    run = verify(replace(problem, period_s=None), schedule).run
    return max(0.0, *(float(run.pressure_m(node)[0]) - each for node, each in measured_m.items()))


def _details(outcome: Outcome, memory: _Memory) -> dict[str, Any]:
    problem, shares = outcome.problem, source_shares(outcome)
    mix = ", ".join(
        f"{name} {shares[name]} at {source.price_per_m3.at(0):.4g}"
        for name, source in problem.every_source.items()
    )
    critical = outcome.critical
    return {
        "summary": f"The cheapest mix now, with prices per m³: {mix}."
        + (f" Pressure is tightest at {critical.place}." if critical else ""),
        "map_notes": shares,
        "at": problem.conditions.start.timestamp(),
        "searched_s": -memory.searched_s,
        "schedule": {name: list(steps) for name, steps in outcome.schedule.items()},
        "prices": {name: list(source.price_per_m3) for name, source in problem.sources.items()},
        "past_moves_s": [-age_s for age_s in memory.moves_s],
        "planned_moves_s": outcome.moves_s,
    }
