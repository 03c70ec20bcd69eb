"""Days that differ from the model's: in demand, and in the levels from which they start."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import cycle

import numpy as np

from twin.formulation.constraints.tanks import band_m
from twin.formulation.problem import Problem
from twin.hydraulics.zones import pressure_zones
from twin.level_control.problem import RulesProblem, edges_m
from twin.steps import DAY_S, HOUR_S, Floats, Steps

HARDER = 1.25  # the search meets days that much further out than those of the check
LOWEST, HIGHEST = -0.4, 0.7  # of the way from a tank's usual level to the floor, and to the top
_PRACTICE, _EXAM = 0, 1  # two streams of random numbers

_Zones = dict[str, tuple[str, ...]]


def practice_days(problem: RulesProblem, seed: int) -> Iterator[Problem]:
    """Without end. The first has the highest demand throughout, and the second the lowest.

    The last of the first round has the highest again, to show a tank that runs down slowly.
    """
    rng, spread = np.random.default_rng([seed, _PRACTICE]), HARDER * problem.spread
    extremes = {0: (1, LOWEST), 1: (-1, HIGHEST), len(problem.stretches) - 1: (1, LOWEST)}
    zones = pressure_zones(problem.week.network)
    for number, stretch in enumerate(cycle(problem.stretches)):
        days, fill = rng.uniform(-1, 1, stretch.horizon_s // DAY_S), rng.uniform(LOWEST, HIGHEST)
        if number in extremes:
            days[:], fill = extremes[number]
        levels_m = {
            name: _clear_of_edges(stretch, name, level_m)
            for name, level_m in _levels_m(stretch, fill).items()
        }
        yield _varied(stretch, levels_m, zones, _factors(zones, spread * days, spread, rng))


def exam_days(problem: RulesProblem, seed: int) -> Iterator[Problem]:
    """Each week has days from the lowest demand to the highest, in any order.

    The first starts high and the second low. The others have no levels, and go on from the last.
    """
    rng, spread = np.random.default_rng([seed, _EXAM]), problem.spread
    zones = pressure_zones(problem.week.network)
    for number, week in enumerate(problem.exams):
        days = rng.permutation(np.linspace(-1, 1, week.horizon_s // DAY_S))
        levels_m = _levels_m(week, (HIGHEST, LOWEST)[number]) if number < 2 else {}
        yield _varied(week, levels_m, zones, _factors(zones, spread * days, spread, rng))


def _factors(
    zones: Iterable[str], by_day: Floats, spread: float, rng: np.random.Generator
) -> dict[str, Steps]:
    """On top of the day's departure, each zone has its own, and another in each hour."""
    factors = {}
    for zone in zones:
        hourly = np.repeat(1 + by_day + rng.uniform(-spread / 4, spread / 4, len(by_day)), 24)
        hourly = np.maximum(hourly + rng.uniform(-spread / 2, spread / 2, len(hourly)), 0)
        factors[zone] = Steps.of((k * HOUR_S, factor) for k, factor in enumerate(hourly.tolist()))
    return factors


def _varied(
    problem: Problem, levels_m: dict[str, float], zones: _Zones, factors: dict[str, Steps]
) -> Problem:
    conditions = replace(problem.conditions, zones=zones, demand_factors=factors, levels_m=levels_m)
    # Fixed levels go on for ever, so that no day is the last.
    shapes = problem.network.tanks
    tanks = {n: replace(t, end_level_m=shapes[n].min_level_m) for n, t in problem.tanks.items()}
    return replace(problem, conditions=conditions, tanks=tanks, repeating=False)


def _levels_m(problem: Problem, fill: float) -> dict[str, float]:
    levels_m = {}
    for name in problem.tanks:
        usual_m, edge_m = problem.start_level_m(name), band_m(problem, name)[fill > 0]
        levels_m[name] = usual_m + abs(fill) * (edge_m - usual_m)
    return levels_m


def _clear_of_edges(problem: Problem, tank: str, level_m: float) -> float:
    (low_m, high_m), (below_m, above_m) = band_m(problem, tank), edges_m(problem, tank)
    return min(max(level_m, low_m + below_m), high_m - above_m)
