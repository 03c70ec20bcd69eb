"""Find the time zone of a sheet's times.

Offsets, the usual abbreviations, and the names of the IANA database and of Windows are understood.
Any other mention of a zone makes the reader ask for the `timezone` setting.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from importlib.resources import files
from typing import NamedTuple
from zoneinfo import ZoneInfo

from tzlocal.windows_tz import win_tz

from adapters.files.headings import TIME_WORDS, time_roles, words_of
from adapters.files.layout import setting
from adapters.files.sheet import Sheet
from twin.errors import warn_once
from twin.steps import DAY_S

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


class _Mention(NamedTuple):
    """Words that speak of a zone, and every zone that they may mean: none if they are unknown."""

    text: str
    zones: tuple[tzinfo, ...] = ()


def exact_zone(text: str, local: tzinfo) -> tzinfo | None:
    """Return the zone that stands after a time. There "CET" means the winter's offset only."""
    if text.upper() in ("Z", "UT", "UTC", "GMT"):
        return UTC
    if offset := re.match(rf"(?:utc|gmt)? ?{_OFFSET}", text, re.I):
        return next(iter(_fixed(*offset.groups())), None)
    if text.casefold() in _database():
        return ZoneInfo(_database()[text.casefold()])
    found = _abbreviated(text.upper(), local)
    return found[-1] if found else None


def cell_zone(sheet: Sheet, text: str, local: tzinfo, days_s: Sequence[float]) -> tzinfo:
    """Return the zone that a cell names, and ask if it is in doubt on these days."""
    if text.casefold() == "local":
        return local
    zone = exact_zone(text, local)
    return zone or _settled(sheet, _in_heading(text, local) or _Mention(text), days_s)


def sheet_zone(
    sheet: Sheet, headings: str, in_cells: Collection[str], local: tzinfo, days_s: Sequence[float]
) -> tzinfo:
    """Return the zone of the rows that name none, and ask if it is in doubt.

    It comes from the time's `headings`, or from a title, comment or footer, or else it is `local`.
    `in_cells` are the zones that other rows, or the ends of intervals, name.
    """
    prose = f"{sheet.title}\n{sheet.notes}"
    if not (mention := _in_heading(headings, local) or _declared(prose, local)):
        mention = _Mention("", (local,))
        for text, zones in filter(None, _in_passing(sheet, prose, in_cells, local)):
            _settled(sheet, _Mention(text, zones and (*zones, local)), days_s)
    zone = _settled(sheet, mention, days_s)
    words = [word for word in _unknown_words(headings) if word not in mention.text]
    is_settled = mention.text.upper() == "UTC" or sheet.questions
    if words and not is_settled and TIME_WORDS.intersection(words_of(headings)):
        warn_once(
            f"{sheet.source}: its times are read in {zone}. If {' '.join(words)!r} in their "
            f"heading means another zone, set {setting('timezone')}."
        )
    return zone


def names_a_zone(heading: str, local: tzinfo) -> bool:
    """Tell whether a time's heading mentions a zone."""
    return _in_heading(heading, local) is not None


class ZoneColumn(NamedTuple):
    """A column that gives each row's zone."""

    name: str
    zones: list[str]


def zone_column(sheet: Sheet) -> ZoneColumn | None:
    """Return the column that gives each row's zone, if there is one."""
    for name, cells in sheet.columns.items():
        if (_ZONE_HEADING.fullmatch(name) and any(cells)) or (
            _is_plain_zone(cells[0]) and all(map(_is_plain_zone, set(cells)))
        ):
            spelled = {cell: _spelled_out(name, cell) for cell in set(cells)}
            return ZoneColumn(name, [spelled[cell] for cell in cells])
    return None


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


