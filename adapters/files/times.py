"""Read one column of a sheet as days, times of day and lengths of periods."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cache
from itertools import pairwise

import numpy as np

from adapters.files.sheet import SERIAL, Sheet
from adapters.files.stamps import TimeOfDay, open_order, split_stamp, to_clock, to_date
from twin.steps import DAY_S, HOUR_S, Floats

UNIX_DAY = date(1970, 1, 1)

_EXCEL_DAYS_TO_1970 = 25569
_COUNT = re.compile(r"(?:HE?|Hour|[PQ])? ?([0-9]{1,3})(?:Q([1-4])|\.0)?", re.I)
_DATE_AND_HOUR = re.compile(r"20[0-4]\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d")  # or Unix time from 2033


@dataclass
class Times:
    """The time of each row on the file's own clock. What a row does not state is NaN or ""."""

    days_s: Floats  # from 1970
    clock_s: Floats
    length_s: Floats
    zones: Sequence[str]
    end_zones: Sequence[str] = ()

    @property
    def wall_s(self) -> Floats:
        """The seconds from 1970, as if the clocks never changed."""
        return np.nan_to_num(self.days_s) + self.clock_s

    def seconds_until(self, days_s: Floats, clock_s: Floats) -> Floats:
        """Return the time from each row to its end. An end without a date comes within a day."""
        by_clock = DAY_S - (self.clock_s - clock_s) % DAY_S
        return np.where(np.isnan(days_s), by_clock, days_s + clock_s - self.wall_s)


def times_in(sheet: Sheet, column: str, day_first: bool, strict: bool = True) -> Times:
    """Read a column of dates, times of day, both, or intervals of them.

    A cell that is none of these raises InputError if `strict`, and else states nothing.
    """
    cells = sheet.columns[column]
    if all(map(_DATE_AND_HOUR.fullmatch, cells)):
        cells = [f"{cell}00" for cell in cells]
    is_dated = any(map(split_stamp, (cells[0], cells[-1])))
    is_serial = not is_dated and bool(SERIAL.fullmatch(cells[0]))

    @cache
    def day_s(text: str) -> float:
        try:
            return (to_date(text, day_first) - UNIX_DAY).total_seconds() if text else np.nan
        except ValueError:
            order = f" with the {'day' if day_first else 'month'} first" if open_order(text) else ""
            raise ValueError(f"{text!r} is not a date{order}") from None

    read: dict[str, tuple[float, float, TimeOfDay]] = {}
    for cell in dict.fromkeys(cells):
        try:
            if is_serial:
                read[cell] = np.nan, *_serial(cell)
            else:
                day, clock = _stamp(cell) if is_dated else ("", _time_of_day(cell, column))
                read[cell] = day_s(clock.end_date), day_s(day), clock
        except ValueError as error:
            if strict:
                raise sheet.fault(str(error), cells.index(cell)) from None
            read[cell] = np.nan, np.nan, TimeOfDay(np.nan)
    end_days_s, days_s, clocks = zip(*map(read.__getitem__, cells), strict=True)
    clock_s, zones, _, end_s, end_zones = zip(*clocks, strict=True)
    times = Times(np.array(days_s), np.array(clock_s, float), np.array([]), zones, end_zones)
    times.length_s = times.seconds_until(np.array(end_days_s), np.array(end_s))
    if all(re.fullmatch(r"-\d\d:\d\d", zone) for zone in set(zones)):
        _take_offsets_as_ends(times, is_iso=bool(re.search(r"\dT\d|:\d\d:", cells[0])))
    return times


def _take_offsets_as_ends(times: Times, is_iso: bool) -> None:
    """Read "13:00-14:00" after a date as an interval, if it does not behave as an offset does."""
    ends = {zone: HOUR_S * int(zone[1:3]) + 60 * int(zone[4:]) for zone in set(times.zones)}
    end_s = np.array([ends[zone] for zone in times.zones], float)
    length_s = times.seconds_until(end_s + np.nan, end_s)
    are_periods = length_s.max() <= HOUR_S or set(end_s % DAY_S) == set(times.clock_s)
    if len(ends) > 2 or (are_periods and not is_iso):
        times.length_s, times.zones = length_s, [""] * len(end_s)


