"""Read one column of a sheet as days, times of day and lengths of periods."""

import re
from collections.abc import Sequence
from datetime import date
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from adapters.files.sheet import SERIAL, Sheet
from adapters.files.stamps import TimeOfDay, open_order, split_stamp, to_clock, to_date
from twin.steps import DAY_S, Floats

UNIX_DAY = date(1970, 1, 1)

_EXCEL_DAYS_TO_1970 = 25569
_UNREAD = np.nan, TimeOfDay(np.nan)


class Times(NamedTuple):
    """The time of each row on the file's own clock. What a row does not state is NaN or ""."""

    days_s: Floats  # from 1970
    clock_s: Floats
    length_s: Floats
    zones: list[str]
    end_zones: set[str]

    @property
    def wall_s(self) -> Floats:
        """The seconds from 1970, as if the clocks never changed."""
        return np.nan_to_num(self.days_s) + self.clock_s

    def seconds_until(self, ends: "Times") -> Floats:
        """Return the time from each row to its end. An end without a date comes within a day."""
        by_clock = DAY_S - (self.clock_s - ends.clock_s) % DAY_S
        return np.where(np.isnan(ends.days_s), by_clock, ends.wall_s - self.wall_s)


def times_in(sheet: Sheet, column: str, day_first: bool, strict: bool = True) -> Times:
    """Read a column of dates, times of day, both, or intervals of them.

    A cell that is none of these raises InputError if `strict`, and else states nothing.
    """
    cells = sheet.columns[column]
    is_dated = any(map(split_stamp, (cells[0], cells[-1])))
    is_serial = not is_dated and bool(SERIAL.fullmatch(cells[0]))

    @cache
    def day_s(text: str) -> float:
        try:
            return (to_date(text, day_first) - UNIX_DAY).total_seconds()
        except ValueError:
            order = f" with the {'day' if day_first else 'month'} first" if open_order(text) else ""
            raise ValueError(f"{text!r} is not a date{order}") from None

    read: dict[str, tuple[float, TimeOfDay, float]] = {}
    for cell in dict.fromkeys(cells):
        try:
            if is_serial:
                read[cell] = *_serial(cell), np.nan
            else:
                day, clock = _stamp(cell) if is_dated else ("", _time_of_day(cell, column))
                days_s = [day_s(text) if text else np.nan for text in (day, clock.end_date)]
                read[cell] = days_s[0], clock, days_s[1]
        except ValueError as error:
            if strict:
                raise sheet.fault(cells.index(cell), str(error)) from None
            read[cell] = *_UNREAD, np.nan
    zones = {clock.zone for _, clock, _ in read.values()}
    if len(zones) > 2 and all(re.fullmatch(r"-\d\d:\d\d", zone) for zone in zones):
        for cell, (start_s, clock, _) in read.items():  # intervals after all: "13:00-14:00"
            end_s = 3600 * int(clock.zone[1:3]) + 60 * int(clock.zone[4:])
            read[cell] = start_s, TimeOfDay(clock.seconds, end_s=end_s), np.nan
    rows = [read[cell] for cell in cells]
    days, clock_s, end_days, end_s = np.array([(a, c.seconds, b, c.end_s) for a, c, b in rows]).T
    end_zones = {clock.end_zone for _, clock, _ in read.values()}
    times = Times(days, clock_s, end_s, [clock.zone for _, clock, _ in rows], end_zones)
    ends = times._replace(days_s=end_days, clock_s=end_s)
    return times._replace(length_s=times.seconds_until(ends))


def _stamp(cell: str) -> tuple[str, TimeOfDay]:
    day, rest = split_stamp(cell) or ("", "")
    if not day or (clock := to_clock(rest)) is None:
        raise ValueError(f"{cell!r} is not a time such as 2024-01-31 13:00")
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
    dates = (parts[0] for cell in dict.fromkeys(cells) if (parts := split_stamp(cell)))
    unsure = {text: numbers for text in dict.fromkeys(dates) if (numbers := open_order(text))}
    last_moves = sum(a[0] == b[0] and a[2] != b[2] < 32 for a, b in pairwise(unsure.values()))
    if 2 * last_moves > max(len(unsure) - 1, 0):
        raise sheet.fault(0, f"{cells[0]!r} seems to start with the year; write it in full")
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
        if not (
            found := re.fullmatch(r"(?:HE?|Hour|[PQ])? ?([0-9]{1,3})(?:Q([1-4])|\.0)?", cell, re.I)
        ):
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
