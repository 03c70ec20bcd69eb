"""Turn the times of a sheet's rows into periods in UTC."""

import re
from datetime import timedelta

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adapters.files.sheet import Sheet
from adapters.files.stamps import day_length_s, midnight
from adapters.files.time_columns import TimeColumns
from adapters.files.times import UNIX_DAY
from adapters.files.zones import zones_of_rows
from twin.steps import DAY_S, HOUR_S, Floats

Rows = NDArray[np.intp]

_STEPS_S = (3600, 1800, 900, 600, 300)
_TO_THE_SECOND = re.compile(r"\d[:.]\d\d[:.]\d\d(?!\d)|^\d{5}[\d.,]{5}")
_SUNDAY = 6
_MONTHS_WHEN_CLOCKS_GO_BACK = (4, 10, 11)


class TimeAxis:
    """The times of a sheet's rows, with the zone of each.

    They become instants one series at a time, since each has its own order and resolution.
    """

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.read = sheet, (read := TimeColumns(sheet))
        self.zones, self.zone_of_row = zones_of_rows(sheet, read)
        """The first zone is that of the rows that name none."""
        self.keys = read.times.wall_s + (0 if read.numbers is None else read.numbers)
        """Numbers that rise with the file's clock, and are equal for rows of the same time."""
        flags = [name for name in read.headed("repeat") if len(set(sheet.columns[name])) <= 2]
        self.repeat_flags = np.array(sheet.columns[flags[0]], dtype=object) if flags else None
        read.used += flags[:1]

    def indexed(self, values: pd.DataFrame, rows: Rows) -> tuple[pd.DataFrame, pd.Series]:
        """Index values, and the ends that their periods state, by UTC time with each time once.

        `values` belong to `rows`, which are one series of a long table, or all of a wide one.
        """
        starts_s, ends_s = self._periods(rows)
        exists = ~np.isnan(starts_s)
        if len(skipped := rows[~exists & values.notna().any(axis=1).to_numpy()]):
            self.sheet.ask(
                f"clocks in {self.zones[0]} skip this time; set `timezone` to the file's own zone, "
                "such as UTC, or UTC+1 for one hour ahead of UTC all year",
                skipped[0],
            )
        index = _times(starts_s[exists]).tz_localize("UTC").as_unit("us")
        frame, rows = values[exists].set_axis(index), rows[exists]
        ends = pd.Series(ends_s[exists], index).dropna()
        if index.is_unique:
            return frame, ends
        if self._is_newest_first(rows):
            frame, ends, rows = frame[::-1], ends[::-1], rows[::-1]
        grouped, kept = frame.groupby(level=0), self.sheet.source.layout.duplicates
        if kept is None and not self.sheet.source.questions:  # else a guess may have caused them
            self._ask_of_repeats(frame.index, rows, (grouped.max() > grouped.min()).any(axis=1))
        return grouped.agg(kept or "last"), ends[~ends.index.duplicated(kept or "last")]

    def times_of(self, rows: Rows, chosen: list[int]) -> pd.DatetimeIndex:
        """Return the UTC times of some of a series' rows, which are given by their positions."""
        starts_s = self._periods(rows)[0][chosen]
        return _times(starts_s[~np.isnan(starts_s)]).tz_localize("UTC").as_unit("us").unique()

    def _ask_of_repeats(self, times: pd.DatetimeIndex, rows: Rows, clashes: pd.Series) -> None:
        """Ask what tells rows of one time apart, unless a value only changed twice in a second."""
        doubtful, lost = times.isin(clashes.index[clashes]), len(rows) - len(clashes)
        is_logged = _TO_THE_SECOND.search(self.sheet.columns[self.read.clock][0])
        if is_logged and clashes.mean() <= 0.5 and lost < len(clashes):
            comes_back = times.duplicated() & np.append(True, times[1:] != times[:-1])
            wall = _times(self.keys[rows])
            is_sunday = (wall.day_of_week == _SUNDAY) & wall.month.isin(_MONTHS_WHEN_CLOCKS_GO_BACK)
            doubtful &= comes_back | (is_sunday & (wall.hour < 4) & (wall.second == 0))
        if not doubtful.any():
            return
        clashing = rows[times == times[doubtful].min()]
        self.sheet.ask(
            f"has the time of line {self.sheet.lines[clashing.min()]} with other values; if clocks "
            "went back then, set `timezone`; if they are of two series, set `name_column`"
            + (
                f". As it is, {len(rows):,} rows have only {len(clashes):,} times; export the full "
                "time of each"
                if lost > max(1, len(rows) // 4)
                else "; if one corrects the other, set `duplicates` to first or last, which leaves "
                f"out {lost:,} of {len(rows):,} rows"
            ),
            clashing.max(),
        )

    def _is_newest_first(self, rows: Rows) -> bool:
        """Tell whether time mostly runs backwards over these rows."""
        return bool(np.sign(np.diff(self.keys[rows])).sum() < 0)

    def _periods(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return the Unix times at which one series' rows start and end.

        A start is NaN if the clocks skip it, and an end is NaN if the file does not state it.
        """
        read = self.read
        days_s, clock_s = read.times.days_s[rows], read.times.clock_s[rows]
        length_s = read.times.length_s[rows]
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
        wall, both = _times(wall_s), np.empty((2, len(rows)))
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
            steps_s = np.diff(clock_s) * (-1 if self._is_newest_first(rows) else 1)
            if len(falls := np.flatnonzero((steps_s < -8 * HOUR_S) & (np.diff(days_s) == 0))):
                raise self.sheet.fault(
                    "the hours run from 12 to 1 again, but nothing says AM or PM; "
                    "add a column AM/PM, or export the times on a 24-hour clock",
                    rows[falls[0] + 1],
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
            if not (minutes := self.sheet.source.layout.period_min):
                day = UNIX_DAY + timedelta(seconds=is_open.idxmax())
                self.sheet.ask(
                    f"the {counts[is_open].iloc[0]:g} periods of {day} do not show its resolution; "
                    "set `period_min` to the minutes that each of them lasts"
                )
            steps_s[is_open] = 60 * minutes if minutes else _STEPS_S[-1]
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
                counts_on = last_s < day_length and (is_counted or top_s == day_length)
            elif day_length > DAY_S:
                is_part = last_s < DAY_S - HOUR_S and len(set(clock_s[own])) == own.sum()
                is_flagged = self.repeat_flags is not None
                counts_on = last_s >= DAY_S or (is_counted and is_part and not is_flagged)
            elif counts_on := is_counted or top_s > DAY_S:
                self.sheet.ask(
                    f"this day has {own.sum()} periods, but clocks in {self.zones[0]} do not go "
                    "back on it; set `timezone` to the market's zone",
                    rows[own][0],
                )
            if counts_on:
                day = UNIX_DAY + timedelta(seconds=day_s)
                both[:, own] = midnight(day, self.zones[0]).timestamp() + clock_s[own]

    def _is_second(self, rows: Rows, both: Floats) -> NDArray[np.bool_]:
        """Tell which rows lie in the second of two hours of the same name."""
        earlier, second = both[0], np.zeros(len(rows), dtype=bool)
        repeated = np.flatnonzero(earlier < both[1])[:: -1 if self._is_newest_first(rows) else 1]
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


def _times(seconds: Floats) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.rint(seconds * 1e3).astype("datetime64[ms]"))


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
