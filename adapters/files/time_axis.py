"""Turn the times of a sheet's rows into periods in UTC."""

import re
from dataclasses import dataclass
from datetime import UTC, date, timedelta, tzinfo
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adapters.files.layout import Layout, setting
from adapters.files.sheet import Sheet
from adapters.files.stamps import day_length_s, midnight
from adapters.files.time_columns import TimeColumns
from adapters.files.times import UNIX_DAY
from adapters.files.zones import cell_zone, exact_zone, names_a_zone, sheet_zone, zone_column
from twin.errors import InputError
from twin.steps import DAY_S, HOUR_S, Floats

Rows = NDArray[np.intp]

_STEPS_S = (3600, 1800, 900, 600, 300)


@dataclass(frozen=True)
class TimeAxis:
    """The times of a sheet's rows, with the zone of each.

    They become instants one series at a time, since each has its own order and resolution.
    """

    sheet: Sheet
    read: TimeColumns
    zones: list[tzinfo]  # the first is that of rows that name none
    zone_of_row: Rows
    repeat_flags: NDArray[np.object_] | None
    period_s: int | None
    keys: Floats
    """Numbers that rise with the file's clock, and are equal for rows of the same time."""

    @property
    def shows_seconds(self) -> bool:
        """Whether the times are a logger's, to the second."""
        cell = self.sheet.columns[self.read.clock][0]
        return bool(re.search(r"\d[:.]\d\d[:.]\d\d(?!\d)|^\d{5}[\d.,]{5}", cell))

    def is_newest_first(self, rows: Rows) -> bool:
        """Tell whether time mostly runs backwards over these rows."""
        return bool(np.sign(np.diff(self.keys[rows])).sum() < 0)

    def periods(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return the Unix times at which one series' rows start and end.

        A start is NaN if the clocks skip it, and an end is NaN if the file does not state it.
        """
        read = self.read
        days_s, clock_s, length_s = (each[rows] for each in read.times[:3])
        self._refuse_half_days(rows, days_s, clock_s)
        if read.numbers is not None:
            length_s = self._numbered_lengths(days_s, read.numbers[rows])
            clock_s = clock_s + read.numbers[rows] * length_s
        both = self._localised(rows, days_s + clock_s)
        if read.marks_ends:
            length_s = np.where(length_s > 0, length_s, _lengths_before(days_s + clock_s))
            clock_s = clock_s - length_s
            # At a change of the clocks, an end is spelled on the new clock or on its start's.
            both = max(self._localised(rows, days_s + clock_s), both - length_s, key=_fit)
        self._count_on(rows, clock_s, length_s, both)
        starts_s = np.where(self._is_second(rows, both), both[1], both[0])
        return starts_s, _ends(starts_s, days_s + clock_s, length_s)

    def _localised(self, rows: Rows, wall_s: Floats) -> Floats:
        """Return the earlier and the later instant of each time, which differ if it repeats."""
        wall = pd.DatetimeIndex(np.rint(wall_s * 1e3).astype("datetime64[ms]"))
        both = np.empty((2, len(rows)))
        for number in np.unique(self.zone_of_row[rows]):
            own = self.zone_of_row[rows] == number
            for k, summer in enumerate((True, False)):
                local = wall[own].tz_localize(
                    self.zones[number], ambiguous=np.full(own.sum(), summer), nonexistent="NaT"
                )
                both[k, own] = np.where(local.isna(), np.nan, local.as_unit("ms").asi8 / 1e3)
        return both

    def _refuse_half_days(self, rows: Rows, days_s: Floats, clock_s: Floats) -> None:
        if clock_s.min() >= HOUR_S and clock_s.max() < 13 * HOUR_S:
            steps_s = np.diff(clock_s) * (-1 if self.is_newest_first(rows) else 1)
            if len(falls := np.flatnonzero((steps_s < -8 * HOUR_S) & (np.diff(days_s) == 0))):
                raise self.sheet.fault(
                    rows[falls[0] + 1],
                    "the hours run from 12 to 1 again, but nothing says AM or PM; "
                    "add a column AM/PM, or export the times on a 24-hour clock",
                )

    def _numbered_lengths(self, days_s: Floats, numbers: Floats) -> Floats:
        """Return the length of each numbered period. The resolution may change from day to day."""
        counts, whole_s = pd.Series(numbers + 1).groupby(days_s).max(), self.read.numbered_s
        steps_s = pd.Series(np.nan, counts.index)
        for day_s, count in counts.items():
            fitting = (DAY_S, self._day_s(day_s), DAY_S + HOUR_S) if whole_s == DAY_S else [whole_s]
            steps_s[day_s] = next((s for s in _STEPS_S if count * s in fitting), np.nan)
        # A day that was cut short has the resolution of its neighbours, and may look coarser.
        before, after = steps_s.ffill().shift(), steps_s.bfill().shift(-1)
        around = before.fillna(after).where(before.isna() | after.isna() | (before == after))
        steps_s = steps_s.mask((steps_s > before) & (steps_s != after), 0).fillna(around)
        if (is_open := ~(steps_s > 0) | (counts * steps_s > whole_s + HOUR_S)).any():
            if not self.period_s:
                day = UNIX_DAY + timedelta(seconds=is_open.idxmax())
                self.sheet.ask(
                    f"the {counts[is_open].iloc[0]:g} periods of {day} do not show its resolution; "
                    f"set {setting('period_min')} to the minutes that each of them lasts"
                )
            steps_s[is_open] = self.period_s or _STEPS_S[-1]
        return np.asarray(steps_s[days_s])

    def _day_s(self, day_s: float) -> int:
        return day_length_s(UNIX_DAY + timedelta(seconds=day_s), self.zones[0])

    def _count_on(self, rows: Rows, clock_s: Floats, length_s: Floats, both: Floats) -> None:
        """Correct `both` on the days whose periods count from midnight, whatever the clocks do."""
        days_s, is_counted = self.read.times.days_s[rows], self.read.is_counted
        odd = np.isnan(both[0]) | (both[0] != both[1]) | (clock_s >= DAY_S)
        for day_s in np.unique(days_s[odd & (self.zone_of_row[rows] == 0)]):
            own, day_length = days_s == day_s, self._day_s(day_s)
            last_s, top_s = clock_s[own].max(), (clock_s + np.nan_to_num(length_s))[own].max()
            if day_length < DAY_S:
                counts_on = top_s == day_length or (is_counted and last_s < day_length)
            elif day_length > DAY_S:
                is_part = last_s < DAY_S - HOUR_S and len(set(clock_s[own])) == own.sum()
                is_flagged = self.repeat_flags is not None
                counts_on = last_s >= DAY_S or (is_counted and is_part and not is_flagged)
            elif counts_on := is_counted or top_s > DAY_S:
                self.sheet.ask(
                    f"this day has {own.sum()} periods, but clocks in {self.zones[0]} do not go "
                    f"back on it; set {setting('timezone')} to the market's zone",
                    rows[own][0],
                )
            if counts_on:
                day = UNIX_DAY + timedelta(seconds=day_s)
                both[:, own] = midnight(day, self.zones[0]).timestamp() + clock_s[own]

    def _is_second(self, rows: Rows, both: Floats) -> NDArray[np.bool_]:
        """Tell which rows lie in the second of two hours of the same name."""
        earlier, second = both[0], np.zeros(len(rows), dtype=bool)
        repeated = np.flatnonzero(earlier < both[1])[:: -1 if self.is_newest_first(rows) else 1]
        nights = np.split(repeated, np.flatnonzero(abs(np.diff(earlier[repeated])) > DAY_S) + 1)
        for night in filter(len, nights):
            before = np.flatnonzero(earlier < earlier[night].min())
            if self.repeat_flags is not None and len(before):
                # Some flag the summer and some the repeat. Either way, the flag changes.
                flags = self.repeat_flags[rows]
                second[night] = flags[night] != flags[before[earlier[before].argmax()]]
            if not second[night].any():
                second[night[1:]] = _in_second_hour(np.diff(earlier[night]))
        return second


def _in_second_hour(steps_s: Floats) -> NDArray[np.bool_]:
    if (steps_s < 0).any():
        return np.cumsum(steps_s < 0) > 0
    # Sorted by the clock, each time comes twice.
    if len(steps_s) % 2 and not steps_s[::2].any() and steps_s[1::2].all():
        return np.equal(steps_s, 0)
    return np.zeros(len(steps_s), dtype=bool)


def _fit(both: Floats) -> int:
    """The more times come twice where the clocks go back, and the fewer are skipped, the better."""
    return int((both[0] < both[1]).sum() - np.isnan(both[0]).sum())


def _lengths_before(ends_s: Floats) -> Floats:
    """Return the lengths of periods that are known by their ends.

    Three equal steps show a resolution. A longer step beside them spans a gap.
    """
    edges_s, rows = np.unique(ends_s, return_inverse=True)
    steps = pd.Series(edges_s).diff()
    is_regular = steps.groupby((steps != steps.shift()).cumsum()).transform("size") >= 3
    usual = steps.where(is_regular).bfill().ffill()
    return np.asarray(np.fmin(steps, usual).bfill().fillna(0))[rows]


def _ends(starts_s: Floats, wall_s: Floats, length_s: Floats) -> Floats:
    """Return the instants at which periods end, from their lengths on the clock."""
    if np.isnan(length_s).all():
        return length_s
    distinct, rows = np.unique(starts_s, return_index=True)
    following = rows[np.searchsorted(distinct, starts_s, side="right").clip(max=len(rows) - 1)]
    step_s, short_s = starts_s[following] - starts_s, wall_s[following] - wall_s - length_s
    for tick_s in (1e-3, 1, 60, DAY_S):  # an end may be the period's last second, minute or day
        if np.isclose(short_s, tick_s, atol=1e-4).mean() >= 0.5:
            length_s, short_s = length_s + tick_s, short_s - tick_s
    meets = (short_s.round() % DAY_S == 0) & (step_s > 0) & (step_s <= length_s + HOUR_S)
    return np.rint(starts_s + np.where(meets, step_s, length_s))


def time_zone(name: str) -> ZoneInfo:
    """Return the zone with this IANA name. Raises InputError if there is none."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(f"there is no time zone {name!r}; use one like Europe/Rome") from error


def given_zone(name: str) -> tzinfo:
    """Return the zone of the `timezone` setting, which is a name or an offset."""
    offset = re.fullmatch(r"(utc|gmt)? ?[-+]\d\d?(:?\d\d)?", name, re.I)
    return (offset and exact_zone(name, UTC)) or time_zone(name)


def read_axis(sheet: Sheet, layout: Layout, local_zone: tzinfo, first_day: date | None) -> TimeAxis:
    """Read the time and the zone of each row of a sheet, and ask about what is in doubt."""
    read = TimeColumns(sheet, layout, first_day)
    named, given = read.times.zones, given_zone(layout.timezone) if layout.timezone else None
    headings = " ".join(dict.fromkeys([read.stamp, read.clock]))
    if of_rows := zone_column(sheet):
        read.used.append(of_rows.name)
        if not given and not names_a_zone(headings, local_zone):
            named = [own or stated for own, stated in zip(named, of_rows.zones, strict=True)]
    days = np.unique(read.times.days_s).tolist()

    @cache
    def zone_of(text: str) -> tzinfo:
        if given:
            return (text and exact_zone(text, given)) or given
        if text:
            return cell_zone(sheet, text, local_zone, days)
        in_cells = sorted({*named, *read.times.end_zones} - {""})
        return sheet_zone(sheet, headings, in_cells, local_zone, days)

    numbers, texts = pd.factorize(np.array(named, dtype=object), sort=True)
    flags = next((n for n in read.headed("repeat") if len(set(sheet.columns[n])) <= 2), None)
    read.used += [flags] if flags else []
    return TimeAxis(
        sheet,
        read,
        list(map(zone_of, texts)),
        numbers,
        np.array(sheet.columns[flags], dtype=object) if flags else None,
        layout.period_min and 60 * layout.period_min,
        read.times.wall_s + (0 if read.numbers is None else read.numbers),
    )