def _settled(sheet: Sheet, mention: _Mention, days_s: Sequence[float]) -> tzinfo:
    """Return the mention's zone. Ask for the setting unless all that it may mean agree."""
    edges = {day_s + more_s for day_s in set(days_s) for more_s in (0, DAY_S - 1)}
    moments = [datetime(1970, 1, 1) + timedelta(seconds=edge) for edge in edges]  # noqa: DTZ001
    zones = list(dict.fromkeys(mention.zones))
    if not zones or any(len({zone.utcoffset(at) for zone in zones}) > 1 for at in moments):
        options = " or ".join(dict.fromkeys(map(str, zones))) or "one like Europe/Rome or UTC+1"
        sheet.ask(
            f"it says {mention.text.strip()!r}, which leaves the zone of its times in doubt; "
            f"set {setting('timezone')} to {options}"
        )
    return next(iter(zones), UTC)


def _in_heading(heading: str, local: tzinfo) -> _Mention | None:
    """Find the zone in the heading of a time, or in other text that is about nothing else."""
    if named := _by_name(heading, local):
        return named
    spaced = _GLUED.sub(r"\g<0> ", heading)
    named = _in_text(spaced, local, [word.upper() for word in _words(spaced)])
    if named and _MARKET_TIME.match(heading):
        return named._replace(zones=named.zones[:1])
    if not named and (offset := _BARE_OFFSET.search(spaced.replace("\u2212", "-"))):
        named = _Mention(offset[0], _fixed(*offset.groups()))
    if not named and "Z" in _words(spaced):
        return _Mention("Z", (UTC,))
    # Words that may well be a zone: in brackets, a code such as FI, or a part of a zone's name.
    bracketed = _words(" ".join(re.findall(r"[(\[][^()\[\]]*[)\]]", spaced)))
    others = [
        _Mention(word, (local,) * (word.casefold() in words_of(str(local))))
        for word in _unknown_words(heading)
        if word.casefold() in _name_endings()
        or (not named and word in bracketed)
        or (not named and re.fullmatch("[A-Z]{2}|[A-Z]{2,4}T", word) and not heading.isupper())
    ]
    return _joined([named, *others] if named else others)


def _declared(prose: str, local: tzinfo) -> _Mention | None:
    """Find a statement such as "Time zone: Europe/Berlin", "All times in EDT" or "CET/CEST"."""
    stated = []
    for heading, name in _DECLARED.findall(prose):
        if name.startswith("timezone"):  # a row of headings, with the zone in the next
            return _in_prose(prose, local)
        mention = _in_heading(_spelled_out(heading, name), local)
        if mention or not re.match("local|lokal", name, re.I):
            stated.append(mention or _Mention(name))
    if stated:
        return _joined(stated)
    for found in _INTRODUCED.finditer(prose):
        mention = _in_prose(found[1], local)
        if mention and found[1].casefold().startswith(mention.text.casefold()[:3]):
            return mention
    return _paired(re.findall(r"\b[A-Z]{3,4}\b", prose))


def _in_passing(
    sheet: Sheet, prose: str, in_cells: Collection[str], local: tzinfo
) -> Iterator[_Mention | None]:
    """Yield mentions that may be about something else. Each must agree with the site's zone."""
    for text in (" ".join(in_cells), prose, _elsewhere(sheet)):
        yield _in_prose(text, local)
    for text in in_cells:
        if not _in_prose(text, local) and (zone := exact_zone(text, local)):
            yield _Mention(text, (zone,))
    for found in _SOME_TIME.finditer(prose):
        word = found[1] or found[2] or found[3]
        if _unknown_words(word) and word not in (*str(local).split("/"), "Standard"):
            yield _Mention(found[0])


def _elsewhere(sheet: Sheet) -> str:
    """Gather the parts of other headings that are not a tag's name, and constant columns."""
    parts = []
    for name, cells in sheet.columns.items():
        parts += re.findall(r"[(\[][^()\[\]]*[)\]]|UTC|GMT|\bCES?T\b|(?<![a-z])utc\b", name)
        if cells[0] in _ABBREVIATIONS and len(set(cells)) == 1:
            parts.append(cells[0])
    return " ".join(parts)


