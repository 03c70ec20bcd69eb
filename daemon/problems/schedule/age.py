"""How old the water gets under a plan and under the own rules, as a report holds it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from twin.formulation.evaluate import Outcome
from twin.formulation.rows import AT_MOST
from twin.hydraulics.contents import Quality, Substance
from twin.hydraulics.quality import known_quality, quality_of, simulating_s

_LONGER_STEPS_S = 900, 1800


@dataclass(frozen=True)
class Ages:
    """The settled age of the water, if one day were repeated."""

    mean_h: float  # of all that consumers draw
    oldest_h: Mapping[str, float]  # by junction and by tank


@dataclass(frozen=True)
class CostOfAge:
    """What the cheapest plan that a short search finds costs, for one mean age."""

    mean_h: float
    cost: float
    saving: float | None


@dataclass(frozen=True)
class WaterAge:
    """The ages under a plan and under the own rules, and other plans to choose from."""

    plan: Ages
    own_rules: Ages
    step_s: int
    choices: Sequence[CostOfAge] = ()


@dataclass(frozen=True)
class Emptied:
    """The tanks that a plan's day would empty if it were repeated, so that no age settles."""

    tanks: Sequence[str]


def water_age(outcome: Outcome, own: Outcome, seconds: float) -> WaterAge | Emptied | None:
    """Settle the age on both sides, at the shortest step at which that takes about `seconds`.

    Return None if every step is too slow, or if EPANET cannot repeat the day.
    """
    network, usual = outcome.run.network, outcome.run.conditions
    runs, step_s = [outcome.run, own.run], usual.quality_step_s
    if not (network.consumers and all(run.complete for run in runs)):
        return None
    if not any(known_quality(run, Substance.AGE) for run in runs):
        choices = (replace(usual, quality_step_s=s) for s in (step_s, *_LONGER_STEPS_S))
        quick = (c for c in choices if 2 * simulating_s(network, c, Substance.AGE) <= seconds)
        if (conditions := next(quick, None)) is None:
            return None
        runs = [replace(run, conditions=conditions) for run in runs]
        step_s = conditions.quality_step_s
    planned, as_usual = (quality_of(run, Substance.AGE) for run in runs)
    if emptied := [tank for tank in planned.emptied if tank not in as_usual.emptied]:
        return Emptied(emptied)
    ours, theirs = _ages(planned), _ages(as_usual)
    return WaterAge(ours, theirs, step_s) if np.isfinite(ours.mean_h + theirs.mean_h) else None


def unbeaten(choices: Sequence[CostOfAge]) -> list[CostOfAge]:
    """Leave out each choice that another beats in both age and cost, as short searches may."""
    return [c for c in choices if not any(o.mean_h < c.mean_h and o.cost < c.cost for o in choices)]


def _ages(quality: Quality) -> Ages:
    nodes = (*quality.network.junctions, *quality.network.tanks)
    oldest_h = quality.worst(nodes, AT_MOST).max(axis=0).round(1).tolist()
    return Ages(
        round(quality.mean(list(quality.network.consumers)), 2),
        {name: age_h for name, age_h in zip(nodes, oldest_h, strict=True) if age_h >= 0},
    )
