"""Turn a sheet's columns of dates and hours into instants in UTC."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, timedelta, tzinfo
from functools import cache
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adapters.files.layout import Layout, setting
from adapters.files.sheet import Sheet
from adapters.files.stamps import (
    TimeOfDay,
    day_length_s,
    midnight,
    open_order,
    split_stamp,
    to_clock,
    to_date,
)
from adapters.files.zones import (
    cell_zone,
    exact_zone,
    names_a_zone,
    sheet_zone,
    utc_column,
    zone_column,
)
from twin.errors import InputError
from twin.steps import DAY_S

_HOUR_HEADING = re.compile(
    r"(hours?|hr|he?|time|stunde|uhrzeit|zeit|heure|h?ora|uur)"
    r"([ _](ending|beginning|start|of day)|[ _]?(utc|gmt|(?-i:[A-Z]{1,4}T)))?( ?[\[(].*)?",
    re.I,
)
_PERIOD_HEADING = re.compile(r"(settlement[ _]?)?period[oe]?|interval", re.I)
_END_HEADING = re.compile(r"(?<![a-z])(end|ending)(?![a-z])|^he$", re.I)

UNIX_DAY = date(1970, 1, 1)
_EXCEL_DAYS_TO_1970 = 25569


@dataclass(frozen=True)
class TimeAxis:
    """The instant of each row.

    In an hour that the clocks repeat, `earlier` and `later` differ. In one that they skip, both are
    NaT.
    """

    earlier: pd.DatetimeIndex
    later: pd.DatetimeIndex
    wall_s: NDArray[np.float64]
    zone: tzinfo
    columns: tuple[str, ...]
    shows_seconds: bool

    def is_newest_first(self, rows: NDArray[np.intp]) -> bool:
        """Tell whether time mostly runs backwards over these rows."""
        return bool(np.sign(np.diff(self.wall_s[rows])).sum() < 0)

    def instants(self, rows: NDArray[np.intp]) -> pd.DatetimeIndex:
        """Return the instants of one series' rows, whose order tells repeated hours apart."""
        earlier, later, wall_s = self.earlier[rows], self.later[rows], self.wall_s[rows]
        repeated = np.flatnonzero((earlier != later) & earlier.notna())
        if self.is_newest_first(rows):
            repeated = repeated[::-1]
        second = np.zeros(len(rows), dtype=bool)
        nights = np.split(repeated, np.flatnonzero(abs(np.diff(wall_s[repeated])) > DAY_S) + 1)
        for night in nights:
            second[night[1:]] = _in_second_hour(np.diff(wall_s[night]))
        return earlier.where(~second, later)


def _in_second_hour(steps_s: NDArray[np.float64]) -> NDArray[np.bool_]:
    if (steps_s < 0).any():
        return np.cumsum(steps_s < 0) > 0
    # Sorted by the clock, each time comes twice.
    if len(steps_s) % 2 and not steps_s[::2].any() and steps_s[1::2].all():
        return np.equal(steps_s, 0)
    return np.zeros(len(steps_s), dtype=bool)


