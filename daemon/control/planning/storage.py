"""The water that a live plan must put in store.

A plan ends no lower than it starts, but its end never comes: the next plan puts it off again. So
once in each calendar day, at a time that does not move, each tank must be back at its usual level.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from datetime import date, datetime, timedelta

import numpy as np

from daemon.control.conditions import rates_of
from daemon.control.records.cycle import Finish, PlanRequest
from daemon.site.derived.conditions import conditions_at, midnight
from daemon.site.derived.floors import bands_m
from daemon.site.model import Site
from daemon.site.sections.water import Tank
from twin.formulation.ends import ending_at, reaching
from twin.formulation.problem import Problem
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.simulator import Simulator
from twin.savings.saving import why_no_baseline
from twin.steps import DAY_S, HOUR_S

_FULLEST = 0.8  # of its band: a level nearer the top cannot be met at a given minute
_REFILL_H = 6
_MORNING_H = 6  # where no price says otherwise: before the day's demand
_TOO_LATE_S = HOUR_S  # for a plan to do anything but start every pump


def usual_levels_m(site: Site) -> dict[str, float]:
    """Find the level to which each tank is refilled daily, unless it has targets of its own.

    That is the site's end level, or else the mean under the own rules once they have had a day to
    settle.
    """
    network = site.network
    days = replace(Conditions.of_model(network, timezone=site.timezone), duration_s=2 * DAY_S)
    with Simulator(network) as simulator:
        run = simulator.run(days)
    has_rules = not why_no_baseline(run, site.pumps)
    levels_m = {}
    for name, (low_m, high_m) in bands_m(site).items():
        keys, usual_m = site.tanks.get(name, Tank()), network.tanks[name].initial_level_m
        if has_rules:
            usual_m = float(
                np.mean([run.level_at_m(name, s) for s in range(DAY_S, 2 * DAY_S, 900)])
            )
        usual_m = min(usual_m, low_m + _FULLEST * (high_m - low_m))
        if not keys.targets:
            levels_m[name] = usual_m if keys.end_level_m is None else keys.end_level_m
    return levels_m


def with_daily_refills(
    site: Site, problem: Problem, request: PlanRequest, levels_m: Mapping[str, float]
) -> Problem:
    """Add a target at each day's refill time that the plan can still do something about."""
    start = problem.conditions.start
    last_s = problem.horizon_s - _REFILL_H * HOUR_S * _is_near(
        request.finish, start, problem.horizon_s
    )
    today = problem.conditions.local().date()
    for later in range((problem.conditions.local(problem.horizon_s).date() - today).days + 1):
        at = _refill_time(site, request, today + timedelta(days=later))
        if _TOO_LATE_S <= (second := round((at - start).total_seconds())) <= last_s:
            problem = reaching(problem, second, levels_m)
    return problem


def _refill_time(site: Site, request: PlanRequest, day: date) -> datetime:
    """The whole hour that follows the cheapest hours and comes before the dearest."""
    conditions = replace(conditions_at(site, midnight(site, day)), duration_s=DAY_S)
    edges_s = np.arange(25) * HOUR_S
    prices = np.zeros(24)
    for meter in rates_of(site, request, conditions, live=False).meters:
        prices += meter.price_per_kwh.means(edges_s) * len(meter.pumps)
    rise = sum(np.roll(prices, -k) - np.roll(prices, k + 1) for k in range(_REFILL_H))
    by_hour = np.round(rise, 9)
    hour = max(range(24), key=lambda h: (by_hour[h], -abs(h - _MORNING_H)))
    return conditions.start + timedelta(hours=hour)


def horizon_until(finish: Finish | None, conditions: Conditions) -> Conditions:
    """Cut the horizon at a trial's finish, or water would be stored for the time after it."""
    if not (finish and _is_near(finish, conditions.start, conditions.duration_s)):
        return conditions
    left_s = round((finish.at - conditions.start).total_seconds())
    return replace(conditions, duration_s=max(left_s, HOUR_S))


def free_to_finish(problem: Problem, finish: Finish | None) -> Problem:
    """Drop the end levels near a trial's finish, so that missing them raises no alarm."""
    if finish and _is_near(finish, problem.conditions.start, problem.horizon_s):
        return ending_at(problem, dict.fromkeys(finish.levels_m, 0.0))
    return problem


def with_finish(problem: Problem, finish: Finish | None) -> Problem:
    """Make the plan aim for the levels at which a trial's baseline finishes."""
    if not (finish and _is_near(finish, problem.conditions.start, problem.horizon_s)):
        return problem
    left_s = round((finish.at - problem.conditions.start).total_seconds())
    if left_s == problem.horizon_s:
        return ending_at(problem, finish.levels_m)
    return reaching(problem, left_s, finish.levels_m)


def _is_near(finish: Finish | None, start: datetime, horizon_s: int) -> bool:
    return finish is not None and 0 < (finish.at - start).total_seconds() <= horizon_s
