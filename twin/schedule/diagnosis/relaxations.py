"""Short searches, each with one kind of limit lifted, to show which stands in the way."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from twin.formulation.evaluate import Outcome, evaluate, with_baseline
from twin.formulation.problem import Problem
from twin.schedule.diagnosis.cause import Diagnosis, FeasibleRelaxation, Limit, LimitKind
from twin.schedule.diagnosis.lifting import is_broken_by, lifted, limits_of
from twin.schedule.diagnosis.proofs import prove
from twin.schedule.effort import Effort
from twin.schedule.plan import Budget, Plan

SHARE = 1 / 3  # of the plan's budget, for all trials together
FEWEST_PARTS, MOST_TRIALS = 3, 6
FEWEST_RUNS, LEAST_S = 8, 0.3  # that a trial must have time for, and the time that it may take
LONG_STEP_S = 900
# A search has stalled if it scored this many days for each pair of assets, and the first part of
# them gave all but a little of its gain.
STALLED_EVALUATIONS, STALLED_PART = 50_000, 0.5

# Every site has these, so they are suspected last.
_SWITCHING: tuple[LimitKind, ...] = ("starts", "starts in an hour", "minimum run", "minimum rest")
_USUAL: tuple[LimitKind, ...] = (*_SWITCHING, "changes of setting", "minimum pressure", "end level")

Searcher = Callable[[Problem, Budget], Plan]


def diagnose(plan: Plan, own: Outcome, budget: Budget, search: Searcher) -> Diagnosis:
    """For a plan that is not feasible, found within `budget`."""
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
    groups: dict[LimitKind, list[Limit]] = {}
    for limit in limits_of(problem):
        groups.setdefault("starts" if limit.kind in _SWITCHING else limit.kind, []).append(limit)

    def rank(kind: LimitKind) -> tuple[int, bool]:
        is_broken = any(is_broken_by(each, m) for each in groups[kind] for m in best.breaches)
        return _USUAL.index(kind) if kind in _USUAL else -1, not is_broken

    return [groups[kind] for kind in sorted(groups, key=rank)]


def _cures(
    problem: Problem, best: Outcome, suspects: list[list[Limit]], budget: Budget, search: Searcher
) -> Iterator[FeasibleRelaxation]:
    share, started = SHARE / max(FEWEST_PARTS, len(suspects)), time.monotonic()
    seconds, count = budget.seconds, budget.evaluations
    part = Budget(seconds and seconds * share, count and max(1, int(count * share)))
    affordable = _affordable(problem, max(LEAST_S, share * Effort(problem, budget, 0).total_s))
    if not (suspects and affordable):
        return
    problem = replace(with_baseline(affordable), seeds=(best.schedule,))
    for limits in suspects:
        if seconds and time.monotonic() - started > SHARE * seconds:
            return
        outcome = search(lifted(problem, limits), part).outcome
        if outcome.feasible:
            breaches = evaluate(problem, outcome.schedule, outcome.run).breaches
            needed = [each for each in limits if any(is_broken_by(each, m) for m in breaches)]
            if not needed:
                return  # it keeps them all, so the first search was only too short
            step_s = problem.conditions.hydraulic_step_s(problem.network)
            yield FeasibleRelaxation(tuple(needed), outcome.cost, step_s)


def _affordable(problem: Problem, seconds: float) -> Problem | None:
    """At a longer step if its own takes too long, by modelled time so that the choice repeats."""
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