def time_zone(name: str) -> ZoneInfo:
    """Return the zone with this IANA name. Raises InputError if there is none."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(f"there is no time zone {name!r}; use one like Europe/Rome") from error


def read_axis(sheet: Sheet, layout: Layout, local_zone: tzinfo, first_day: date | None) -> TimeAxis:
    """Read the time of each row of a sheet. Raises InputError where it is in doubt."""
    own = [sheet.time_column]
    if not (layout.time_column or layout.timezone) and (in_utc := utc_column(sheet)):
        sheet = replace(sheet, time_column=in_utc)
    days_s, clocks, hour_column = _days_and_clocks(sheet, layout, first_day)
    clock_column = hour_column or sheet.time_column
    given = given_zone(layout.timezone) if layout.timezone else None
    headings = " ".join(dict.fromkeys([sheet.time_column, clock_column]))
    of_rows = zone_column(sheet)
    if of_rows and not given and not names_a_zone(headings, local_zone):
        stated = (_spelled_out(cell) for cell in sheet.columns[of_rows])
        clocks = [c._replace(zone=c.zone or z) for c, z in zip(clocks, stated, strict=True)]
    days = np.unique(days_s // DAY_S * DAY_S).tolist()

    @cache
    def zone_of(text: str) -> tzinfo:
        if given:
            return (text and exact_zone(text, given)) or given
        if text:
            return cell_zone(sheet, text, local_zone, days)
        in_cells = {name for clock in clocks for name in (clock.zone, clock.end_zone) if name}
        return sheet_zone(sheet, headings, sorted(in_cells), local_zone, days)

    zone = zone_of(min(clock.zone for clock in clocks))
    numbers = period_numbers(sheet.columns[clock_column])
    if numbers and (numbered := numbered_clocks(sheet, numbers, days_s, zone)):
        clocks = [
            new._replace(zone=old.zone or new.zone)
            for new, old in zip(numbered, clocks, strict=True)
        ]
        marks_ends = False
    else:
        marks_ends = _marks_ends(sheet, layout, clock_column, clocks)
    wall_s = days_s + np.array([clock.seconds for clock in clocks])
    if marks_ends and len(set(wall_s)) > 1:
        wall_s -= np.median(np.diff(np.unique(wall_s)))
    zones = [zone_of(clock.zone) for clock in clocks]
    earlier, later = (_localised(wall_s, zones, summer) for summer in (True, False))
    columns = (*own, sheet.time_column, clock_column, of_rows or clock_column)
    shows_seconds = bool(
        re.search(r"\d[:.]\d\d[:.]\d\d(?!\d)|^\d{5}[\d.,]{5}", sheet.columns[clock_column][0])
    )
    return TimeAxis(earlier, later, wall_s, zone, columns, shows_seconds)


def given_zone(name: str) -> tzinfo:
    """Return the zone of the `timezone` setting, which is a name or an offset."""
    offset = re.fullmatch(r"(utc|gmt)? ?[-+]\d\d?(:?\d\d)?", name, re.I)
    return (offset and exact_zone(name, UTC)) or time_zone(name)


def _spelled_out(cell: str) -> str:
    """A column of offsets may hold plain hours."""
    return f"+{cell}" if re.fullmatch(r"\d\d?(:\d\d)?", cell) else cell


def _days_and_clocks(
    sheet: Sheet, layout: Layout, first_day: date | None
) -> tuple[NDArray[np.float64], list[TimeOfDay], str | None]:
    """Return each row's day and time of day, and the hours' column if they have one.

    Numbered periods are left at midnight.
    """
    cells = sheet.columns[sheet.time_column]
    if split_stamp(cells[0]) or split_stamp(cells[-1]):
        days_s, clocks = dates_and_clocks(sheet, layout)
        column = None if any(clock.seconds for clock in clocks) else _hour_column(sheet)
        if column and max(period_numbers(sheet.columns[column]) or [0]) < 24:
            pairs = zip(clocks_in(sheet, column), clocks, strict=True)
            clocks = [hour._replace(zone=hour.zone or day.zone) for hour, day in pairs]
        return days_s, clocks, column
    if re.fullmatch(r"\d{5,}([.,]\d+)?", cells[0]):
        return *serial_times(sheet), None
    if first_day is None:
        raise sheet.fault(0, f"{cells[0]!r} has no date; add one")
    numbers = period_numbers(cells) or [0]
    clocks = (
        clocks_in(sheet, sheet.time_column)
        if max(numbers) < 25
        else [TimeOfDay(n) for n in numbers]
    )
    days_s = (first_day - UNIX_DAY).total_seconds() + past_midnight(sheet, clocks)
    return days_s, clocks, None


def _hour_column(sheet: Sheet) -> str | None:
    for name, cells in sheet.columns.items():
        spelled = not split_stamp(cells[0]) and re.match(r"\d\d?(:|\s?[-\u2013]\s?\d)", cells[0])
        counted = _PERIOD_HEADING.fullmatch(name) and period_numbers(cells)
        if name != sheet.time_column and (spelled or counted or _HOUR_HEADING.fullmatch(name)):
            return name
    return None


def _localised(wall_s: NDArray[np.float64], zones: list[tzinfo], summer: bool) -> pd.DatetimeIndex:
    wall = pd.DatetimeIndex(np.rint(wall_s * 1e3).astype("datetime64[ms]")).as_unit("us")
    instants, (numbers, distinct) = wall.to_numpy(copy=True), pd.factorize(np.array(zones))
    for number, zone in enumerate(distinct):
        rows = numbers == number
        local = wall[rows].tz_localize(
            zone, ambiguous=np.full(rows.sum(), summer), nonexistent="NaT"
        )
        instants[rows] = local.tz_convert(None).to_numpy()
    return pd.DatetimeIndex(instants, tz="UTC")


def _marks_ends(sheet: Sheet, layout: Layout, column: str, clocks: list[TimeOfDay]) -> bool:
    seconds = {clock.seconds for clock in clocks}
    if layout.stamps is not None:
        return layout.stamps == "end"
    if _END_HEADING.search(column) and not re.search(r"start|begin", column, re.I):
        return True
    if DAY_S in seconds and 0 not in seconds:
        raise InputError(
            f"{sheet.source}: the days run to 24:00, so a time may mark the end of its period; "
            f"set {setting('stamps')} to start or end"
        )
    return False


def dates_and_clocks(sheet: Sheet, layout: Layout) -> tuple[NDArray[np.float64], list[TimeOfDay]]:
    """Read the time column as each row's day, in seconds from 1970, and its time of day."""
    dates, clocks = [], []
    for row, cell in enumerate(sheet.columns[sheet.time_column]):
        parts = split_stamp(cell)
        clock = to_clock(parts[1]) if parts else None
        if parts is None or clock is None:
            raise sheet.fault(row, f"{cell!r} is not a time such as 2024-01-31 13:00")
        dates.append(parts[0])
        clocks.append(clock)
    zones = {clock.zone for clock in clocks}
    if len(zones) > 2 and all(re.fullmatch(r"-\d\d:\d\d", zone) for zone in zones):
        clocks = [
            TimeOfDay(clock.seconds) for clock in clocks
        ]  # intervals after all: "13:00-14:00"
    distinct = list(dict.fromkeys(dates))
    day_first = _day_first(sheet, distinct) if layout.day_first is None else layout.day_first
    days_s = {}
    for text in distinct:
        try:
            days_s[text] = (to_date(text, day_first) - UNIX_DAY).total_seconds()
        except ValueError:
            order = f" with the {'day' if day_first else 'month'} first" if open_order(text) else ""
            raise sheet.fault(dates.index(text), f"{text!r} is not a date{order}") from None
    return np.array([days_s[text] for text in dates]), clocks


