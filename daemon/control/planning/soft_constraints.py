"""The limits that a live plan may miss with a warning, as local control would do no better."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from daemon.control.records.cycle import Alarm, ValvePlan
from daemon.control.records.details import RationingDetails, details_of
from daemon.problems.breaches import breach_text
from twin.formulation.constraints.levels import REACH_LIMITS
from twin.formulation.evaluate import Outcome
from twin.formulation.margin import Margin
from twin.formulation.problem import Problem

# A plan is long replaced when its end comes, and local control knows of no target.
_LEVELS = {
    "end level": ("short", "cannot be refilled"),
    "target level": ("target", "will miss its target"),
}
_SHORT_M = 0.1
_UNDELIVERED = "undelivered water"
_RATIONED_SLACK = 0.05  # of what the own rules leave undelivered


def hard_breaches(outcome: Outcome, duties: Mapping[str, ValvePlan]) -> list[Margin]:
    """Those for which a plan is not followed."""
    is_short = details_of(RationingDetails, (duty.details for duty in duties.values())).short

    def is_conceded(margin: Margin) -> bool:
        # In a shortage every change of level moves the shortfall a little, either way.
        is_slight = margin.limit == _UNDELIVERED and -margin.room <= _RATIONED_SLACK * margin.bound
        return margin.limit in _LEVELS or (is_short and is_slight) or _is_imposed(outcome, margin)

    return [margin for margin in outcome.breaches if not is_conceded(margin)]


def _is_imposed(outcome: Outcome, margin: Margin) -> bool:
    """An order or an outage may ask for a switch that an asset's levels make only later."""
    asked = (asset.id for asset in outcome.problem.assets if asset.windows)
    return margin.limit in REACH_LIMITS and margin.place in asked


def _is_under_usual_pressure(outcome: Outcome, margin: Margin) -> bool:
    problem = outcome.problem
    is_assumed = margin.place in problem.own_pressure_m.keys() & problem.network.consumers
    return margin.limit == "minimum pressure" and is_assumed


def eased(problem: Problem, failed: Outcome) -> Problem:
    """Without what was out of reach.

    That may be a target, a source's past changes, an imposed switch, or the own rules' pressure.
    """
    if any(_is_under_usual_pressure(failed, margin) for margin in failed.breaches):
        problem = problem.on_stated_service()
    missed = {(m.place, m.at_s) for m in failed.breaches if m.limit == "target level"}
    tanks = {
        name: replace(t, targets_m=tuple(e for e in t.targets_m if (name, e[0]) not in missed))
        for name, t in problem.tanks.items()
    }
    outputs = tuple(replace(limit, past_m3s=limit.past_m3s[-1:]) for limit in problem.outputs)
    late = {margin.place for margin in failed.breaches if _is_imposed(failed, margin)}
    assets = tuple(replace(a, reach=None) if a.id in late else a for a in problem.assets)
    return replace(problem, tanks=tanks, outputs=outputs, assets=assets)


def warnings_of(outcome: Outcome, is_followed: bool) -> Iterator[Alarm]:
    sources = {limit.source for limit in outcome.problem.outputs}
    for margin in reversed(outcome.breaches):  # of a tank's targets, the first is the one shown
        place, words = margin.place, breach_text(margin, outcome.problem.conditions)
        if margin.limit in _LEVELS and margin.room < -_SHORT_M:
            key, trouble = _LEVELS[margin.limit]
            yield Alarm(f"{key}:{place}", f"{place} {trouble}: {words}")
        elif is_followed and margin.limit == _UNDELIVERED:
            yield Alarm("undelivered", f"The plan adds a little to the shortage: {words}")
        elif is_followed and margin.limit in REACH_LIMITS:
            yield Alarm(f"late:{place}", f"{place} cannot be switched when it should be: {words}")
        elif is_followed and _is_under_usual_pressure(outcome, margin):
            yield Alarm(f"usual:{place}", f"{place} gets less than its usual pressure: {words}")
        elif is_followed and place in sources:
            yield Alarm(f"output:{place}", f"{place} cannot be kept steady: {words}")
