"""Short searches that put a plan's saving in context. Neither changes the plan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from daemon.problems.schedule.answer import LikeForLike, LowerReserves, ScheduleAnswer, saving_of
from daemon.site.derived.floors import band_m, least_reserve_m, own_reserve_m
from daemon.site.model import Site
from twin.formulation.ends import ending_at
from twin.formulation.evaluate import Outcome
from twin.formulation.problem import Problem
from twin.savings.saving import saving_between
from twin.schedule.plan import Budget, Plan

Search = Callable[[Problem, Budget], Plan]

_SHARE = 4  # each gets one part in so many of the first search's budget
_SAME_M = 0.1  # reserves this close count as one


def with_like_for_like(
    answer: ScheduleAnswer, plan: Plan, own: Outcome, budget: Budget, search: Search
) -> ScheduleAnswer:
    """Add a plan that ends where the own rules end, if the saving rests on stored water."""
    saving = answer.saving
    if not (saving and saving.valid and saving.rests_on_storage):
        return answer
    alike = _from(plan, ending_at(own.problem, own.run.final_levels_m), budget, search)
    again = saving_of(alike, own)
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
        if is_the_plants and low_m > least_m + _SAME_M:
            levels_m[name] = least_m
    if not (levels_m and plan.outcome.feasible):
        return answer
    tanks = {
        name: replace(problem.tanks[name], min_level_m=low_m, end_level_m=problem.end_level_m(name))
        for name, low_m in levels_m.items()
    }
    freer = replace(problem.on_stated_service(), tanks={**problem.tanks, **tanks})
    found = _from(plan, freer, budget, search)
    more = saving_between(found.run, plan.outcome.run, problem.rates).total if found.feasible else 0
    return replace(answer, lower_reserves=LowerReserves(levels_m, max(more, 0.0)))


def _from(plan: Plan, problem: Problem, budget: Budget, search: Search) -> Outcome:
    seconds, evaluations = budget.seconds, budget.evaluations
    part = Budget(seconds and seconds / _SHARE, evaluations and max(1, evaluations // _SHARE))
    return search(replace(problem, seeds=(*problem.seeds, plan.outcome.schedule)), part).outcome
