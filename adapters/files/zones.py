"""Find the time zone of a sheet's times.

Offsets, the usual abbreviations, and the names of the IANA database and of Windows are understood.
Any other mention of a zone makes the reader ask for the `timezone` setting.
"""

import re
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from importlib.resources import files
from itertools import chain
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray
from tzlocal.windows_tz import win_tz

from adapters.files.headings import TIME_WORDS, time_roles, words_of
from adapters.files.sheet import Sheet
from adapters.files.time_columns import TimeColumns
from twin.errors import InputError, warn_once
from twin.steps import DAY_S, Floats

# A zone's abbreviations for winter, for summer, and for the whole year.
_ABBREVIATED = (
    ("Europe/London", "GMT BST"),
    ("Europe/Lisbon", "WET WEST"),
    ("Europe/Brussels", "CET CEST"),
    ("Europe/Brussels", "MEZ MESZ"),
    ("Europe/Athens", "EET EEST"),
    ("America/St_Johns", "NST NDT"),
    ("America/Halifax", "AST ADT"),
    ("America/New_York", "EST EDT EPT"),
    ("America/Chicago", "CST CDT CPT"),
    ("America/Denver", "MST MDT MPT"),
    ("America/Los_Angeles", "PST PDT PPT"),
    ("America/Anchorage", "AKST AKDT"),
    ("Pacific/Honolulu", "HST"),
    ("America/Sao_Paulo", "BRT"),
    ("Australia/Perth", "AWST"),
    ("Australia/Adelaide", "ACST ACDT"),
    ("Australia/Sydney", "AEST AEDT"),
    ("Pacific/Auckland", "NZST NZDT"),
    ("Africa/Johannesburg", "SAST"),
    ("Europe/Moscow", "MSK"),
    ("Asia/Singapore", "SGT"),
    ("Asia/Hong_Kong", "HKT"),
    ("Asia/Seoul", "KST"),
    ("Asia/Tokyo", "JST"),
)
# These are understood only as the site's own, since most mean other zones in other countries.
_UNSURE = frozenset({"AST", "CST", "GST", "IST", "WAT", "WIB", "WITA", "ICT", "PKT", "LST"})
_ABBREVIATIONS = _UNSURE.union(*(names.split() for _, names in _ABBREVIATED))
_ALSO_WORDS = frozenset({"WEST", "WET"})

_OFFSET = r"([-+]) ?(\d\d?)(?::?(\d\d))?(?!\d)"
_UNIVERSAL = re.compile(
    rf"(?<![a-z])(?:utc|gmt|zulu|universal time)(?![a-z])(?: ?{_OFFSET}(?![-/.]\d\d))?", re.I
)
_BARE_OFFSET = re.compile(rf"(?:^|(?<=[ (\[/])){_OFFSET}(?=$|[)\]]|h\b| ?[(\[A-Z])")
_DATABASE_NAME = re.compile(r"[A-Za-z]+(?:/[A-Za-z][\w+-]*){1,2}|[A-Z]{3}\d[A-Z]{3}")
# Windows calls a zone "Standard" all year. People use these same names for its winter alone.
_ALSO_WINTER = re.compile("(Atlantic|Eastern|Central|Mountain|Pacific|Central European) Standard")
_SEASON = re.compile(
    r"(?:standard|daylight|summer|winter|prevailing|mean)(?: savings?)? time"
    r"|(?:sommer|winter|normal)zeit|mitteleurop\w+|\b(?:no|without) dst|hora peninsular",
    re.I,
)
_SOME_TIME = re.compile(  # "Irish time" and "times in Oslo", but not "Export time: 08:00"
    r"\b([A-Z][^\W\d_]+) (?:local )?[Tt]ime\b(?![ :=]+\d| ?(?i:series|stamp|step|range|span|zone))"
    r"|\b[Tt]imes?(?::| in| are) ([A-Z][^\W\d_]+)\b"
    r"|\b(?:in|are) (?:\w+ )?([^\W\d_]+) time\b"
)
# Words that stand beside a time and say nothing of its zone. The last line spells formats.
_NO_ZONE = re.compile(
    rf"{'|'.join(TIME_WORDS)}|(time|hour|minute|(milli|micro|nano)?second|day|date)s?|mtu|zone"
    "|locale?|lokal|ortszeit|site|plant|server|source|system|unix|epoch|iso|text|int|float|min|sec"
    "|starts|to|of|at|in|and|first|total|real|event|sample|reading|record|log|report|export|run"
    "|running|elapsed|retention|printed|column|id|by|as|tz|dt|lt|am|pm|ms|us|ns|hr|he"
    r"|((?P<letter>[ymdhsftja])(?P=letter)++|t)++|\w",
    re.I,
)

