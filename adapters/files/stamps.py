"""Read one cell as a date and a time of day, and measure days on which the clocks change."""

import math
import re
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple

# How each month's name begins, in English and in the main European languages.
_MONTHS = (
    *("jan|jän|ene|gen", "f[eé][bv]", "m[aä]r|mr[zt]|maa", "a[bpv]r", "ma[yijg]|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|ago|aoû", "se[pt]", "o[cktu]t", "nov", "d[eéi][cz]"),
)
_MONTH = rf"(?:{'|'.join(_MONTHS)})[^\W\d_]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_DATE = re.compile(
    r"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?("
    r"\d{4}(?:[-/.]\d\d?[-/.]\d\d?|年\d\d?月\d\d?日)"
    r"|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d(?!\d))"
    rf"|{_DAY}[- /]?{_MONTH}[- /,]*(?:\d{{4}}|\d\d(?!\d))"
    rf"|{_MONTH} {_DAY},? \d{{4}}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d(?=$|[ T_]|\d{4}$|\d{6}$)"
    r")[ T_,]*(?:at |- |kl\.? )?(.*)",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(rf"[a-z]{{3}} ({_MONTH}) +(\d\d?) (\d\d:.+) (\d{{4}})", re.I)  # Java's
_OFFSET = r"[-+]\d\d:?\d\d|\+\d\d?|(?<=:\d\d:\d\d)-\d\d|(?<=\d{3})-\d\d"
_ZONE_NAME = (
    r"(?:utc|gmt)(?: ?[-+]\d\d?(?::?\d\d)?)?|(?-i:[A-Z]{2,5})|[a-z]{2,3}t|local"
    r"|[a-z]+(?:/[a-z][\w+-]*){1,2}|[^\W\d][\w. ]{1,40}(?: time|zeit)"
)
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+|:\d{3})?))?)?"
    r"(?: ?(?:(?P<half>[ap])(?:\. ?)?m\.?|h|uhr)(?![a-y]))?"
    rf"(?: ?(?P<zone>z|{_OFFSET}|{_ZONE_NAME})(?: ?(?:{_ZONE_NAME}))??)?",
    re.IGNORECASE,
)
_INTERVAL = re.compile(r"\s+(?:-|to)\s+|\s*\u2013\s*|/(?=\d{4}-)")
_BRACKETS = str.maketrans("([\u2212", "  -", ")]")


class TimeOfDay(NamedTuple):
    """A time of day in seconds from midnight, with its zone as the cell spells it."""

    seconds: float
    zone: str = ""
    end_date: str = ""  # these three are of an interval's end
    end_s: float = math.nan
    end_zone: str = ""


def split_stamp(cell: str) -> tuple[str, str] | None:
    """Split a cell into its date and what follows, or return None if no date begins it."""
    if found := _DATE.fullmatch(cell if cell.isascii() else " ".join(cell.split())):
        return found[1], found[2]
    found = _YEAR_LAST.fullmatch(cell)
    return (f"{found[2]} {found[1]} {found[4]}", found[3]) if found else None


def looks_like_time(cell: str) -> bool:
    """Tell whether a cell holds a date, a time of day, or both."""
    parts = split_stamp(cell)
    if parts is None:
        return ":" in cell and to_clock(cell, alone=True) is not None
    return to_clock(parts[1]) is not None


@lru_cache(maxsize=1 << 17)
def to_clock(text: str, alone: bool = False) -> TimeOfDay | None:
    """Read a time of day, or the start of an interval. `alone` is for a cell without a date."""
    start, *ends = _INTERVAL.split(" ".join(text.translate(_BRACKETS).split()), maxsplit=1)
    if split_stamp(start):  # an interval of days
        start, ends = "", [start]
    # "01:00-02:00" is an interval, but after a date "01:00-05:00" is an offset from UTC.
    pair = re.fullmatch(r"(\d\d?(?::\d\d)?)-(\d\d?(?::\d\d)?(?: .+)?)", start)
    if pair and (alone or ":" not in start):
        start, ends = pair[1], [pair[2]]
    latest_s = (25 if alone else 24) * 3600  # on the longest day, some count on to 25:00
    clock = _clock(start, latest_s)
    if clock is None or not ends:
        return clock
    end_date, end_clock = split_stamp(ends[0]) or ("", ends[0])
    end = _clock(end_clock, latest_s)
    return end and clock._replace(end_date=end_date, end_s=end.seconds, end_zone=end.zone)


def _clock(text: str, latest_s: int) -> TimeOfDay | None:
    if not text or text in ("Z", "UTC", "GMT"):
        return TimeOfDay(0, text)
    found = _CLOCK.fullmatch(text)
    if not found:
        return None
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    second = float(re.sub("[,:]", ".", found["second"] or "0"))
    if found["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if found["half"] in "pP" else 0)
    seconds = hour * 3600 + minute * 60 + second
    if minute > 59 or second >= 61 or seconds > latest_s:
        return None
    return TimeOfDay(seconds, text[found.start("zone") :] if found["zone"] else "")


def open_order(text: str) -> tuple[int, int, int] | None:
    """Return the numbers of a date such as 01/02/2024, which does not show which is the day."""
    found = re.fullmatch(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d+)", text)
    return (int(found[1]), int(found[2]), int(found[3])) if found else None


def to_date(text: str, day_first: bool) -> date:
    """Read a date. Raises ValueError for a day that the calendar lacks."""
    numbers = [int(digits) for digits in re.findall(r"\d+", text)]
    if name := re.search(r"[^\W\d_]{3,}", re.sub(r"(?<=\d)(st|nd|rd|th)", "", text.lower())):
        month = next(k for k, begins in enumerate(_MONTHS, 1) if re.match(begins, name[0]))
        day, year = numbers
    elif len(numbers) == 1:
        year, month, day = int(text[:4]), int(text[4:6]), int(text[6:])
    elif open_order(text) is None:
        year, month, day = numbers
    else:
        day, month, year = numbers if day_first else (numbers[1], numbers[0], numbers[2])
    if year < 100:
        year += 2000 if year < 70 else 1900
    if not 1900 <= year < 2200:
        raise ValueError(text)
    return date(year, month, day)


def midnight(day: date, zone: tzinfo) -> datetime:
    """Return the instant, in UTC, at which a day begins in a zone."""
    return datetime.combine(day, time(), zone).astimezone(UTC)


@lru_cache(maxsize=4096)
def day_length_s(day: date, zone: tzinfo) -> int:
    """Return a day's length in a zone, which is not 24 hours when the clocks change."""
    return round((midnight(day + timedelta(days=1), zone) - midnight(day, zone)).total_seconds())
