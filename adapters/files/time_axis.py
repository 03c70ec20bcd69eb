"""From a file's date and hour columns to UTC instants."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, date, tzinfo
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adapters.files.layout import Layout, setting
from adapters.files.sheet import Sheet
from adapters.files.stamps import Clock, split_stamp
from adapters.files.time_cells import (
    UNIX_DAY,
    clocks_in,
    dates_and_clocks,
    numbered_clocks,
    past_midnight,
    period_numbers,
    serial_times,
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


@dataclass(frozen=True)
class TimeAxis:
    """Each row's time. An hour that the clock repeats has two readings; one it skips has none."""

    earlier: pd.DatetimeIndex
    later: pd.DatetimeIndex
    wall_s: NDArray[np.float64]
    zone: tzinfo
    columns: tuple[str, ...]
    shows_seconds: bool

    def is_newest_first(self, rows: NDArray[np.intp]) -> bool:
        return bool(np.sign(np.diff(self.wall_s[rows])).sum() < 0)

    def instants(self, rows: NDArray[np.intp]) -> pd.DatetimeIndex:
        """For the rows of one series, whose order tells the two repeated hours apart."""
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
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(f"there is no time zone {name!r}; use one like Europe/Rome") from error


def read_axis(sheet: Sheet, layout: Layout, local_zone: tzinfo, first_day: date | None) -> TimeAxis:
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
    """That of the `timezone` setting, which may be an offset."""
    offset = re.fullmatch(r"(utc|gmt)? ?[-+]\d\d?(:?\d\d)?", name, re.I)
    return (offset and exact_zone(name, UTC)) or time_zone(name)


def _spelled_out(cell: str) -> str:
    """A column of offsets may hold plain hours."""
    return f"+{cell}" if re.fullmatch(r"\d\d?(:\d\d)?", cell) else cell


def _days_and_clocks(
    sheet: Sheet, layout: Layout, first_day: date | None
) -> tuple[NDArray[np.float64], list[Clock], str | None]:
    """With the column of the hours, if they have their own. Numbered periods are left at 0."""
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
        clocks_in(sheet, sheet.time_column) if max(numbers) < 25 else [Clock(n) for n in numbers]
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


def _marks_ends(sheet: Sheet, layout: Layout, column: str, clocks: list[Clock]) -> bool:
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
