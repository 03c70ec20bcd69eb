"""Make or evaluate one offline plan for a site.

Short extra searches put the plan's saving in context. None of them changes the plan.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import datetime

from daemon.problems.breaches import breach_text
from daemon.problems.design_events import beyond_the_tanks
from daemon.problems.schedule.age import CostOfAge, unbeaten
from daemon.problems.schedule.answer import (
    LikeForLike,
    LowerReserves,
    ReserveCost,
    ScheduleAnswer,
    SearchEffort,
    answer_of,
    saving_of,
    with_estimate,
    with_water_age,
)
from daemon.problems.schedule.diagnosis import explained
from daemon.problems.schedule.methods import solve
from daemon.problems.schedule.problem import offline_problem
from daemon.site.derived.floors import (
    PRESSURE_ALLOWANCE_M,
    band_m,
    design_reserves,
    least_reserve_m,
    own_reserve_m,
    plant_of,
)
from daemon.site.model import Site
from daemon.site.sections.water import Tank
from twin.errors import InputError, some
from twin.formulation.constraints.catalogue import lifted
from twin.formulation.constraints.demand_response import ResponseCap
from twin.formulation.constraints.quality import CONSUMERS, MeanAge, quality_limits
from twin.formulation.constraints.reserves import DesignReserve
from twin.formulation.ends import ending_at
from twin.formulation.evaluate import Outcome, evaluate, own_rules
from twin.formulation.margin import Margin
from twin.formulation.problem import Problem
from twin.hydraulics.contents import Substance
from twin.hydraulics.quality import quality_of
from twin.optimisers.budget import Budget
from twin.savings.saving import saving_between
from twin.schedule.diagnosis.proofs import prove
from twin.schedule.diagnosis.quality import least_mean_age_h
from twin.schedule.diagnosis.relaxations import diagnose
from twin.schedule.effort import Effort
from twin.schedule.plan import OnProgress, Plan
from twin.schedule.planner import Planner
from twin.schedule.shedding import sheddable_loads

_MOST_GUESSED = 0.5  # a plan made in the morning runs into prices that are not yet out

Search = Callable[[Problem, Budget], Plan]

_SHARE = 0.25  # of the first search's budget, for each
_FOR_AGE = 0.12  # likewise, for the water's age
_EVALUATING_AGE_S = 1.0
_AGES, _FOR_EACH_AGE = 5, 0.5  # at most; of the budget
_JUST_UNDER_M, _WELL_UNDER_M = 0.02, 0.3
_SAME_M = 0.1  # reserves this close count as one


def plan_offline(
    site: Site,
    *,
    start: datetime | None,
    seconds: float | None,
    evaluations: int | None,
    seed: int,
    workers: int | None,
    water_age: bool,
    shedding: bool = False,
    cost_of_age: bool = False,
    on_progress: OnProgress | None = None,
) -> ScheduleAnswer:
    """Search for a site's cheapest schedule, and diagnose the day if none is feasible."""
    if not (site.pumps or site.valves):
        raise InputError(f"{site.path}: has no pump or valve to schedule")
    own = own_rules(offline_problem(site, start))
    budget = Budget(seconds or (None if evaluations else site.search_seconds), evaluations)
    with Planner(workers) as planner:

        def search_again(problem: Problem, part: Budget) -> Plan:
            return solve(site, problem, planner, part, seed)

        plan = solve(site, own.problem, planner, budget, seed, on_progress)
        plan, missed = _with_reserves_in_reach(site, plan, budget, search_again)
        plan, refilled = _with_a_day_that_repeats(plan, own, budget, search_again)
        if missed or refilled:
            own = evaluate(plan.outcome.problem, own.schedule, own.run)
        elif own.problem.rates.has_events:  # a cap that gave way to supply binds neither side
            rates = plan.outcome.problem.rates
            own = evaluate(replace(own.problem, rates=rates), own.schedule, own.run)
        answer = _allowing(missed, _answer(site, plan.outcome, own), own)
        answer = with_estimate(answer, plan.outcome, budget.part(_SHARE))
        answer = with_like_for_like(answer, plan, own, budget, search_again)
        answer = with_lower_reserves(site, answer, plan, own, budget, search_again)
        answer = with_reserve_cost(site, answer, plan, budget, search_again)
        allowed_s = _FOR_AGE * Effort(own.problem, budget, 0.0).total_s
        answer = with_water_age(
            answer, plan.outcome, own, math.inf if water_age or cost_of_age else allowed_s
        )
        if cost_of_age:
            answer = with_cost_of_age(answer, plan, own, budget, search_again)
        if not plan.outcome.feasible:
            diagnosis = diagnose(plan, own, budget, search_again)
            answer = replace(answer, diagnosis=explained(diagnosis, own))
    answer = replace(
        answer,
        notes=[*_hurried(plan), *refilled, *answer.notes, *plan.notes],
        search=SearchEffort(plan.seconds, plan.evaluations, plan.epanet_runs, seed),
    )
    if shedding or own.problem.rates.has_events:
        answer = replace(answer, sheddable=sheddable_loads(plan.outcome, own.run))
    return answer


