"""Timetables as an operator reads them: a table for each tank and kind of day."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import chain
from typing import Literal

import numpy as np

from daemon.site.derived.rates import contracts_of, tariff_of
from daemon.site.sections.calendar import DAY_NAMES
from daemon.studies.fixed_levels.problem import Brief
from twin.hydraulics.level_pairs import Pair
from twin.level_control.timetable import HELD_OFF, HELD_ON, Timetable
from twin.steps import DAY_S, WEEK_S


@dataclass(frozen=True)
class Levels:
    """With no start level it does not start, and with no stop level it does not stop."""

    start_m: float | None
    stop_m: float | None
    held: Literal["off", "on"] | None  # by a window, whatever the level


@dataclass(frozen=True)
class Row:
    at: str  # such as "22:00". It holds until the next
    begins_band: bool  # the others lead in to a band, or belong to a window
    band: str
    price_per_kwh: (
        float | None
    )  # its mean, at the meter of the tank's first pump, or else the first
    levels: Mapping[str, Levels]  # by asset


@dataclass(frozen=True)
class Table:
    tank: str
    days: Sequence[str]
    rows: Sequence[Row]


def tables_of(brief: Brief, timetables: Sequence[Timetable]) -> Iterator[Table]:
    for tank in dict.fromkeys(each.switch.tank for each in timetables):
        own = [each for each in timetables if each.switch.tank == tank]
        by_day = [list(_rows(brief, own, day)) for day in range(7)]
        kinds = [rows for day, rows in enumerate(by_day) if rows not in by_day[:day]]
        for rows in kinds:
            days = [DAY_NAMES[day] for day in range(7) if by_day[day] == rows]
            goes_on = len(kinds) == 1 < len(rows) and not rows[0].begins_band
            yield Table(tank, days, rows[goes_on and rows[0].levels == rows[-1].levels :])


def _rows(brief: Brief, timetables: Sequence[Timetable], day: int) -> Iterator[Row]:
    week, periods = brief.problem.week, brief.problem.periods
    bands_s = {
        60 * m for m in np.flatnonzero(periods.numbers != np.roll(periods.numbers, 1)).tolist()
    }
    bands_s |= {day * DAY_S} if periods.differ_by_day else set()
    seconds = {day * DAY_S, *bands_s, *(second for each in timetables for second in each.times_s)}
    assets = [name for each in timetables for name in each.switch.assets]
    own = (meter for name in assets for meter in week.rates.meters if name in meter.pumps)
    meter, prices, tariff = next(chain(own, week.rates.meters), None), None, None
    if meter:
        prices = periods.means(meter.price_per_kwh.means(np.arange(0, WEEK_S + 1, 60)))
        contract = contracts_of(brief.site).get(meter.name)
        tariff = tariff_of(brief.site, contract[0]) if contract and not periods.are_merged else None
    for second in sorted(second for second in seconds if second // DAY_S == day):
        local = week.conditions.start + timedelta(seconds=second)
        band = tariff.band_at(local) if tariff else None
        yield Row(
            f"{local:%H:%M}",
            second in bands_s,
            band.name if band and band.name != "band" else "",
            None if prices is None else round(float(prices[periods.numbers[second // 60]]), 6),
            {n: _levels(each.at(second)) for each in timetables for n in each.switch.assets},
        )


def _levels(pair: Pair) -> Levels:
    start_m, stop_m = (x if math.isfinite(x) else None for x in (pair.start_m, pair.stop_m))
    return Levels(start_m, stop_m, "off" if pair == HELD_OFF else "on" if pair == HELD_ON else None)