_ZONE_WORD = (
    r"time[ _]?zone|tz|zeitzone|fuseau(?: horaire)?|zona horaria|fuso (?:orario|horário)|tijdzone"
    r"|tidsz?s?one?|strefa czasowa|(?:utc|gmt)[ _-]?(?:offset|versatz)"
)
_COUNTED = "hours|minutes|seconds"
_ZONE_HEADING = re.compile(
    rf"(ww)?({_ZONE_WORD}|offset)([ _]?(cd|name|id|abbreviation|offset|{_COUNTED}))*( ?[(\[].*)?",
    re.I,
)
_DECLARED = re.compile(
    rf"(?<![a-z])({_ZONE_WORD})(?:_(?:{_COUNTED}|name))?(?![a-z_])[ :=]*([^\n]{{1,60}})", re.I
)
_INTRODUCED = re.compile(r"(?:\bin|\bare|\bzone:?) \(?([^\n]{2,40})", re.I)
_GLUED = re.compile(
    r"(?i:datetime|timestamp|time|date|hour)(?=(?i:utc|gmt|ces?t))"
    r"|(?i:utc|gmt)(?=(?i:time|date))|(?<=[a-z])(?=[A-Z])"
)
_MARKET_TIME = re.compile(r"(MTU|Delivery)\b")  # where markets write CET, they mean CEST too
_BRACKETED = r"[(\[][^()\[\]]*[)\]]"

_Mentions = dict[str, tuple[tzinfo, ...]]
"""Words that speak of a zone, each with every zone that they may mean: none if they are unknown."""


def time_zone(name: str) -> ZoneInfo:
    """Return the zone with this IANA name. Raises InputError if there is none."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(f"there is no time zone {name!r}; use one like Europe/Rome") from error


def given_zone(name: str) -> tzinfo:
    """Return the zone of the `timezone` setting, which is a name or an offset."""
    offset = re.fullmatch(r"(utc|gmt)? ?[-+]\d\d?(:?\d\d)?", name, re.I)
    return (offset and _exact_zone(name, UTC)) or time_zone(name)


def zones_of_rows(sheet: Sheet, read: TimeColumns) -> tuple[list[tzinfo], NDArray[np.intp]]:
    """Return a sheet's zones and the index of each row's, and ask about those in doubt."""
    local, setting = sheet.source.local_zone, sheet.source.layout.timezone
    named, headings = read.times.zones, " ".join(dict.fromkeys([read.stamp, read.clock]))
    if column := next((n for n, cells in sheet.columns.items() if _are_zones(n, cells)), None):
        read.used.append(column)
        if not setting and not _in_heading(headings, local):
            cells = sheet.columns[column]
            spelled = {cell: _spelled_out(column, cell) for cell in set(cells)}
            named = [own or spelled[cell] for own, cell in zip(named, cells, strict=True)]
    places, days_s = {text: k for k, text in enumerate(sorted(set(named)))}, read.times.days_s

    def zone_of(text: str) -> tzinfo:
        if setting:
            return _exact_zone(text, given := given_zone(setting)) or given
        if not text:
            in_cells = sorted({*places, *read.times.end_zones} - {""})
            return _sheet_zone(sheet, headings, in_cells, days_s)
        zone = local if text.casefold() == "local" else _exact_zone(text, local)
        return zone or _settled(sheet, _in_heading(text, local) or {text: ()}, days_s)

    return list(map(zone_of, places)), np.array([places[text] for text in named])


def _exact_zone(text: str, local: tzinfo) -> tzinfo | None:
    """Return the zone that stands after a time. There "CET" means the winter's offset only."""
    if text.upper() in ("Z", "UT", "UTC", "GMT"):
        return UTC
    if offset := re.match(rf"(?:utc|gmt)? ?{_OFFSET}", text, re.I):
        return next(iter(_fixed(*offset.groups())), None)
    if text.casefold() in _database():
        return ZoneInfo(_database()[text.casefold()])
    return next(reversed(_abbreviated(text.upper(), local)), None)


