"""One offline plan for a site, made or given."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from daemon.problems.schedule.answer import ScheduleAnswer, SearchEffort, answer_of, with_water_age
from daemon.problems.schedule.diagnosis import explained
from daemon.problems.schedule.methods import solve
from daemon.problems.schedule.problem import offline_problem
from daemon.problems.schedule.second_searches import with_like_for_like, with_lower_reserves
from daemon.site.derived.floors import PRESSURE_ALLOWANCE_M
from daemon.site.model import Site
from daemon.site.sections.water import Tank
from twin.errors import InputError, some
from twin.formulation.evaluate import Outcome, own_rules
from twin.formulation.problem import Problem
from twin.schedule.diagnosis.proofs import prove
from twin.schedule.diagnosis.relaxations import diagnose
from twin.schedule.plan import Budget, OnProgress, Plan
from twin.schedule.planner import Planner

_MOST_GUESSED = 0.5  # a plan made in the morning runs into prices that are not yet out


def plan_offline(
    site: Site,
    *,
    start: datetime | None,
    seconds: float | None,
    evaluations: int | None,
    seed: int,
    workers: int | None,
    water_age: bool,
    on_progress: OnProgress | None = None,
) -> ScheduleAnswer:
    if not (site.pumps or site.valves):
        raise InputError(f"{site.path}: has no pump or valve to schedule")
    own = own_rules(offline_problem(site, start))
    budget = Budget(seconds or (None if evaluations else site.planner.seconds), evaluations)
    with Planner(workers) as planner:

        def search_again(problem: Problem, part: Budget) -> Plan:
            return solve(site, problem, planner, part, seed)

        plan = solve(site, own.problem, planner, budget, seed, on_progress)
        answer = _answer(site, plan.outcome, own)
        answer = with_like_for_like(answer, plan, own, budget, search_again)
        answer = with_lower_reserves(site, answer, plan, own, budget, search_again)
        if not plan.outcome.feasible:
            diagnosis = diagnose(plan, own, budget, search_again)
            answer = replace(answer, diagnosis=explained(diagnosis, own))
    answer = replace(
        answer,
        notes=[*answer.notes, *plan.notes],
        search=SearchEffort(plan.seconds, plan.evaluations, plan.epanet_runs, seed),
    )
    return with_water_age(answer, plan.outcome) if water_age else answer


def evaluated(site: Site, outcome: Outcome, own: Outcome) -> ScheduleAnswer:
    diagnosis = None if outcome.feasible else explained(prove(own, outcome), own)
    return replace(_answer(site, outcome, own), diagnosis=diagnosis)


def _assumed_limits(site: Site) -> Iterator[str]:
    if tanks := [n for n in site.network.tanks if site.tanks.get(n, Tank()).min_level_m is None]:
        yield (
            f"The site states no min_level_m for {some(tanks)}, so the plan must keep the lowest "
            "level that the network's own rules keep."
        )
    if "min_m" not in site.pressure.model_fields_set:
        yield (
            f"The site states no pressure.min_m, so consumers must stay within "
            f"{PRESSURE_ALLOWANCE_M:g} m of the lowest pressure that the own rules give them."
        )


def _answer(site: Site, outcome: Outcome, own: Outcome) -> ScheduleAnswer:
    answer = replace(answer_of(outcome, own), assumptions=site.assumptions)
    if not site.assumptions and any(keys.is_the_example for keys in site.tariffs.values()):
        example = "The prices are still the example that `init` wrote. Put in your own."
        answer = replace(answer, notes=[example, *answer.notes])
    if not (outcome.feasible or site.assumptions):
        answer = replace(answer, notes=[*answer.notes, *_assumed_limits(site)])
    unknown = outcome.problem.rates.why_unknown(_MOST_GUESSED)
    return replace(answer, saving=answer.saving and answer.saving.void(unknown))