def _in_prose(text: str, local: tzinfo) -> _Mention | None:
    words = [word for word in re.findall(r"\b[A-Z]{3,4}\b", text) if word not in _ALSO_WORDS]
    words += re.findall(r"[(\[](WES?T)[)\]]", text)
    return _by_name(text, local) or _in_text(text, local, words)


def _by_name(text: str, local: tzinfo) -> _Mention | None:
    """Find a name from the IANA database or from Windows."""
    for name in _DATABASE_NAME.findall(text.replace("\u2212", "-")):
        if name.casefold() in _database():
            return _Mention(name, (ZoneInfo(_database()[name.casefold()]),))
    name = max((each for each in win_tz if " " in each and each in text), key=len, default="")
    if not name:
        return None
    zone = ZoneInfo(win_tz[name])
    others = (local, _season(zone, is_summer=False)) if _ALSO_WINTER.match(name) else ()
    return _Mention(name, (zone, *others))


def _in_text(text: str, local: tzinfo, words: list[str]) -> _Mention | None:
    """Find offsets from UTC, seasons in words, and the abbreviations among `words`."""
    text = text.translate(str.maketrans("\u2212\u2013_", "-- "))
    mentions = [
        _Mention(found[0], _fixed(*found.groups()) if found[1] else (UTC,))
        for found in _UNIVERSAL.finditer(text)
    ]
    mentions += (
        _Mention(w, _abbreviated(w, local)) for w in words if w in _ABBREVIATIONS - {"GMT"}
    )
    return _paired(words) or _joined([*mentions, *map(_Mention, _SEASON.findall(text))])


def _paired(words: list[str]) -> _Mention | None:
    """Find a winter's and a summer's abbreviation together, as in "CET/CEST"."""
    for zone, names in _ABBREVIATED:
        if len(pair := names.split()[:2]) == 2 and set(pair) <= set(words):
            return _Mention("/".join(pair), (ZoneInfo(zone),))
    return None


def _joined(mentions: list[_Mention]) -> _Mention | None:
    zones = tuple(zone for each in mentions for zone in each.zones)
    is_known = all(each.zones for each in mentions)
    text = " ".join(each.text for each in mentions)
    return _Mention(text, zones if is_known else ()) if mentions else None


def _abbreviated(name: str, local: tzinfo) -> tuple[tzinfo, ...]:
    """Return the region, and then the offset, that the letters stand for. The site's come first."""
    for is_summer in (False, True):
        if name != "GMT" and local.tzname(_in_season(local, is_summer)) == name:
            return local, _season(local, is_summer)
    for region, names in _ABBREVIATED:
        if name in names.split() and name not in _UNSURE:
            zone, place = ZoneInfo(region), names.split().index(name)
            return (zone,) if place == 2 else (zone, _season(zone, is_summer=place == 1))
    return ()


def _is_plain_zone(cell: str) -> bool:
    if cell in _ABBREVIATIONS:
        return cell not in _ALSO_WORDS | _UNSURE
    spelled = re.fullmatch(r"Z|(UTC|GMT)([-+][\d:]+)?|[-+]\d\d:\d\d|[A-Z]\w+/[\w/+-]+", cell)
    return bool(spelled) and exact_zone(cell, UTC) is not None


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


def _in_season(zone: tzinfo, is_summer: bool) -> datetime:
    days = (datetime(2025, month, 15, tzinfo=zone) for month in (1, 7))
    return sorted(days, key=lambda day: day.utcoffset() or timedelta())[is_summer]


def _season(zone: tzinfo, is_summer: bool) -> tzinfo:
    return timezone(_in_season(zone, is_summer).utcoffset() or timedelta())


@cache
def _database() -> dict[str, str]:
    """List the IANA names by their folded spelling, without those that are abbreviations."""
    names = files("tzdata").joinpath("zones").read_text(encoding="utf-8").split()
    return {name.casefold(): name for name in names if re.search(r"/|\d", name)}


@cache
def _name_endings() -> set[str]:
    return {re.split("[/_]", name)[-1] for name in _database()}