def _sheet_zone(sheet: Sheet, headings: str, in_cells: Collection[str], days_s: Floats) -> tzinfo:
    """Return the zone of the rows that name none, and ask if it is in doubt.

    It comes from the time's `headings`, or from a title, comment or footer, or else it is the
    site's. `in_cells` are the zones that other rows, or the ends of intervals, name.
    """
    prose, local = f"{sheet.title}\n{sheet.notes}", sheet.source.local_zone
    stated = _in_heading(headings, local) or _declared(prose, local)
    zone = _settled(sheet, stated or _in_passing(sheet, prose, in_cells) | {"": (local,)}, days_s)
    words = " ".join(word for word in _unknown_words(headings) if word not in " ".join(stated))
    is_settled = " ".join(stated).upper() == "UTC" or sheet.source.questions
    if words and not is_settled and TIME_WORDS.intersection(words_of(headings)):
        doubt = f"its times are read in {zone}. If {words!r} in their heading means another zone"
        warn_once(f"{sheet.source.fault(f'{doubt}, set `timezone`')}.")
    return zone


def _are_zones(heading: str, cells: Sequence[str]) -> bool:
    """Tell whether a column gives each row's zone."""
    if heading.upper() in ("UTC", "GMT") and re.fullmatch(r"[-+]\d\d?", cells[0]):
        return True
    are_plain = _is_plain_zone(cells[0]) and all(map(_is_plain_zone, set(cells)))
    return are_plain or (bool(_ZONE_HEADING.fullmatch(heading)) and any(cells))


def _spelled_out(heading: str, text: str) -> str:
    """Spell an offset that is a count of hours, minutes or seconds as "+05:30"."""
    if re.fullmatch(r"\d\d?:\d\d", text):
        return f"+{text}"
    if not re.fullmatch(r"[-+]?(?!0\d{3})\d{1,5}([.,]\d+)?", text):
        return text
    number = float(text.replace(",", "."))
    # Where nothing says that it counts from UTC, its sign may be either way round.
    is_of_utc = re.search("utc|gmt", heading, re.I)
    for unit_s in (3600, 60, 1) if is_of_utc else (3600,) * (heading.casefold() != "offset"):
        if abs(number * unit_s) <= 14 * 3600 and number * unit_s % 900 == 0:
            hours, minutes = divmod(round(abs(number) * unit_s / 60), 60)
            return f"{'-' if number < 0 else '+'}{hours:02}:{minutes:02}"
    return text if re.fullmatch(r"[-+]\d{4}", text) else f"offset={text}"


def _settled(sheet: Sheet, mentions: _Mentions, days_s: Floats) -> tzinfo:
    """Return the zone that is meant. Ask for the setting unless all that may be meant agree."""
    zones = list(dict.fromkeys(chain(*mentions.values()))) if all(mentions.values()) else []
    edges_s = np.union1d(days_s, days_s + DAY_S - 1)
    moments = edges_s.astype("datetime64[s]").tolist()
    if not zones or any(len({zone.utcoffset(at) for zone in zones}) > 1 for at in moments):
        options = " or ".join(dict.fromkeys(map(str, zones))) or "one like Europe/Rome or UTC+1"
        sheet.ask(
            f"it says {' '.join(mentions).strip()!r}, which leaves the zone of its times in doubt; "
            f"set `timezone` to {options}"
        )
    return sheet.source.local_zone if "" in mentions else next(iter(zones), UTC)


