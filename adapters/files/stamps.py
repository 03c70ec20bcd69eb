"""The spellings of dates and times of day, one cell at a time."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_DATE = re.compile(
    r"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?("
    r"\d{4}(?:[-/.]\d\d?[-/.]\d\d?|年\d\d?月\d\d?日)"
    r"|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d(?!\d))"
    rf"|{_DAY}[- /]?{_MONTH}[- /,]*(?:\d{{4}}|\d\d(?!\d))"
    rf"|{_MONTH} {_DAY},? \d{{4}}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d(?=$|[ T_]|\d{4}$|\d{6}$)"
    r")[ T_,]*(?:at |- )?(.*)",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?|h|uhr)?"
    r"(?: ?(?P<zone>z|(?:utc|gmt)?[-+]\d\d:?\d\d|(?:utc|gmt)[-+]\d\d?|\+\d\d|[a-z]{3,4}))?",
    re.IGNORECASE,
)
_INTERVAL = re.compile(r"\s+(?:-|to)\s+|\s*\u2013\s*|/(?=\d{4}-)")
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
_ZONE_HOURS |= {"eet": 2, "eest": 3}


class Clock(NamedTuple):
    seconds: float
    offset_s: int | None = None


def split_stamp(cell: str) -> tuple[str, str] | None:
    """The date and whatever follows it, or None if the cell does not start with a date."""
    found = _DATE.fullmatch(cell if cell.isascii() else " ".join(cell.split()))
    return (found[1], found[2]) if found else None


def looks_like_time(cell: str) -> bool:
    parts = split_stamp(cell)
    if parts is None:
        return ":" in cell and to_clock(cell, alone=True) is not None
    return to_clock(parts[1]) is not None


@lru_cache(maxsize=1 << 17)
def to_clock(text: str, alone: bool = False) -> Clock | None:
    """A time of day, or the start of an interval. `alone` is for a cell without a date."""
    start = _INTERVAL.split(" ".join(text.split()), maxsplit=1)[0]
    if not start or split_stamp(start):
        return Clock(0)
    # "01:00-02:00" is an interval, but after a date "01:00-05:00" is an offset from UTC.
    if alone and (pair := re.fullmatch(r"(\d\d?(?::\d\d)?)-\d\d?(?::\d\d)?", start)):
        start = pair[1]
    found = _CLOCK.fullmatch(start.replace("(", "").replace(")", ""))
    if not found:
        return None
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    if found["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if found["half"] in "pP" else 0)
    seconds = hour * 3600 + minute * 60 + second
    offset_s = _offset_s(found["zone"].lower()) if found["zone"] else None
    if minute > 59 or second >= 61 or seconds > 86400 or (found["zone"] and offset_s is None):
        return None
    return Clock(seconds, offset_s)


def _offset_s(zone: str) -> int | None:
    if signed := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        return int(signed[1] + "1") * (int(signed[2]) * 3600 + int(signed[3] or 0) * 60)
    return _ZONE_HOURS[zone] * 3600 if zone in _ZONE_HOURS else None


def open_order(text: str) -> tuple[int, int, int] | None:
    """The three numbers of a date such as 01/02/2024, whose order the date does not show."""
    found = re.fullmatch(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d+)", text)
    return (int(found[1]), int(found[2]), int(found[3])) if found else None


def to_date(text: str, day_first: bool) -> date:
    """Raises ValueError for a day that the calendar lacks."""
    numbers = [int(digits) for digits in re.findall(r"\d+", text)]
    if named := re.search("|".join(_MONTHS), text.lower()):
        (day, year), month = numbers, _MONTHS.index(named[0]) + 1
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
