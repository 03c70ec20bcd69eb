"""One offline plan for a site, made or given."""

from __future__ import annotations

from dataclasses import replace
from datetime import datetime

from daemon.problems.schedule.answer import Answer, SearchEffort, answer_of, with_water_age
from daemon.problems.schedule.causes import explained
from daemon.problems.schedule.methods import solve
from daemon.problems.schedule.problem import offline_problem
from daemon.problems.schedule.second_searches import with_like_for_like, with_lower_reserves
from daemon.site.model import Site
from twin.billing.periods import Period, covered_s, outside
from twin.errors import InputError
from twin.schedule.causes.proofs import prove
from twin.schedule.causes.trials import diagnose
from twin.schedule.plan import Budget, OnProgress, Plan
from twin.schedule.planner import Planner
from twin.schedule.problem import Problem
from twin.schedule.verify import Outcome, own_rules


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
) -> Answer:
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


def evaluated(site: Site, outcome: Outcome, own: Outcome) -> Answer:
    diagnosis = None if outcome.feasible else explained(prove(own, outcome), own)
    return replace(_answer(site, outcome, own), diagnosis=diagnosis)


def _answer(site: Site, outcome: Outcome, own: Outcome) -> Answer:
    """With no saving, if most of the horizon is billed on prices that only stand in."""
    answer = replace(answer_of(outcome, own), assumptions=site.assumptions)
    from_s, horizon_s = round(answer.start.timestamp()), outcome.problem.horizon_s
    for tariff, series in site.gathered_prices.items():
        unknown_s = covered_s(outside([Period(from_s, from_s + horizon_s, 0)], series.periods))
        if answer.saving and unknown_s > horizon_s / 2:
            why = f"most of these hours' prices for {tariff} are not known"
            return replace(answer, saving=answer.saving.void(why))
    return answer
