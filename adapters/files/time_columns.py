"""Put each row's time together from all the columns that bear on it.

Beside its date, a row may have a time of day, AM or PM, the number of an hour or a period, an end
and a length. A column is known by its cells where they show what it is, and else by its heading.
"""

import re
from collections.abc import Iterator

import numpy as np

from adapters.files.headings import NAME, time_roles, unit_in, without_unit, words_of
from adapters.files.sheet import SERIAL, Sheet
from adapters.files.stamps import looks_like_time, split_stamp
from adapters.files.times import UNIX_DAY, Times, counted, is_day_first, past_midnight, times_in
from twin.errors import warn_once
from twin.steps import DAY_S, HOUR_S, Floats

_WHOLE_DAYS = (23, 24, 25, 48, 96)  # periods
_BEFORE_NOON = frozenset({"am", "a", "vorm", "上午", "午前", "오전"})
_AFTER_NOON = frozenset({"pm", "p", "nachm", "下午", "午後", "오후"})
_CLOCK = re.compile(r"\d\d?(:|h\d\d$|\s?[-\u2013]\s?\d|\s?[ap]m\b)", re.I)
_LENGTH = re.compile(
    r"(?:PT)?(\d+(?:\.\d+)?) ?(?:(ms)|(s)(?:ec\w*)?|(m)(?:in\w*)?|(h)(?:r|ours?)?)", re.I
)
_SECONDS_IN = {"s": 1, "m": 60, "h": HOUR_S, "ms": 1e-3}
_SAYS_ENDS = re.compile(  # but not "Period ending 30 June"
    r"(?:hour|interval|period)[ _-]?end(?:ing)?\b(?!\W*(?:\w+ )?\d)|stamps?\W+end\b"
    r"|\b(?:end|ende|fin)[ _-](?:of|des|der|de|du)[ _-](?:\w+ )?(?:p[eé]riod|interval|hour|stunde)",
    re.I,
)