def _hurried(plan: Plan) -> Iterator[str]:
    if plan.was_hurried:
        yield (
            f"The search had too little time: it scored only {plan.evaluations:,} schedules. This "
            "plan says little of what the plant can do. Give it more with --seconds."
        )


def _with_reserves_in_reach(
    site: Site, plan: Plan, budget: Budget, search: Search
) -> tuple[Plan, list[Margin]]:
    """If a plan misses design reserves, find one that keeps what it can. Return its misses too.

    The reserves are lowered to what the first search reached, and then to what local control keeps.
    """
    problem, run = plan.outcome.problem, plan.outcome.run
    if not DesignReserve.among(plan.outcome.breaches):
        return plan, []
    own_m = {name: tank.own_m for name, tank in plant_of(site).tanks.items()}
    any_m = dict.fromkeys(own_m, math.inf)
    for under_m, most_m in ((_JUST_UNDER_M, any_m), (_WELL_UNDER_M, any_m), (_WELL_UNDER_M, own_m)):
        lowered = (c.lowered_to(run, under_m, most_m[c.place]) for c in DesignReserve.of(problem))
        easier = problem.without(DesignReserve).with_limits(*lowered)
        again = search(replace(easier, seeds=(*problem.seeds, plan.outcome.schedule)), budget)
        if again.outcome.feasible:
            return again, [*evaluate(problem, again.outcome.schedule, again.outcome.run).breaches]
    return plan, []


def _with_a_day_that_repeats(
    plan: Plan, own: Outcome, budget: Budget, search: Search
) -> tuple[Plan, list[str]]:
    """If a plan keeps its quality only on drained tanks, find one that refills them, and say so."""
    problem, run = plan.outcome.problem, plan.outcome.run
    if not (plan.outcome.feasible and (emptied := _emptied_if_repeated(plan.outcome, own))):
        return plan, []
    tanks = {
        name: replace(each, end_level_m=max(problem.end_level_m(name), run.level_m(name)[0]))
        for name, each in problem.tanks.items()
        if name in emptied
    }
    again = search(replace(problem, tanks={**problem.tanks, **tanks}), budget)
    note = (
        f"Quality is judged on a day that repeats, so {some(emptied)} must end at its starting "
        "level here."
    )
    return (again, [note]) if again.outcome.feasible else (plan, [])


def _emptied_if_repeated(outcome: Outcome, own: Outcome) -> list[str]:
    """List the tanks that a plan, and not the own rules, empties while its quality is judged."""
    substances = dict.fromkeys(each.substance for each in quality_limits(outcome.problem))
    ours, theirs = (
        {tank for substance in substances for tank in quality_of(each.run, substance).emptied}
        for each in (outcome, own)
    )
    return sorted(ours - theirs)


def _allowing(missed: list[Margin], answer: ScheduleAnswer, own: Outcome) -> ScheduleAnswer:
    if not missed:
        return answer
    misses = "; ".join(
        breach_text(margin, own.problem.conditions, own.problem.network.units) for margin in missed
    )
    note = f"No plan was found that keeps the design reserves, so they were lowered: {misses}."
    allowances = [*answer.allowances, "a design reserve is not kept"]
    return replace(answer, allowances=allowances, notes=[note, *answer.notes])