def _day_first(sheet: Sheet, dates: Sequence[str]) -> bool:
    unsure = {text: numbers for text in dates if (numbers := open_order(text))}
    if sum(a[0] == b[0] and a[2] != b[2] < 32 for a, b in pairwise(unsure.values())) * 2 > max(
        len(unsure) - 1, 0
    ):
        raise InputError(
            f"{sheet.source}: {dates[0]!r} seems to start with the year; write it in full"
        )
    if any(first > 12 for first, _, _ in unsure.values()):
        return True
    if any(second > 12 for _, second, _ in unsure.values()):
        return False
    if stated := re.search(r"(dd\Wmm)|mm\Wdd", sheet.time_column, re.I):
        return bool(stated[1])
    for text, (first, second, _) in unsure.items():
        if first != second and "." not in text:  # nobody writes month.day.year
            raise InputError(
                f"{sheet.source}: {text!r} could have the day or the month first; "
                "set day_first to true or false (--day-first or --month-first)"
            )
    return True


def serial_times(sheet: Sheet) -> tuple[NDArray[np.float64], list[TimeOfDay]]:
    """Read the time column as Excel's count of local days, or as Unix time in s, ms, us or ns."""
    seconds, clocks = [], []
    for row, cell in enumerate(sheet.columns[sheet.time_column]):
        number = float(cell.replace(",", ".")) if re.fullmatch(r"\d+([.,]\d+)?", cell) else 0.0
        unix = [number / scale for scale in (1, 1e3, 1e6, 1e9) if 3e8 < number / scale < 5e9]
        if not unix and not _EXCEL_DAYS_TO_1970 < number < 80_000:
            raise sheet.fault(row, f"{cell!r} is neither Unix time nor an Excel date")
        seconds.append(unix[0] if unix else round((number - _EXCEL_DAYS_TO_1970) * DAY_S))
        clocks.append(TimeOfDay(0, "Z" if unix else ""))
    return np.array(seconds, dtype=float), clocks


