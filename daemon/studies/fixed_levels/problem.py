"""A site, from a day on, as a problem of fixed levels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from typing import TypeVar

from daemon.problems.schedule.problem import LONGEST_LIVE_STEP_S, offline_problem
from daemon.reports.units import Units
from daemon.site.derived.rates import rates_for, unpriced
from daemon.site.derived.required import missing_for_a_plan, require
from daemon.site.model import Site
from daemon.site.sections.assets import Switched, Window
from daemon.site.sections.calendar import Holidays
from daemon.studies.fixed_levels.prices import Markets, every_day, markets_of
from daemon.studies.fixed_levels.switches import Switching, switching_of
from twin.billing.prices import PriceSeries
from twin.errors import InputError
from twin.formulation.problem import Problem
from twin.level_control.periods import periods_of
from twin.level_control.problem import FixedLevelsProblem

SPREAD_PERCENT, MOST_SPREAD_PERCENT = 10.0, 50.0
STRETCHES, WEEKLY_STRETCHES, EXAMS = (*[3] * 10, 7), (7,) * 5, (7,) * 3  # each in days
EXAM_DAYS = sum(EXAMS)
MOST_NODES_BY_THE_MINUTE = 1000  # a week of more would fill the memory

_Keys = TypeVar("_Keys", bound=Switched)


@dataclass(frozen=True)
class Brief:
    """The problem, and what is to be said of how it was made."""

    problem: FixedLevelsProblem
    site: Site  # as `_any_week` sees it
    start: date
    spread_percent: float
    switching: Switching
    markets: Markets | None


def rules_brief(site: Site, start: date | None, spread_percent: float) -> Brief:
    if not 0 <= spread_percent <= MOST_SPREAD_PERCENT:
        raise InputError(
            f"the spread must be from 0 to {MOST_SPREAD_PERCENT:g}%, not {spread_percent:g}"
        )
    require(site, missing_for_a_plan(site, None))
    markets = markets_of(site)
    start = _first_day(site, start, markets)
    steady, monday = _any_week(site, start), start - timedelta(days=start.weekday())
    hourly = markets.typical(start) if markets else {}
    typical = {name: every_day(each, monday, sum(STRETCHES) + 14) for name, each in hourly.items()}
    week = _horizon(steady, datetime.combine(monday, time()), 7, typical)
    switching, periods = switching_of(site, week), periods_of(week)
    if not switching.switches:
        raise InputError(f"{site.path}: has no pump or valve that a tank's level could switch")
    began = datetime.combine(start, time()) + timedelta(seconds=site.network.times.start_clock_s)

    def stretches(lengths: Sequence[int], series: Mapping[str, PriceSeries]) -> tuple[Problem, ...]:
        firsts = (began + timedelta(days=sum(lengths[:k])) for k in range(len(lengths)))
        return tuple(_horizon(steady, *each, series) for each in zip(firsts, lengths, strict=True))

    level = Units.of(site).level
    problem = FixedLevelsProblem(
        week,
        periods,
        switching.switches,
        stretches(WEEKLY_STRETCHES if periods.differ_by_day else STRETCHES, typical),
        stretches(EXAMS, markets.series if markets else {}),
        spread=spread_percent / 100,
        level_step_m=10.0**-level.digits / level.per_si,
    )
    return Brief(problem, steady, start, spread_percent, switching, markets)


def lasts_throughout(site: Site, window: Window, start: date) -> bool:
    """Whether one with dates holds on all the days of the check."""
    days = (
        site.instant(datetime.combine(start + timedelta(days=n), time())) for n in (1, EXAM_DAYS)
    )
    first, last = window.start, window.until
    return (
        isinstance(first, datetime)
        and isinstance(last, datetime)
        and all(site.instant(first) <= day <= site.instant(last) for day in days)
    )


def _first_day(site: Site, start: date | None, markets: Markets | None) -> date:
    today = datetime.now(site.tzinfo).date()
    if markets is None:
        return start or today
    if start and start < markets.first:
        raise InputError(f"{site.path}: its prices begin on {markets.first}; start no earlier")
    return start or max(markets.first, min(today, markets.last - timedelta(days=EXAM_DAYS)))


def _any_week(site: Site, start: date) -> Site:
    """As a timetable sees it: one season, and no holiday, date or change of the clock."""

    def undated(keys: _Keys) -> _Keys:
        whole_day = {"start": "00:00", "until": "24:00"}
        windows = [
            each if isinstance(each.start, str) else each.model_copy(update=whole_day)
            for each in keys.windows
            if isinstance(each.start, str) or lasts_throughout(site, each, start)
        ]
        return keys.model_copy(update={"windows": windows})

    tariffs = {}
    for name, tariff in unpriced(site).tariffs.items():
        in_season = (band for band in tariff.bands if start.month in (band.months or [start.month]))
        bands = [band.model_copy(update={"months": None}) for band in in_season]
        tariffs[name] = tariff.model_copy(update={"bands": bands})
    return site.model_copy(
        update={
            "timezone": "UTC",
            "holidays": Holidays(),
            "tariffs": tariffs,
            "pumps": {name: undated(keys) for name, keys in site.pumps.items()},
            "valves": {name: undated(keys) for name, keys in site.valves.items()},
        }
    )


def _horizon(site: Site, first: datetime, days: int, series: Mapping[str, PriceSeries]) -> Problem:
    keys: dict[str, int] = {"horizon_hours": 24 * days}
    if len(site.network.node_ids) > MOST_NODES_BY_THE_MINUTE:
        keys["hydraulic_step_minutes"] = (
            site.planner.hydraulic_step_minutes or LONGEST_LIVE_STEP_S // 60
        )
    site = site.model_copy(update={"planner": site.planner.model_copy(update=keys)})
    problem = offline_problem(site, first)
    if series:
        return replace(problem, rates=rates_for(site, problem.conditions, series=series))
    return problem