def evaluated(site: Site, outcome: Outcome, own: Outcome) -> ScheduleAnswer:
    """Summarise a schedule that was given, and explain it if it breaks a limit."""
    diagnosis = None if outcome.feasible else explained(prove(own, outcome), own)
    answer = with_estimate(_answer(site, outcome, own), outcome, Budget(evaluations=30_000))
    return with_water_age(replace(answer, diagnosis=diagnosis), outcome, own, _EVALUATING_AGE_S)


def _assumed_limits(site: Site) -> Iterator[str]:
    level, pressure = site.units.level, site.units.pressure
    unstated = (n for n in site.network.tanks if site.tanks.get(n, Tank()).min_level_m is None)
    if tanks := [name for name in unstated if name not in design_reserves(site).levels_m]:
        yield (
            f"The site states no min_level_{level.suffix} for {some(tanks)}, so the plan must keep "
            "the lowest level that the network's own rules keep."
        )
    if "min_m" not in site.pressure.model_fields_set:
        yield (
            f"The site states no pressure.min_{pressure.suffix}, so consumers must stay within "
            f"{pressure.brief(PRESSURE_ALLOWANCE_M, 2)} of the lowest pressure that the own rules "
            "give them."
        )


def _lowered_ends(site: Site, problem: Problem) -> Iterator[str]:
    if not problem.rates.has_events:
        return
    usual = offline_problem(
        site.model_copy(update={"demand_response": []}), problem.conditions.start
    )
    if tanks := [
        name for name in usual.tanks if problem.end_level_m(name) < usual.end_level_m(name)
    ]:
        yield f"A demand response cap leaves no time to refill {some(tanks)}, which may end lower."


def _answer(site: Site, outcome: Outcome, own: Outcome) -> ScheduleAnswer:
    answer = replace(answer_of(outcome, own), assumptions=site.assumptions)
    answer = replace(
        answer, notes=[*beyond_the_tanks(site), *_lowered_ends(site, own.problem), *answer.notes]
    )
    if emptied := _emptied_if_repeated(outcome, own):
        note = (
            "The limits on quality were judged on a day that repeats, and this one would then "
            f"empty {some(emptied)}. That makes the water seem fresher than it is."
        )
        allowances = [*answer.allowances, "the water's quality could not be checked"]
        answer = replace(answer, allowances=allowances, notes=[note, *answer.notes])
    if not site.assumptions and any(keys.is_the_example for keys in site.tariffs.values()):
        example = "The prices are still the example that `init` wrote. Put in your own."
        answer = replace(answer, notes=[example, *answer.notes])
    if not (outcome.feasible or site.assumptions):
        answer = replace(answer, notes=[*answer.notes, *_assumed_limits(site)])
    unknown = outcome.problem.rates.why_unknown(_MOST_GUESSED)
    return replace(answer, saving=answer.saving and answer.saving.void(unknown))


def with_like_for_like(
    answer: ScheduleAnswer, plan: Plan, own: Outcome, budget: Budget, search: Search
) -> ScheduleAnswer:
    """Add a plan that ends where the own rules end, if the saving rests on stored water."""
    saving = answer.saving
    if not (saving and saving.valid and saving.rests_on_storage):
        return answer
    alike = _searched_from(plan, ending_at(own.problem, own.run.final_levels_m), budget, search)
    again = saving_of(alike, own)
    if len([*ResponseCap.of(alike.problem)]) < len([*ResponseCap.of(own.problem)]):
        return answer  # it got there by breaking a cap
    if not again.valid or abs(again.stored_value) >= abs(saving.stored_value):
        return answer
    return replace(answer, like_for_like=LikeForLike(alike.cost, alike.run.final_levels_m, again))