def clocks_in(sheet: Sheet, column: str) -> list[TimeOfDay]:
    """Read a column that holds only times of day."""
    clocks = []
    for row, cell in enumerate(sheet.columns[column]):
        fraction = re.fullmatch(r"\d\d?[.,](\d|\d{3,})", cell)
        clock = to_clock(cell, alone=True) if cell and not fraction else None
        if clock is None or split_stamp(cell):
            raise sheet.fault(row, f"{cell!r} in {column!r} is not a time of day such as 13:00")
        clocks.append(clock)
    return clocks


def period_numbers(cells: Sequence[str]) -> list[int] | None:
    """Return a column's numbers if they may count a day's periods from 1, and else None.

    A period is an hour, a half hour or a quarter hour.
    """
    if not all(re.fullmatch("[0-9]{1,3}", cell) for cell in cells):
        return None
    numbers = [int(cell) for cell in cells]
    return numbers if min(numbers) == 1 and _step_s(max(numbers)) else None


def _step_s(count: int) -> int | None:
    return next((s for s in (3600, 1800, 900) if count * s / 3600 in (23, 24, 25)), None)


def numbered_clocks(
    sheet: Sheet, numbers: list[int], days_s: NDArray[np.float64], zone: tzinfo
) -> list[TimeOfDay] | None:
    """Return the time of day at which each numbered period starts.

    Returns None if the numbers are clock hours that happen to start at 1.
    """
    step_s, last = _step_s(max(numbers)) or 3600, pd.Series(numbers).groupby(days_s).max()
    days = {day_s: UNIX_DAY + timedelta(seconds=day_s) for day_s in last.index}
    lengths_s = {day_s: day_length_s(day, zone) for day_s, day in days.items()}
    if max(numbers) == 23 and (23 * 3600 not in lengths_s.values() or len(set(numbers)) < 23):
        return None
    offsets = {}
    for day_s, count in last.items():
        if count * step_s > max(lengths_s[day_s], DAY_S):
            raise sheet.fault(
                int(np.argmax(days_s == day_s)),
                f"this day has {count} periods, but clocks in {zone} do not go back on it; "
                f"set {setting('timezone')} to the market's zone",
            )
        if count * step_s != DAY_S:  # they count on from midnight, whatever the clocks do
            offsets[day_s] = f"{midnight(days[day_s], zone).astimezone(zone):%z}"
    return [
        TimeOfDay((number - 1) * step_s, offsets.get(day_s, ""))
        for number, day_s in zip(numbers, days_s, strict=True)
    ]


def past_midnight(sheet: Sheet, clocks: list[TimeOfDay]) -> NDArray[np.float64]:
    """Return the seconds to add to rows without dates: a day each time the clock falls back."""
    steps_s = np.diff([clock.seconds for clock in clocks], prepend=0)
    restarts, same_day = steps_s < 0, np.zeros(len(clocks))
    if 2 * restarts.sum() > len(clocks):
        return same_day  # newest first
    names = [cells for cells in sheet.columns.values() if len(set(cells)) > 1]
    # A long file also falls back where its next series starts.
    for row in map(int, np.flatnonzero(restarts)):
        if clocks[row] == clocks[0] and any(cells[row] not in cells[:row] for cells in names):
            return same_day
    return same_day + DAY_S * np.cumsum(restarts)
