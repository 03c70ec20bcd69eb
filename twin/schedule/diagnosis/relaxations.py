"""Short searches, each with one kind of limit lifted, to show which stands in the way."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from twin.formulation.constraint import Constraint, Limit
from twin.formulation.constraints.catalogue import class_named, lifted, limits_of
from twin.formulation.constraints.pressures import MinimumPressure
from twin.formulation.constraints.switching import Cycling, SettingChanges
from twin.formulation.constraints.tanks import EndLevel
from twin.formulation.evaluate import Outcome, evaluate, with_baseline
from twin.formulation.problem import Problem
from twin.optimisers.budget import Budget
from twin.schedule.diagnosis.cause import Diagnosis, FeasibleRelaxation
from twin.schedule.diagnosis.proofs import prove
from twin.schedule.effort import Effort
from twin.schedule.plan import Plan

SHARE = 1 / 3  # of the plan's budget, for all trials together
FEWEST_PARTS, MOST_TRIALS = 3, 6
FEWEST_RUNS, LEAST_S = 8, 0.3  # that a trial must have time for, and the time that it may take
LONG_STEP_S = 900
# A search has stalled if it scored this many days for each pair of assets, and the first part of
# them gave all but a little of its gain.
STALLED_EVALUATIONS, STALLED_PART = 50_000, 0.5

# Every site has these, so they are suspected last.
_USUAL = Cycling, SettingChanges, MinimumPressure, EndLevel

Searcher = Callable[[Problem, Budget], Plan]


def diagnose(plan: Plan, own: Outcome, budget: Budget, search: Searcher) -> Diagnosis:
    """Explain an infeasible plan by proofs, and by short searches with limits lifted.

    Those searches together get a third of `budget`.
    """
    proved = prove(own, plan.outcome)
    if proved.causes:
        # To cure the day, lift something from every cause.
        given = [cause.given for cause in proved.causes]
        suspects = [list(dict.fromkeys(each)) for each in zip(*given, strict=False)]
    else:
        suspects = _suspects(own.problem, plan.outcome)
    cures = _cures(own.problem, plan.outcome, suspects[:MOST_TRIALS], budget, search)
    found = tuple(cures) if proved.causes else tuple(filter(None, [next(cures, None)]))
    return replace(proved, cures=found, has_stalled=_has_stalled(plan))


def _suspects(problem: Problem, best: Outcome) -> list[list[Limit]]:
    """Group the limits by kind: first the unusual kinds, and among those the broken ones."""
    groups: dict[type[Constraint], list[Limit]] = {}
    for limit in limits_of(problem):
        kind = class_named(limit.kind)
        groups.setdefault(Cycling if issubclass(kind, Cycling) else kind, []).append(limit)
    broken = _broken_limits(best)

    def rank(kind: type[Constraint]) -> tuple[int, bool]:
        return _USUAL.index(kind) if kind in _USUAL else -1, broken.isdisjoint(groups[kind])

    return [groups[kind] for kind in sorted(groups, key=rank)]


def _broken_limits(outcome: Outcome) -> set[Limit | None]:
    return {constraint.limit for constraint, breach in outcome.checked if breach}


def _cures(
    problem: Problem, best: Outcome, suspects: list[list[Limit]], budget: Budget, search: Searcher
) -> Iterator[FeasibleRelaxation]:
    share, started = SHARE / max(FEWEST_PARTS, len(suspects)), time.monotonic()
    seconds, part = budget.seconds, budget.part(share)
    affordable = _affordable(problem, max(LEAST_S, share * Effort(problem, budget, 0).total_s))
    if not (suspects and affordable):
        return
    problem = replace(with_baseline(affordable), seeds=(best.schedule,))
    for limits in suspects:
        if seconds and time.monotonic() - started > SHARE * seconds:
            return
        outcome = search(lifted(problem, limits), part).outcome
        if outcome.feasible:
            broken = _broken_limits(evaluate(problem, outcome.schedule, outcome.run))
            needed = [each for each in limits if each in broken]
            if not needed:
                return  # it keeps them all, so the first search was only too short
            step_s = problem.conditions.hydraulic_step_s(problem.network)
            yield FeasibleRelaxation(tuple(needed), outcome.cost, step_s)


def _affordable(problem: Problem, seconds: float) -> Problem | None:
    """Return the problem at a step at which trials fit the time, or None if none does."""
    conditions = replace(problem.conditions, step_s=LONG_STEP_S)
    for each in (problem, replace(problem, conditions=conditions, baseline=None)):
        if FEWEST_RUNS * Effort(each, Budget(seconds), 0.0).true_run_s < seconds:
            return each
    return None


def _has_stalled(plan: Plan) -> bool:
    is_long = plan.evaluations >= STALLED_EVALUATIONS * len(plan.outcome.problem.assets) ** 2
    early = [step for step in plan.history if step.evaluations <= STALLED_PART * plan.evaluations]
    cost = plan.outcome.cost
    return is_long and bool(early) and abs(early[-1].cost - cost) <= 0.02 * abs(cost)