def _in_heading(heading: str, local: tzinfo) -> _Mentions:
    """Find the zone in the heading of a time, or in other text that is about nothing else."""
    if named := _by_name(heading, local):
        return named
    spaced = _GLUED.sub(r"\g<0> ", heading)
    named = _in_text(spaced, local, [word.upper() for word in _words(spaced)])
    if named and _MARKET_TIME.match(heading):
        return {" ".join(named): next(iter(named.values()))[:1]}
    if not named and (offset := _BARE_OFFSET.search(spaced.replace("\u2212", "-"))):
        named = {offset[0]: _fixed(*offset.groups())}
    if not named and "Z" in _words(spaced):
        return {"Z": (UTC,)}
    # Words that may well be a zone: in brackets, a code such as FI, or a part of a zone's name.
    bracketed = _words(" ".join(re.findall(_BRACKETED, spaced)))
    return named | {
        word: (local,) * (word.casefold() in words_of(str(local)))
        for word in _unknown_words(heading)
        if word.casefold() in _name_endings()
        or (not named and word in bracketed)
        or (not named and re.fullmatch("[A-Z]{2}|[A-Z]{2,4}T", word) and not heading.isupper())
    }


def _declared(prose: str, local: tzinfo) -> _Mentions:
    """Find a statement such as "Time zone: Europe/Berlin", "All times in EDT" or "CET/CEST"."""
    stated: _Mentions = {}
    for heading, name in _DECLARED.findall(prose):
        if name.startswith("timezone"):  # a row of headings, with the zone in the next
            return _in_prose(prose, local)
        unknown: _Mentions = {} if re.match("local|lokal", name, re.I) else {name: ()}
        stated |= _in_heading(_spelled_out(heading, name), local) or unknown
    for text in () if stated else _INTRODUCED.findall(prose):
        mentions = _in_prose(text, local)
        if mentions and text.casefold().startswith(" ".join(mentions).casefold()[:3]):
            return mentions
    return stated or _paired(re.findall(r"\b[A-Z]{3,4}\b", prose))


def _in_passing(sheet: Sheet, prose: str, in_cells: Collection[str]) -> _Mentions:
    """Find mentions that may be about something else, so they must agree with the site's zone."""
    local, elsewhere = sheet.source.local_zone, []
    for name, cells in sheet.columns.items():  # not in a tag's name, but beside it or below it
        elsewhere += re.findall(rf"{_BRACKETED}|UTC|GMT|\bCES?T\b|(?<![a-z])utc\b", name)
        if cells[0] in _ABBREVIATIONS and len(set(cells)) == 1:
            elsewhere.append(cells[0])
    mentions: _Mentions = {}
    for text in (" ".join(in_cells), prose, " ".join(elsewhere)):
        mentions |= _in_prose(text, local)
    for text in in_cells:
        if not _in_prose(text, local) and (zone := _exact_zone(text, local)):
            mentions[text] = (zone,)
    for found in _SOME_TIME.finditer(prose):
        word = found[1] or found[2] or found[3]
        if _unknown_words(word) and word not in (*str(local).split("/"), "Standard"):
            mentions[found[0]] = ()
    return mentions


def _in_prose(text: str, local: tzinfo) -> _Mentions:
    words = [word for word in re.findall(r"\b[A-Z]{3,4}\b", text) if word not in _ALSO_WORDS]
    words += re.findall(r"[(\[](WES?T)[)\]]", text)
    return _by_name(text, local) or _in_text(text, local, words)


