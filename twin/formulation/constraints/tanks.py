"""The limits on a tank."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from twin.formulation.margin import TOLERANCE_M, Margin
from twin.formulation.problem import Problem
from twin.hydraulics.run import Run
from twin.steps import DAY_S

CLEARANCE_M = 0.002  # this near its bottom or top, a tank counts as empty or full
LEVEL_LIMITS = ("minimum level", "maximum level", "end level", "target level", "empty", "full")


def band_m(problem: Problem, name: str) -> tuple[float, float]:
    """The levels that a tank must keep, clear of running empty and of filling, unless it may."""
    tank, limits = problem.network.tanks[name], problem.tanks[name]
    low = max(limits.min_level_m, tank.min_level_m + CLEARANCE_M * (not limits.max_empty_s))
    top = tank.max_level_m if limits.may_fill else tank.max_level_m - CLEARANCE_M
    return low, min(limits.max_level_m, top)


def first_row_in_band(problem: Problem, run: Run, name: str) -> int:
    low, high = band_m(problem, name)
    levels = run.level_m(name)
    back = levels >= low - TOLERANCE_M if levels[0] < low else levels <= high + TOLERANCE_M
    return int(back.argmax()) if back.any() else len(levels)


def tank_margins(problem: Problem, run: Run, name: str) -> Iterator[Margin]:
    tank, limits = problem.network.tanks[name], problem.tanks[name]
    low, high = band_m(problem, name)
    # EPANET overshoots a floor by up to a second's flow.
    levels, times_s = np.maximum(run.level_m(name), tank.min_level_m), run.times_s
    back = min(first_row_in_band(problem, run, name), len(levels) - 1)
    lowest, highest = back + levels[back:].argmin(), back + levels[back:].argmax()
    yield Margin.at_least(
        "minimum level", name, times_s[lowest], levels[lowest], low, "m", TOLERANCE_M
    )
    yield Margin.at_most(
        "maximum level", name, times_s[highest], levels[highest], high, "m", TOLERANCE_M
    )
    if back > 1:
        yield from _on_the_way_back(problem, run, name, back)
    end_m = problem.end_level_m(name)
    yield Margin.at_least("end level", name, times_s[-1], levels[-1], end_m, "m", TOLERANCE_M)
    for second, least_m in limits.targets_m:
        level_m = run.level_at_m(name, second)
        yield Margin.at_least("target level", name, second, level_m, least_m, "m", TOLERANCE_M)
    if limits.max_empty_s:
        minutes, most = empty_s(run, name) / 60, limits.max_empty_s / 60
        yield Margin.at_most("time empty", name, times_s[lowest], minutes, most, "min")
    if tank.can_overflow:
        lost_m3 = spilled_m3(run, name)
        yield Margin.at_most("spill", name, times_s[highest], lost_m3, limits.max_spill_m3, "m3")
    if limits.min_turnover:
        drawn_m3 = np.maximum(-np.diff(tank.volume_m3(levels)), 0).sum()
        percent = 100 * drawn_m3 / tank.capacity_m3 * DAY_S / problem.horizon_s
        yield Margin.at_least(
            "daily turnover", name, times_s[-1], percent, 100 * limits.min_turnover, "%"
        )


def _on_the_way_back(problem: Problem, run: Run, name: str, back: int) -> Iterator[Margin]:
    """Even outside its band, a tank must not run empty or brim over."""
    tank, levels = problem.network.tanks[name], run.level_m(name)[:back]
    lowest, highest = levels.argmin(), levels.argmax()
    empty_m = min(levels[0], tank.min_level_m + CLEARANCE_M)
    full_m = max(levels[0], tank.max_level_m - CLEARANCE_M)
    if levels[lowest] < empty_m and not problem.tanks[name].max_empty_s:
        yield Margin.at_least("empty", name, run.times_s[lowest], levels[lowest], empty_m, "m")
    if levels[highest] > full_m and not problem.tanks[name].may_fill:
        yield Margin.at_most("full", name, run.times_s[highest], levels[highest], full_m, "m")


def empty_s(run: Run, name: str) -> float:
    """From the first time that it runs empty, a tank that hovers there counts as empty too."""
    tank, levels = run.network.tanks[name], run.level_m(name)
    has_emptied = np.maximum.accumulate(levels < tank.min_level_m + CLEARANCE_M)
    return float((has_emptied & (levels < tank.min_level_m + 0.01 * tank.range_m)) @ run.lengths_s)


def spilled_m3(run: Run, name: str) -> float:
    tank = run.network.tanks[name]
    is_spilling = tank.can_overflow & (run.level_m(name) > tank.max_level_m - CLEARANCE_M / 10)
    return float((is_spilling * np.maximum(-run.supply_m3s(name), 0)) @ run.lengths_s)