class TimeColumns:
    """The times of a sheet's rows on its own clock, and the columns that they come from."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet, self._layout = sheet, sheet.source.layout
        stamps = [name for name in sheet.columns if self._holds_stamps(name)]
        self.stamp = self.clock = self._best_of(stamps) if stamps else sheet.time_column
        """The columns of the dates and of the times of day, which may be the same."""
        self.used = [self.stamp]
        self.numbers: Floats | None = None
        """Where periods are numbered, each row's number from 0, which counts on from `times`."""
        self.numbered_s = DAY_S
        """The time that those numbers divide: a day or an hour."""
        given = self._layout.day_first
        self._day_first = is_day_first(sheet, self.stamp) if given is None else given
        self.is_counted = False
        """Whether the rows are a day's periods by their number, and not times on a clock."""
        self._shows_ends = False
        self.times = self._times_in(self.stamp) if stamps else self._undated()
        has_clock = not stamps or self.times.clock_s.any()
        if not has_clock:
            self._take_hours()
        self._take_halves()
        self._move_last_midnights()
        self._take_parts_of_hours()
        if has_clock and stamps:
            self._take_intervals()
            self._take_repeated_numbers()
        self._take_ends([name for name in stamps if name != self.stamp])
        self._take_lengths()
        self.is_counted |= self.numbers is not None
        self.marks_ends = not self.is_counted and self._marks_ends()
        """Whether `times` are the ends of their periods."""
        if self.marks_ends:
            self._round_up_ends()

    @property
    def unused(self) -> list[str]:
        """The columns that do not bear on the time."""
        return [name for name in self._sheet.columns if name not in self.used]

    def headed(self, *roles: str) -> Iterator[str]:
        """Yield the unused columns whose heading has one of these roles, and no other word."""
        for name in self.unused:
            if (own := time_roles(name)).intersection(roles) and not own & {"other", "aside"}:
                yield name

    def _times_in(self, name: str, strict: bool = True) -> Times:
        return times_in(self._sheet, name, self._day_first, strict)

    def _holds_stamps(self, name: str) -> bool:
        cells = self._sheet.columns[name]
        if name == self._sheet.time_column:
            return any(map(split_stamp, (cells[0], cells[-1]))) or bool(SERIAL.fullmatch(cells[0]))
        cell = cells[0] or cells[-1]
        if re.fullmatch(r"\d{10}(\d{3})?|4\d{4}[.,]\d+", cell):
            return bool(time_roles(name) & {"start", "end"}) and "other" not in time_roles(name)
        return bool(split_stamp(cell)) and looks_like_time(cell)

    def _clocks(self) -> list[str]:
        """List the unused columns that hold times of day."""
        firsts = ((name, self._sheet.columns[name][0]) for name in self.unused)
        spelled = (name for name, cell in firsts if _CLOCK.match(cell) and not split_stamp(cell))
        return [name for name in spelled if not time_roles(name) & {"length", "aside"}]

    def _whole_hours(self, role: str) -> list[str]:
        """List the unused columns of whole hours whose heading says no more than this role."""
        names = (name for name in self.headed(role) if time_roles(name) <= {role, "hour"})
        numbers = {name: counted(self._sheet.columns[name]) for name in names}
        return [name for name, hours in numbers.items() if hours is not None and hours.max() <= 25]

    def _best_of(self, stamps: list[str]) -> str:
        """Choose the first column that gives each period's start, and its twin in UTC if any."""
        sheet, layout = self._sheet, self._layout
        if layout.time_column or len(stamps) == 1:
            return sheet.time_column if layout.time_column else stamps[0]
        counts = {name: len(set(sheet.columns[name])) for name in stamps}

        def rank(name: str) -> tuple[bool, ...]:
            cells, is_constant = set(sheet.columns[name]), counts[name] == 1
            has_clock = any(SERIAL.fullmatch(c) or re.search("[1-9]", _clock(c)) for c in cells)
            is_aside = "aside" in time_roles(name) or (name != stamps[0] and "" in cells)
            return is_aside, is_constant and has_clock, not has_clock, _is_end(name), is_constant

        best = min(stamps, key=rank)
        starts = (n for n in stamps if time_roles(n) - {"hour", "period"} == {"start"})
        best = next((n for n in starts if (counts[n], rank(n)) == (counts[best], rank(best))), best)
        alike = (n for n in filter(_is_utc, stamps) if time_roles(n) <= time_roles(best) | {"hour"})
        twins = (name for name in alike if rank(name) <= rank(best))
        return best if layout.timezone or _is_utc(best) else next(twins, best)

    def _undated(self) -> Times:
        sheet, cells = self._sheet, self._sheet.columns[self.stamp]
        if (first_day := sheet.source.first_day) is None:
            raise sheet.fault(f"{cells[0]!r} has no date such as 2024-01-31 in its row; add one", 0)
        numbers = counted(cells)
        if numbers is not None and numbers.min() == 1 and numbers.max() in (24, 48, 96):
            self.numbers, zeros = numbers - 1, np.zeros(len(cells))
            times, order = Times(zeros, zeros, zeros + np.nan, [""] * len(cells)), numbers
        else:
            order = (times := self._times_in(self.stamp)).clock_s
        times.days_s = (first_day - UNIX_DAY).total_seconds() + past_midnight(sheet, order)
        return times

    def _take_hours(self) -> None:
        """Add the time of day to dates: a clock's, a numbered period's, or an hour's."""
        columns = self._sheet.columns
        clocks = sorted(self._clocks(), key=_is_end)
        starts = [name for name in self._whole_hours("start") if time_roles(name) == {"start"}]
        counters = {
            name: numbers
            for name in [*self.headed("hour", "period"), *starts]
            if (numbers := counted(columns[name])) is not None and "length" not in time_roles(name)
        }
        hours = [n for n in self.headed("hour") if not time_roles(n) & {"period", "length"}]
        hours = sorted(hours + starts, key=_is_end)
        if not (clocks or hours or counters):
            counters = dict(self._fills_days())
        periods = [
            name
            for name, numbers in counters.items()
            if np.ptp(numbers) and numbers.max() > (25 if hours else 0) and name not in hours[:1]
        ]
        self.clock = next(iter(clocks + periods + hours), self.stamp)
        self.used += [self.clock, *(name for name in hours[:1] if name in counters)]
        if self.clock == self.stamp:
            return
        if (numbers := counters.get(self.clock)) is None:
            read = self._times_in(self.clock)
            read.zones = [own or day for own, day in zip(read.zones, self.times.zones, strict=True)]
            self.times, read.days_s = read, self.times.days_s
        elif self.clock in periods or numbers.max() > 25:
            self.numbers = numbers - min(numbers.min(), 1)
        else:
            self.is_counted = self._count_from_one(numbers)
            self.times.clock_s = (numbers - self.is_counted) * HOUR_S

    def _fills_days(self) -> Iterator[tuple[str, Floats]]:
        """Yield a column that counts through a whole day, whatever its heading."""
        for name, cells in list(self._sheet.columns.items())[:-1]:
            if not NAME.fullmatch(name) and (numbers := counted(cells)) is not None:
                in_first = np.unique(numbers[self.times.days_s == self.times.days_s[0]])
                if in_first[0] <= 1 and len(in_first) == np.ptp(in_first) + 1 in _WHOLE_DAYS:
                    yield name, numbers
                    return

    def _count_from_one(self, hours: Floats) -> bool:
        """Tell whether hour 1 is the one from midnight."""
        if not hours.min() or self._halves():
            return False
        if hours.max() >= 24 or _is_end(self.clock):
            return True
        if self._layout.stamps or hours.min() > 1 or "start" in time_roles(self.clock):
            return self._layout.stamps == "end"
        if len(np.unique(hours)) < 23:
            self._ask_stamps(f"{self.clock!r} counts from 1")
        return True

    def _halves(self) -> str | None:
        """Return the column that says AM or PM, if any does."""
        for name, cells in self._sheet.columns.items():
            if _half(cells[0]) in _BEFORE_NOON | _AFTER_NOON and not NAME.fullmatch(name):
                found = set(map(_half, set(cells)))
                if found <= _BEFORE_NOON | _AFTER_NOON and found not in ({"a"}, {"p"}):
                    return name
        return None

    def _take_halves(self) -> None:
        if name := self._halves():
            self.used.append(name)
            is_later = np.array([_half(cell) in _AFTER_NOON for cell in self._sheet.columns[name]])
            if self.times.clock_s.max() < 13 * HOUR_S:  # else the clock has 24 hours anyway
                self.times.clock_s = self.times.clock_s % (DAY_S / 2) + DAY_S / 2 * is_later

    def _move_last_midnights(self) -> None:
        """Read 00:00 as 24:00 if it always follows the last hour of the same date."""
        days_s, clock_s = self.times.days_s, self.times.clock_s
        rows = np.flatnonzero(clock_s == 0)
        is_last = (days_s[rows - 1] == days_s[rows]) & (clock_s[rows - 1] >= DAY_S - HOUR_S)
        if (is_last & (rows > 0)).all():
            clock_s[rows] = DAY_S

    def _take_parts_of_hours(self) -> None:
        """Add minutes, seconds or numbered quarters to whole hours."""
        times = self.times
        if self.numbers is not None or (times.clock_s % HOUR_S).any():
            return
        if self.clock == self.stamp and len(np.unique(times.wall_s)) == len(times.wall_s):
            return
        has_max = any("max" in words_of(name) for name in self._sheet.columns)
        for name in self.headed("period", "minute", "second"):
            roles, numbers = time_roles(name), counted(self._sheet.columns[name])
            is_other = "length" in roles or (_is_end(name) and "start" in time_roles(self.clock))
            if numbers is None or is_other or (has_max and "min" in words_of(name)):
                continue
            if "period" not in roles or (np.ptp(numbers) and not (numbers % 5).any()):
                unit_s = 1 if "second" in roles else 60
                back = numbers.min() if numbers.max() == 60 else 0  # they end their periods
                times.clock_s = times.clock_s + (numbers - back) * unit_s
            elif numbers.max() <= 12:
                self.numbers, self.numbered_s = numbers - min(numbers.min(), 1), HOUR_S
            else:
                continue
            self.used.append(name)

    def _take_intervals(self) -> None:
        """Let a column such as "13:00 - 13:15" say whether the stamps are starts or ends."""
        spans = {name: self._times_in(name, strict=False) for name in self._clocks()}
        spans = {name: span for name, span in spans.items() if not np.isnan(span.length_s).all()}
        for name, span in spans.items():
            lead_s = self.times.clock_s - span.clock_s
            are_starts, are_ends = (_mostly((lead_s - s) % DAY_S == 0) for s in (0, span.length_s))
            if are_starts or (are_ends and _is_utc(name) == _is_utc(self.stamp)):
                self.used.append(name)
                self.times.length_s, self._shows_ends = span.length_s, are_ends
                return
        odd = [name for name in self.headed("hour", "period") if name in spans]
        if odd and not self._layout.stamps:
            self._ask_stamps(f"{odd[0]!r} does not begin at the times in {self.stamp!r}")

    def _take_repeated_numbers(self) -> None:
        """Set aside numbers that repeat the stamps. Period 1 at 00:15 shows that those are ends."""
        for name in self.headed("hour", "period"):
            numbers, clock_s = counted(self._sheet.columns[name]), self.times.clock_s
            if numbers is not None and numbers.min() <= 1 < numbers.max():
                self.used.append(name)
                first_s = clock_s[numbers == 1].min(initial=DAY_S)
                if numbers.min() and first_s and not clock_s[numbers == numbers.max()].any():
                    self._shows_ends = True
                    if first_s >= HOUR_S and not (self._layout.stamps or _is_end(self.stamp)):
                        self._ask_stamps(f"{name!r} is 1 after midnight")  # or in another zone

    def _take_ends(self, stamps: list[str]) -> None:
        """Find the column in which each period ends."""
        own, clocks = self.times, self._clocks()
        if self.numbers is not None or _is_end(self.clock) or not np.isnan(own.length_s).all():
            return
        if "start" in time_roles(self.clock) and self.clock != self.stamp:  # as in "From 6, To 22"
            clocks += self._whole_hours("end") * (not (own.clock_s % HOUR_S).any())
        for name in [*stamps, *clocks]:
            other, hours = self._times_in(name, strict=False), next(filter(_is_end, clocks), name)
            if _is_end(name) and not other.clock_s.any():  # a date, with its clock beside it
                other.clock_s = self._times_in(hours, strict=False).clock_s
            is_constant = np.ptp(other.wall_s) == 0 < np.ptp(own.wall_s)
            if is_constant or "aside" in time_roles(name) or _is_utc(name) != _is_utc(self.clock):
                continue
            length_s = own.seconds_until(other.days_s, other.clock_s)
            if self._halves() and name in clocks:
                length_s %= DAY_S / 2
            if _is_end(name) or _meet(own, length_s):
                self.used += [name, hours]
                own.length_s = length_s
                return
            if name in stamps and not self._layout.time_column and _meet(other, -length_s):
                self._sheet.ask(
                    f"the times in {name!r} lie a step before those in {self.stamp!r}; "
                    "set `time_column` to the one in which the periods start"
                )

    def _take_lengths(self) -> None:
        """Find a column of lengths, such as PT15M. Under "minutes", they must fit the spacing."""
        headed, own = list(self.headed("length", "period")), self.times
        for name, cells in self._sheet.columns.items():
            is_sure = name in headed or (cells[0][:2] == "PT" and _LENGTH.fullmatch(cells[0]))
            if is_sure or (name.casefold() in ("minutes", "hours") and name not in self.used):
                length_s = self._lengths_in(name)
                if not np.isnan(length_s).all() and (is_sure or _meet(own, length_s)):
                    self.used.append(name)
                    own.length_s = np.where(np.isnan(own.length_s), length_s, own.length_s)

    def _lengths_in(self, name: str) -> Floats:
        """Read lengths. Numbers with no unit have the one in which the least is a step in time."""
        cells, steps_s = self._sheet.columns[name], np.diff(np.unique(self.times.wall_s))
        least = min((float(cell) for cell in set(cells) if cell.isdecimal()), default=np.nan)
        fitting = (unit for unit, size_s in _SECONDS_IN.items() if least * size_s in steps_s)
        for unit in (unit_in(name) or "".join(words_of(name)[-1:]), *fitting):
            known = {cell: _length_s(cell, unit) for cell in set(cells)}
            if not np.isnan(list(known.values())).all():
                break
        return np.array([known[cell] for cell in cells])

    def _marks_ends(self) -> bool:
        sheet, clock_s = self._sheet, self.times.clock_s
        if self._layout.stamps:
            return self._layout.stamps == "end"
        if self._shows_ends or _is_end(f"{self.stamp} {self.clock}") or _is_end(self.clock):
            return True
        if "start" in time_roles(self.clock) or not np.isnan(self.times.length_s).all():
            return False
        if clock_s.max() >= DAY_S and clock_s.all():
            self._ask_stamps("the days run to 24:00")
        elif said := _SAYS_ENDS.search(f"{sheet.title}\n{sheet.notes}"):
            self._ask_stamps(f"it says {said[0]!r}")
        elif _end_whole_days(np.unique(self.times.wall_s)):
            doubt = "its times run from just after midnight to midnight, but are read as starts"
            warn_once(f"{sheet.source.fault(f'{doubt}; set `stamps` to start or end')}.")
        return False

    def _round_up_ends(self) -> None:
        """Read ends that are all a period's last second or minute as the instant after that."""
        short_s = -self.times.clock_s % 300
        if short_s.min() > 0 and short_s.max() <= 60 and not np.ptp(short_s):
            self.times.clock_s = np.rint(self.times.clock_s + short_s)

    def _ask_stamps(self, sign: str) -> None:
        doubt = f"{sign}, so a time may mark the end of its period"
        self._sheet.ask(f"{doubt}; set `stamps` to start or end")