def with_lower_reserves(
    site: Site, answer: ScheduleAnswer, plan: Plan, own: Outcome, budget: Budget, search: Search
) -> ScheduleAnswer:
    """Add what lower reserves would save, where a tank keeps all that its own rules keep."""
    problem, levels_m = own.problem, {}
    for name, shape in site.network.tanks.items():
        low_m, least_m = band_m(site, name)[0], round(least_reserve_m(shape), 2)
        is_the_plants = site.assumptions or abs(low_m - own_reserve_m(site, name)) < _SAME_M
        if name in problem.tanks and is_the_plants and low_m > least_m + _SAME_M:
            levels_m[name] = least_m
    if not (levels_m and plan.outcome.feasible):
        return answer
    more = _saved_in(_with_floors(problem.on_stated_service(), levels_m), plan, budget, search)
    return replace(answer, lower_reserves=LowerReserves(levels_m, more))


def with_reserve_cost(
    site: Site, answer: ScheduleAnswer, plan: Plan, budget: Budget, search: Search
) -> ScheduleAnswer:
    """Add what the reserves of the design events cost, beyond the floors that hold in any case."""
    if not (site.design_events and plan.outcome.feasible):
        return answer
    floors_m = {name: tank.floor_m for name, tank in plant_of(site).tanks.items()}
    problem = plan.outcome.problem
    kept_m = {name: tank.min_level_m for name, tank in problem.tanks.items()}
    kept_m |= {each.place: max(each.least_m.values) for each in DesignReserve.of(problem)}
    highest_m = {name: level_m for name, level_m in kept_m.items() if level_m > floors_m[name]}
    freer = _with_floors(problem.without(DesignReserve), floors_m)
    cost = _saved_in(freer, plan, budget, search) if highest_m else 0.0
    return replace(answer, design_reserves=ReserveCost(highest_m, cost))


def with_cost_of_age(
    answer: ScheduleAnswer, plan: Plan, own: Outcome, budget: Budget, search: Search
) -> ScheduleAnswer:
    """Add plans with ever fresher water, from the cheapest to the last that keeps every limit."""
    if answer.water_age is None:
        return answer
    problem, taps = plan.outcome.problem, tuple(plan.outcome.run.network.consumers)
    general = [each for each in MeanAge.of(problem) if each.place == CONSUMERS]
    free = lifted(problem, [each.limit for each in general])

    def searched(terms: Problem, first: Outcome) -> Outcome:
        seeded = replace(terms, seeds=(*terms.seeds, first.schedule))
        return search(seeded, budget.part(_FOR_EACH_AGE)).outcome

    found, choices, step_h = searched(free, plan.outcome) if general else plan.outcome, [], 0.0
    while found.feasible:
        mean_h, saving = quality_of(found.run, Substance.AGE).mean(taps), saving_of(found, own)
        choices.append(
            CostOfAge(round(mean_h, 2), found.cost, saving.total if saving.valid else None)
        )
        step_h = step_h or max(mean_h - least_mean_age_h(found), mean_h / 10) / (2 * _AGES)
        if len(choices) > _AGES:
            break
        found = searched(free.with_limits(MeanAge(CONSUMERS, taps, mean_h - step_h)), found)
    return replace(answer, water_age=replace(answer.water_age, choices=unbeaten(choices)))


def _with_floors(problem: Problem, floors_m: Mapping[str, float]) -> Problem:
    tanks = {
        name: replace(problem.tanks[name], min_level_m=low_m, end_level_m=problem.end_level_m(name))
        for name, low_m in floors_m.items()
        if name in problem.tanks and low_m < problem.tanks[name].min_level_m
    }
    return replace(problem, tanks={**problem.tanks, **tanks})


def _saved_in(freer: Problem, plan: Plan, budget: Budget, search: Search) -> float:
    """Return what a short search saves against the plan, in a problem with fewer limits."""
    found = _searched_from(plan, freer, budget, search)
    saving = saving_between(found.run, plan.outcome.run, freer.rates)
    return max(saving.total, 0.0) if found.feasible else 0.0


def _searched_from(plan: Plan, problem: Problem, budget: Budget, search: Search) -> Outcome:
    part = budget.part(_SHARE)
    return search(replace(problem, seeds=(*problem.seeds, plan.outcome.schedule)), part).outcome
