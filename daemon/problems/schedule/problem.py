"""A site, at a moment, as a scheduling problem."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime, time, timedelta

import numpy as np

from daemon.site.defaults.assumed import for_day
from daemon.site.derived.assets import pressure_limits_m
from daemon.site.derived.conditions import offline_conditions
from daemon.site.derived.floors import LEAST_RESERVE, band_m, own_pressures_m
from daemon.site.derived.rates import rates_for
from daemon.site.model import Site
from daemon.site.sections import assets as keys
from daemon.site.sections.calendar import DayName, day_numbers, minute_of_day
from daemon.site.sections.water import Tank
from twin.billing.rates import Rates
from twin.billing.tariff import HOLIDAY
from twin.formulation.constraints.tanks import CLEARANCE_M
from twin.formulation.problem import (
    STEP_S,
    Asset,
    OutputLimit,
    Problem,
    Steadiness,
    TankLimits,
    VolumeLimit,
    Window,
)
from twin.hydraulics.conditions import Conditions
from twin.steps import DAY_S, HOUR_S, SHUT, Steps

LONGEST_LIVE_STEP_S = 300


def starting_at(site: Site, start: datetime | None) -> Site:
    """With the defaults that suit that start, if it is a bare network."""
    return for_day(site, offline_conditions(site, start))


def offline_problem(site: Site, start: datetime | None = None) -> Problem:
    conditions = offline_conditions(site, start)
    problem = _problem(site, conditions, rates_for(site, conditions), 0.0)
    volumes = tuple(_whole_days(site, conditions))
    return replace(problem, repeating=site.planner.repeating_day, volumes=volumes)


def live_problem(
    site: Site,
    conditions: Conditions,
    rates: Rates,
    taken_today_m3: Mapping[str, float] | None = None,
) -> Problem:
    """The caller adds each asset's past, the links that are not ours now, and the last plan."""
    step_s = min(LONGEST_LIVE_STEP_S, conditions.step_s or STEP_S)
    problem = _problem(site, replace(conditions, step_s=step_s), rates, site.planner.tank_margin)
    steadiness = Steadiness(round(site.planner.steady_hours * HOUR_S), site.planner.steady_gain)
    volumes = (*_whole_days(site, conditions), *_rest_of_today(site, conditions, taken_today_m3))
    return replace(problem, steadiness=steadiness, volumes=volumes)


def _problem(site: Site, conditions: Conditions, rates: Rates, tank_margin: float) -> Problem:
    floors_m, ceilings_m = pressure_limits_m(site)
    return Problem(
        network=site.network,
        conditions=replace(conditions, step_s=conditions.step_s or STEP_S),
        rates=rates,
        assets=tuple(asset_for(site, name, conditions) for name in (*site.pumps, *site.valves)),
        tanks={n: _tank_limits(site, n, conditions, tank_margin) for n in site.network.tanks},
        min_pressure_m=floors_m,
        max_pressure_m=ceilings_m,
        own_pressure_m=own_pressures_m(site),
        max_power_kw={n: m.max_power_kw for n, m in site.meters.items() if m.max_power_kw},
        max_supply_m3s={
            name: source.capacity_m3h / HOUR_S
            for name, source in site.sources.items()
            if source.capacity_m3h is not None
        },
        outputs=tuple(
            OutputLimit(name, (source.max_change_m3h or math.inf) / HOUR_S, source.max_changes)
            for name, source in site.sources.items()
            if source.max_change_m3h or source.max_changes is not None
        ),
        interlocks=tuple(r for name, each in site.interlocks.items() for r in each.rules(name)),
        grid_s=site.planner.switch_grid_minutes * 60,
    )


def _tank_limits(site: Site, name: str, conditions: Conditions, margin: float) -> TankLimits:
    given, shape = site.tanks.get(name, Tank()), site.network.tanks[name]
    low, high = band_m(site, name)
    days = math.ceil(conditions.duration_s / (DAY_S + HOUR_S))
    targets_m = (
        (_seconds(site, conditions, midnight + timedelta(minutes=minute_of_day(t.at))), t.level_m)
        for t in given.targets
        for midnight in _midnights(site, t.days, conditions)
    )
    starts_empty = conditions.level_m(site.network, name) < shape.min_level_m + CLEARANCE_M
    has_no_reserve = bool(given.max_empty_minutes) or (starts_empty and low <= shape.min_level_m)
    return TankLimits(
        min_level_m=low,
        max_level_m=high,
        end_level_m=given.end_level_m,
        # Where the model overflows, no valve shuts the inlet.
        may_fill=bool(given.max_spill_m3) if shape.can_overflow else given.may_fill,
        min_turnover=given.min_turnover,
        margin_m=margin * (high - low),
        extra_reserve_m=Steps.constant(LEAST_RESERVE * shape.range_m * has_no_reserve),
        targets_m=tuple(sorted(each for each in targets_m if 0 < each[0] <= conditions.duration_s)),
        max_empty_s=given.max_empty_minutes * 60 * days,
        max_spill_m3=given.max_spill_m3 * days,
    )


