"""Allocation as a duty: keep the cheapest mix of sources, and move the valves seldom."""

from __future__ import annotations

from dataclasses import replace

from daemon.control.conditions import rates_of
from daemon.control.records.cycle import Alarm, PlanRequest, ValvePlan
from daemon.control.records.details import AllocationDetails, details_of
from daemon.control.valves.last_allocation import LastAllocation
from daemon.control.valves.present import free_valves, measured_pressures_m, measured_settings
from daemon.control.valves.staging import staged
from daemon.problems.allocation.notes import breaches_of, source_shares
from daemon.problems.allocation.problem import over_horizon
from daemon.problems.schedule.problem import live_problem
from daemon.site.derived.assets import duty_assets
from daemon.site.model import Site
from daemon.site.sections.allocation import Allocation
from twin.allocation.outcome import AllocationOutcome, verify
from twin.allocation.problem import AllocationProblem
from twin.allocation.solve import allocate
from twin.optimisers.budget import Budget
from twin.steps import HOUR_S, Steps

KEPT_S = 3 * HOUR_S  # how long a plan stands while its prices and limits hold
KEPT_WITH_VOLUMES_S = HOUR_S
LONGEST_SEARCH_S = 30.0


class AllocationController:
    name = "allocation"

    def __init__(self, site: Site, keys: Allocation) -> None:
        self.valves = tuple(keys.valves)
        self._site, self._keys, self._assets = site, keys, duty_assets(site)
        self._life_s = round(site.live.plan_life_min * 60)

    def plan(self, request: PlanRequest) -> ValvePlan:
        site, details = self._site, details_of(AllocationDetails, request.duty_details.values())
        free, conditions = free_valves(site, request, self.valves)
        if not free:
            summary = "No inlet valve is free to be set."
            return ValvePlan(details=replace(details, summary=summary, map_notes={}))
        followed = any(request.snapshot.values.get(f"{name}.claim") for name in free)
        last = LastAllocation.of(details, conditions.start.timestamp(), followed)
        shared = live_problem(
            site, conditions, rates_of(site, request, conditions), request.supplied_m3
        )
        problem = over_horizon(site, replace(shared, conditions=conditions))
        alarms: list[Alarm] = []
        problem = _as_it_stands(problem, request, free, last)
        outcome, last = self._kept_or_new(problem, last, request.seed)
        soon = verify(_until(problem, self._life_s), outcome.schedule)
        if not soon.feasible:
            words = (
                f"No settings keep every limit, so the PLC has the valves: {breaches_of(soon)[0]}"
            )
            alarms.append(Alarm("allocation", words, "critical"))
            return ValvePlan(
                {}, tuple(alarms), details=replace(last.details(outcome, False), summary=words)
            )
        alarms += [Alarm("allocation", last.warning)] * bool(last.warning)
        schedule = staged(
            site.network, self._assets, outcome.schedule, measured_settings(request, free)
        )
        return ValvePlan(
            schedule, tuple(alarms), details=_shown(last.details(outcome, True), outcome)
        )

    def _kept_or_new(
        self, problem: AllocationProblem, last: LastAllocation, seed: int
    ) -> tuple[AllocationOutcome, LastAllocation]:
        is_urgent = not self._still_serves(problem, last)
        if not is_urgent and last.age_s < (KEPT_WITH_VOLUMES_S if problem.volumes else KEPT_S):
            return verify(problem, last.schedule), last
        if problem.max_moves is not None:
            problem = replace(problem, max_moves=last.moves_left(problem.max_moves, is_urgent))
        outcome = self._search(problem, seed)
        warning = "" if outcome.feasible else f"A limit will not be kept: {breaches_of(outcome)[0]}"
        return outcome, replace(last, age_s=0, warning=warning)

    def _still_serves(self, problem: AllocationProblem, last: LastAllocation) -> bool:
        standing = {name: steps.values[0] for name, steps in last.schedule.items()}
        present = {name: valve.present for name, valve in problem.valves.items()}
        if standing != present or not last.has_the_prices_of(problem, KEPT_S):
            return False
        wary = _raised(_until(problem, self._life_s), self._keys.pressure_margin_m / 2)
        return verify(wary, last.schedule).feasible

    def _search(self, problem: AllocationProblem, seed: int) -> AllocationOutcome:
        """If not all can be had, the margin goes first. A daily volume goes before pressure."""
        wary = _raised(problem, self._keys.pressure_margin_m)
        attempts = [wary, *[problem] * bool(self._keys.pressure_margin_m)]
        attempts += [replace(wary, volumes=())] * bool(problem.volumes)
        outcomes = []
        for attempt in attempts:
            found = allocate(attempt, "default", Budget(LONGEST_SEARCH_S), seed)
            outcomes.append(verify(problem, found.outcome.schedule))
            if outcomes[-1].feasible:
                return outcomes[-1]
        return min(outcomes, key=lambda each: sum(m.unit != "m3" for m in each.breaches))


def _as_it_stands(
    problem: AllocationProblem, request: PlanRequest, free: list[str], last: LastAllocation
) -> AllocationProblem:
    """With the valves where they are, and with what the sensors say."""
    values, present = request.snapshot.values, measured_settings(request, free)
    for name in free:
        if values.get(f"{name}.claim") and name in last.schedule:
            present[name] = last.schedule[name].values[0]  # where it may still be going
    valves = {name: replace(problem.valves[name], present=present.get(name)) for name in free}
    sources = {
        name: replace(each, capacity_m3s=values.get(f"{name}.capacity", each.capacity_m3s))
        for name, each in problem.sources.items()
    }
    problem = replace(problem, valves=valves, sources=sources)
    return _raised(problem, _twin_error_m(problem, request))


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
    if not (now := verify(replace(problem, period_s=None), schedule)).balanced:
        return 0.0
    run = now.run
    return max(0.0, *(float(run.pressure_m(node)[0]) - each for node, each in measured_m.items()))


def _shown(details: AllocationDetails, outcome: AllocationOutcome) -> AllocationDetails:
    """For the console."""
    shares, critical = source_shares(outcome), outcome.critical
    sources = outcome.problem.every_source.items()
    mix = ", ".join(f"{n} {shares[n]} at {each.price_per_m3.at(0):.4g}" for n, each in sources)
    tightest = f" Pressure is tightest at {critical.place}." if critical else ""
    summary = f"The cheapest mix now, with prices per m³: {mix}.{tightest}"
    return replace(details, summary=summary, map_notes=shares)