def _stamp(cell: str) -> tuple[str, TimeOfDay]:
    day, rest = split_stamp(cell) or ("", "")
    if not day or (clock := to_clock(rest)) is None:
        what = repr(cell) if cell else "an empty or merged cell"
        raise ValueError(f"{what} is not a time such as 2024-01-31 13:00")
    return day, clock


def _time_of_day(cell: str, column: str) -> TimeOfDay:
    is_fraction = re.fullmatch(r"\d\d?[.,](\d|\d{3,})", cell)
    if not cell or is_fraction or split_stamp(cell) or not (clock := to_clock(cell, alone=True)):
        raise ValueError(f"{cell!r} in {column!r} is not a time of day such as 13:00")
    return clock


def _serial(cell: str) -> tuple[float, TimeOfDay]:
    """Read Excel's count of local days, or Unix time in s, ms, us or ns."""
    number = float(cell.replace(",", ".")) if SERIAL.fullmatch(cell) else 0.0
    unix = [number / scale for scale in (1, 1e3, 1e6, 1e9) if 3e8 < number / scale < 5e9]
    if not unix and not _EXCEL_DAYS_TO_1970 < number < 80_000:
        raise ValueError(f"{cell!r} is neither Unix time nor an Excel date")
    seconds = unix[0] if unix else round((number - _EXCEL_DAYS_TO_1970) * DAY_S)
    return seconds // DAY_S * DAY_S, TimeOfDay(seconds % DAY_S, "Z" if unix else "")


def is_day_first(sheet: Sheet, column: str) -> bool:
    """Tell whether a column's dates have the day before the month, and ask if they do not show."""
    cells = sheet.columns[column]
    year_last = (cell for cell in dict.fromkeys(cells) if not cell[:4].isdecimal())
    dates = (parts[0] for parts in map(split_stamp, year_last) if parts)
    unsure = {text: numbers for text in dict.fromkeys(dates) if (numbers := open_order(text))}
    last_moves = sum(a[0] == b[0] and a[2] != b[2] < 32 for a, b in pairwise(unsure.values()))
    if 2 * last_moves > max(len(unsure) - 1, 0):
        raise sheet.fault(f"{cells[0]!r} seems to start with the year; write it in full", 0)
    if any(first > 12 for first, _, _ in unsure.values()):
        return True
    if any(second > 12 for _, second, _ in unsure.values()):
        return False
    if stated := re.search(r"(dd\Wmm)|mm\Wdd", column, re.I):
        return bool(stated[1])
    # Nobody writes month.day.year.
    if text := next((t for t, (a, b, _) in unsure.items() if a != b and "." not in t), None):
        sheet.ask(
            f"{text!r} could have the day or the month first; "
            "set day_first to true or false (--day-first or --month-first)"
        )
    return True


def counted(cells: Sequence[str]) -> Floats | None:
    """Return a column's numbers if they may count hours or periods, as 7, H07 and H2Q3 do."""
    numbers = {}
    for cell in set(cells):
        if not (found := _COUNT.fullmatch(cell)):
            return None
        numbers[cell] = 4 * (int(found[1]) - 1) + int(found[2]) if found[2] else int(found[1])
    return np.array([numbers[cell] for cell in cells], dtype=float)


def past_midnight(sheet: Sheet, clock_s: Floats) -> Floats:
    """Return the seconds to add to rows without dates: a day each time the clock falls back."""
    restarts, same_day = np.diff(clock_s, prepend=0) < 0, np.zeros(len(clock_s))
    if 2 * restarts.sum() > len(clock_s):
        return same_day  # newest first
    names = [cells for cells in sheet.columns.values() if len(set(cells)) > 1]
    # A long file also falls back where its next series starts.
    for row in map(int, np.flatnonzero(restarts)):
        if clock_s[row] == clock_s[0] and any(cells[row] not in cells[:row] for cells in names):
            return same_day
    return same_day + DAY_S * np.cumsum(restarts)