def asset_for(site: Site, name: str, conditions: Conditions) -> Asset:
    given = site.pumps[name] if name in site.pumps else site.valves[name]
    unit = keys.si_per_setting_unit(site.network.links[name].kind)
    never_shuts = isinstance(given, keys.Valve) and given.regulated and not given.may_close
    windows = [w for window in given.windows for w in _windows(site, window, conditions)]
    asset = Asset(
        id=name,
        values=_values(site, name, given, unit),
        max_starts=given.max_starts,
        max_starts_per_hour=given.max_starts_per_hour,
        min_run_s=round(given.min_run_minutes * 60),
        min_rest_s=round(given.min_rest_minutes * 60),
        start_cost=given.start_cost,
        windows=(Window(0, conditions.duration_s, True),) if never_shuts else tuple(windows),
        max_changes=given.max_changes,
        max_step=(given.max_change or math.inf) * unit,
        continuous=given.continuous,
    )
    if not isinstance(given, keys.Pump):
        return asset
    return replace(
        asset,
        station=given.station,
        min_flow_m3s=given.min_flow_m3h and given.min_flow_m3h / HOUR_S,
        max_flow_m3s=given.max_flow_m3h and given.max_flow_m3h / HOUR_S,
        min_suction_m=given.min_suction_m,
    )


def _values(site: Site, name: str, given: keys.Pump | keys.Valve, unit: float) -> tuple[float, ...]:
    if isinstance(given, keys.Pump):
        off, low, high = 0.0, given.min_speed or site.top_speed(name), site.top_speed(name)
    elif given.min_setting is not None and given.max_setting is not None:
        off, low, high = SHUT, given.min_setting, given.max_setting
    else:
        return 0.0, 1.0
    choices = np.unique(np.linspace(low, high, given.steps).round(9))
    return off, *(choices * unit).tolist()


def _windows(site: Site, window: keys.Window, conditions: Conditions) -> Iterator[Window]:
    for start, until in _occurrences(site, window, conditions):
        from_s, until_s = _seconds(site, conditions, start), _seconds(site, conditions, until)
        if from_s < conditions.duration_s and until_s > max(0, from_s):
            span = max(0, from_s), min(conditions.duration_s, until_s)
            yield Window(*span, running=window.state == "on")


def _occurrences(
    site: Site, window: keys.Window, conditions: Conditions
) -> Iterator[tuple[datetime, datetime]]:
    start, until = window.start, window.until
    if isinstance(start, datetime) and isinstance(until, datetime):
        yield start, until
    elif isinstance(start, str) and isinstance(until, str):
        first, last = minute_of_day(start), minute_of_day(until)
        last += keys.MINUTES_A_DAY * (last <= first)
        for midnight in _midnights(site, window.days, conditions):
            yield midnight + timedelta(minutes=first), midnight + timedelta(minutes=last)


def _midnights(
    site: Site, days: list[DayName] | None, conditions: Conditions
) -> Iterator[datetime]:
    """The beginning of each of those days, in and around the horizon."""
    holidays = site.holidays.calendar()
    for later in range(-1, conditions.duration_s // DAY_S + 2):
        day = conditions.local().date() + timedelta(days=later)
        if (HOLIDAY if day in holidays else day.weekday()) in day_numbers(days):
            yield datetime.combine(day, time(), site.tzinfo)


def _seconds(site: Site, conditions: Conditions, moment: datetime) -> int:
    return round((site.instant(moment) - conditions.start).total_seconds())


def _daily_limits(site: Site) -> Iterator[tuple[str, float, float]]:
    for name, source in site.sources.items():
        if source.min_daily_m3 or source.max_daily_m3 is not None:
            most = math.inf if source.max_daily_m3 is None else source.max_daily_m3
            yield name, source.min_daily_m3, most


def _whole_days(site: Site, conditions: Conditions) -> Iterator[VolumeLimit]:
    """Each 24 hours of the horizon keeps the daily limits, and a part of a day its share."""
    starts = range(0, max(1, conditions.duration_s - HOUR_S), DAY_S)
    for from_s, until_s in zip(starts, [*starts[1:], conditions.duration_s], strict=True):
        share = 1.0 if until_s - from_s >= DAY_S - HOUR_S else (until_s - from_s) / DAY_S
        for name, least, most in _daily_limits(site):
            yield VolumeLimit(name, from_s, until_s, least * share, most * share)


def _rest_of_today(
    site: Site, conditions: Conditions, taken_m3: Mapping[str, float] | None
) -> Iterator[VolumeLimit]:
    midnight = datetime.combine(conditions.local().date() + timedelta(days=1), time(), site.tzinfo)
    until_s = _seconds(site, conditions, midnight)
    for name, _, most in _daily_limits(site):
        left_m3 = max(0.0, most - (taken_m3 or {}).get(name, 0.0))
        yield VolumeLimit(name, 0, min(until_s, conditions.duration_s), 0.0, left_m3)