def _by_name(text: str, local: tzinfo) -> _Mentions:
    """Find a name from the IANA database or from Windows."""
    for name in _DATABASE_NAME.findall(text.replace("\u2212", "-")):
        if name.casefold() in _database():
            return {name: (ZoneInfo(_database()[name.casefold()]),)}
    name = max((each for each in win_tz if " " in each and each in text), key=len, default="")
    if not name:
        return {}
    zone = ZoneInfo(win_tz[name])
    return {name: (zone, local, _seasons(zone)[0][1]) if _ALSO_WINTER.match(name) else (zone,)}


def _in_text(text: str, local: tzinfo, words: list[str]) -> _Mentions:
    """Find offsets from UTC, seasons in words, and the abbreviations among `words`."""
    text = text.translate(str.maketrans("\u2212\u2013_", "-- "))
    offsets = {at[0]: _fixed(*at.groups()) if at[1] else (UTC,) for at in _UNIVERSAL.finditer(text)}
    letters = {w: _abbreviated(w, local) for w in words if w in _ABBREVIATIONS - {"GMT"}}
    return _paired(words) or offsets | letters | dict.fromkeys(_SEASON.findall(text), ())


def _paired(words: list[str]) -> _Mentions:
    """Find a winter's and a summer's abbreviation together, as in "CET/CEST"."""
    for zone, names in _ABBREVIATED:
        if len(pair := names.split()[:2]) == 2 and set(pair) <= set(words):
            return {"/".join(pair): (ZoneInfo(zone),)}
    return {}


def _abbreviated(name: str, local: tzinfo) -> tuple[tzinfo, ...]:
    """Return the region, and then the offset, that the letters stand for. The site's come first."""
    if name != "GMT" and (offset := dict(_seasons(local)).get(name)):
        return local, offset
    for region, names in _ABBREVIATED:
        if name in names.split() and name not in _UNSURE:
            zone, place = ZoneInfo(region), names.split().index(name)
            return (zone,) if place == 2 else (zone, _seasons(zone)[place][1])
    return ()


def _is_plain_zone(cell: str) -> bool:
    if cell in _ABBREVIATIONS:
        return cell not in _ALSO_WORDS | _UNSURE
    spelled = re.fullmatch(r"Z|(UTC|GMT)([-+][\d:]+)?|[-+]\d\d:\d\d|[A-Z]\w+/[\w/+-]+", cell)
    return bool(spelled) and _exact_zone(cell, UTC) is not None


def _words(text: str) -> list[str]:
    return re.findall(r"(?<![^\W_])[^\W\d_]+(?![^\W_])", text)


def _unknown_words(text: str) -> list[str]:
    known = _ABBREVIATIONS | {"UTC", "ZULU", "UNIVERSAL"}
    words = _words(_GLUED.sub(r"\g<0> ", text))
    words = [word for word in words if len(word) < 3 or "other" in time_roles(word)]
    return [word for word in words if not _NO_ZONE.fullmatch(word) and word.upper() not in known]


def _fixed(sign: str, hours: str, minutes: str | None) -> tuple[tzinfo, ...]:
    offset = timedelta(hours=int(hours), minutes=int(minutes or 0))
    return (timezone(-offset if sign == "-" else offset),) if offset <= timedelta(hours=14) else ()


def _seasons(zone: tzinfo) -> list[tuple[str | None, tzinfo]]:
    """Return the abbreviation and the offset of a zone's winter, and those of its summer."""
    days = (datetime(2025, month, 15, tzinfo=zone) for month in (1, 7))
    found = sorted((day.utcoffset() or timedelta(), day.tzname()) for day in days)
    return [(name, timezone(offset)) for offset, name in found]


@cache
def _database() -> dict[str, str]:
    """List the IANA names by their folded spelling, without those that are abbreviations."""
    names = files("tzdata").joinpath("zones").read_text(encoding="utf-8").split()
    return {name.casefold(): name for name in names if re.search(r"/|\d", name)}


@cache
def _name_endings() -> set[str]:
    return {re.split("[/_]", name)[-1] for name in _database()}
