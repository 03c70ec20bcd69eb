"""Whether a plan still keeps the limits, on what is known now. It needs no planner."""

from __future__ import annotations

import math
from dataclasses import replace
from datetime import datetime

from daemon.control.planning.problem import problem_of, steps_of
from daemon.control.records.cycle import LivePlan, PlanRequest
from daemon.control.records.orders import Override
from daemon.problems.breaches import breach_text
from daemon.site.derived.assets import limits_of
from daemon.site.derived.rates import unpriced
from daemon.site.model import Site
from twin.formulation.evaluate import Outcome, verify
from twin.formulation.margin import Margin
from twin.hydraulics.simulator import Simulator
from twin.steps import Steps


def first_breach(site: Site, plan: LivePlan, present: PlanRequest, ahead_s: int) -> str:
    """Say which limit a plan breaks within `ahead_s`, or return "" if it holds.

    `present` has what is known now, and the orders that would go with the plan.
    """
    now, limits = present.snapshot.at, limits_of(site)
    lines = {name: Steps.of(line) for name, line in plan.shifted(now).items()}
    for name, order in present.orders.overrides.items():
        if name in lines:
            lines[name] = _overruled(lines[name], order, now)
    lines = {n: s for n, s in lines.items() if n not in (*present.local, *present.unavailable)}
    unplanned = limits.assets.keys() - lines.keys() - set(present.unavailable)
    request = replace(present, local=tuple(unplanned))
    duties = {
        name: replace(duty, schedule={v: tuple(lines[v]) for v in duty.schedule if v in lines})
        for name, duty in plan.duties.items()
    }
    problem = problem_of(unpriced(site), request, duties)
    # The own rules' pressure at a consumer is a matter of the whole day, which is not run here.
    problem = problem.on_stated_service()
    problem = replace(problem, conditions=replace(problem.conditions, duration_s=ahead_s))
    schedule = {asset.id: steps_of(asset, lines[asset.id]) for asset in problem.assets}
    with Simulator(problem.network) as simulator:
        first = first_rechecked(verify(problem, schedule, simulator))
    return breach_text(first, problem.conditions) if first else ""


def first_rechecked(outcome: Outcome) -> Margin | None:
    """Return the earliest breach of a constraint that ends a plan in force."""
    broken = (breach for each, breach in outcome.checked if breach and each.is_rechecked)
    return min(broken, key=lambda margin: margin.at_s, default=None)


def _overruled(steps: Steps, order: Override, now: datetime) -> Steps:
    from_s, until_s = order.span_s(now)
    seconds = sorted(filter(math.isfinite, {*steps.times_s, from_s, until_s}))
    return Steps.of((s, order.value if from_s <= s < until_s else steps.at(s)) for s in seconds)
