"""The days on which levels are tried. They differ from the model in demand and starting levels."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import datetime
from itertools import cycle

import numpy as np

from twin.formulation.constraints.tanks import band_m
from twin.formulation.problem import Problem
from twin.hydraulics.topology import consumer_groups
from twin.level_control.problem import FixedLevelsProblem
from twin.level_control.slack import clearances_m
from twin.steps import DAY_S, HOUR_S, Floats, Steps

HARDER = 1.25  # training days differ from the model this much more than validation days
LOWEST, HIGHEST = -0.4, 0.7  # of the way from a tank's usual level to the floor, and to the top
_TRAINING, _VALIDATION = 0, 1  # two streams of random numbers


def trial_day(
    problem: Problem,
    levels_m: Mapping[str, float],
    zones: Mapping[str, tuple[str, ...]],
    factors: Mapping[str, Steps],
    start: datetime | None = None,
) -> Problem:
    """Return the problem with other starting levels, and with each zone's demand times its factor.

    Start and stop levels hold for ever, so no day is the last: tanks may end at any level.
    """
    conditions = replace(problem.conditions, zones=zones, demand_factors=factors, levels_m=levels_m)
    conditions = replace(conditions, start=start or conditions.start)
    shapes = problem.network.tanks
    tanks = {n: replace(t, end_level_m=shapes[n].min_level_m) for n, t in problem.tanks.items()}
    return replace(problem, conditions=conditions, tanks=tanks, repeating=False)


def training_days(problem: FixedLevelsProblem, seed: int) -> Iterator[Problem]:
    """Yield the days on which the search tries its candidates, without end.

    The first scenario has the highest demand throughout, and the second the lowest. The last of the
    first round has the highest again, to show a tank that runs down slowly.
    """
    rng, spread = np.random.default_rng([seed, _TRAINING]), HARDER * problem.spread
    extremes = {0: (1, LOWEST), 1: (-1, HIGHEST), len(problem.training) - 1: (1, LOWEST)}
    zones = consumer_groups(problem.week.network)
    for number, scenario in enumerate(cycle(problem.training)):
        days, fill = rng.uniform(-1, 1, scenario.horizon_s // DAY_S), rng.uniform(LOWEST, HIGHEST)
        if number in extremes:
            days[:], fill = extremes[number]
        levels_m = {
            name: _within_clearances(scenario, name, level_m)
            for name, level_m in _levels_m(scenario, fill).items()
        }
        yield trial_day(
            scenario, levels_m, zones, demand_factors(zones, spread * days, spread, rng)
        )


def validation_days(problem: FixedLevelsProblem, seed: int) -> Iterator[Problem]:
    """Yield the weeks of the check, each with days from the lowest demand to the highest.

    The days come in random order. The first week starts with high levels and the second with low
    ones. The others have no starting levels, and go on from the week before.
    """
    rng, spread = np.random.default_rng([seed, _VALIDATION]), problem.spread
    zones = consumer_groups(problem.week.network)
    for number, week in enumerate(problem.validation):
        days = rng.permutation(np.linspace(-1, 1, week.horizon_s // DAY_S))
        levels_m = _levels_m(week, (HIGHEST, LOWEST)[number]) if number < 2 else {}
        yield trial_day(week, levels_m, zones, demand_factors(zones, spread * days, spread, rng))


def demand_factors(
    zones: Iterable[str], by_day: Floats, spread: float, rng: np.random.Generator
) -> dict[str, Steps]:
    """Add to each day's deviation a random one for each zone, and another for each hour."""
    factors = {}
    for zone in zones:
        hourly = np.repeat(1 + by_day + rng.uniform(-spread / 4, spread / 4, len(by_day)), 24)
        hourly = np.maximum(hourly + rng.uniform(-spread / 2, spread / 2, len(hourly)), 0)
        factors[zone] = Steps.of((k * HOUR_S, factor) for k, factor in enumerate(hourly.tolist()))
    return factors


def _levels_m(problem: Problem, fill: float) -> dict[str, float]:
    levels_m = {}
    for name in problem.tanks:
        usual_m, edge_m = problem.start_level_m(name), band_m(problem, name)[fill > 0]
        levels_m[name] = usual_m + abs(fill) * (edge_m - usual_m)
    return levels_m


def _within_clearances(problem: Problem, tank: str, level_m: float) -> float:
    (low_m, high_m), (below_m, above_m) = band_m(problem, tank), clearances_m(problem, tank)
    return min(max(level_m, low_m + below_m), high_m - above_m)