def _half(cell: str) -> str:
    return "".join(cell.replace(".", "").split()).casefold()


def _clock(cell: str) -> str:
    return (split_stamp(cell) or ("", ""))[1][:5]


def _is_end(heading: str) -> bool:
    """Tell "Zeitraum bis" from "Data do registro", in which a short word means something else."""
    roles, words = time_roles(heading), words_of(without_unit(heading))
    telling = [word for word in words[:-1] if word not in ("to", "do", "au", "he", "stop")]
    is_plain = "other" not in roles or "end" in time_roles(" ".join(telling + words[-1:]))
    return "end" in roles and "start" not in roles and is_plain


def _is_utc(heading: str) -> bool:
    return bool(re.search("utc|gmt", heading, re.I))


def _mostly(truths: np.ndarray) -> bool:
    return bool(truths.mean() > 0.8)


def _meet(starts: Times, length_s: Floats) -> bool:
    """Tell whether periods of these lengths would each end where the next begins."""
    edges_s, rows = np.unique(starts.wall_s, return_index=True)
    return len(rows) > 2 and _mostly(np.diff(edges_s) == length_s[rows[:-1]])


def _end_whole_days(wall_s: Floats) -> bool:
    """Tell whether times run as from 00:15 to 00:00. Whole hours may be another zone's day."""
    first_s = wall_s[0] % DAY_S
    return bool(0 < first_s < HOUR_S and wall_s[-1] % DAY_S == 0 and wall_s[0] + first_s in wall_s)


def _length_s(cell: str, unit: str) -> float:
    if found := _LENGTH.fullmatch(cell) or _LENGTH.fullmatch(cell + unit):
        return float(found[1]) * _SECONDS_IN["".join(found.groups("")[1:]).lower()]
    found = re.fullmatch(r"(\d\d?):(\d\d)(:00)?", cell)
    return int(found[1]) * HOUR_S + int(found[2]) * 60 if found else np.nan
