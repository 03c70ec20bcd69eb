"""Tell from a column's heading what the column is for, and find columns by name."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Literal
from unicodedata import normalize

from twin.errors import InputError, suggestion

Kind = Literal["quality", "opc", "detail", "status", "good", "bad"]
"""What the heading says: a quality, OPC's, Wonderware's detail, a status, or a yes-or-no flag."""

NAME = re.compile(
    r"(tag|signal|series|point|data ?point|sensor|meter|zone|dma|district|area|asset|link|pump"
    r"|variable|var|item|channel|parameter|metric|entity|node)[ _]?(name|id|path)?"
    r"|(logging|source)[ _]?tag|value[ _]?(id|name)|name|id|path|data source|_field",
    re.I,
)
UNIT = re.compile(
    r"(eng(ineering)?[ _]?)?units?([ _]?(abbreviation|name|of[ _]measure(ment)?))?"
    r"|uom|einheit|unit[éà]|unidade?|eenheid|enhe[dt]|jednostka|(price|energy)[ _]?unit",
    re.I,
)
OWNED_UNIT = re.compile(rf"(.*?)[ ._-]*(?:{UNIT.pattern})", re.I)
CURRENCY = re.compile(
    r"(price[ _]?)?(currency|ccy|w(ä|ae)hrung|devise|mon(naie|eda)|moeda|[vw]aluta|valuutta|měna)"
    r"([ _]?(code|unit|name))?",
    re.I,
)
NOTE = re.compile(r"(comment|note|remark|annotation|description|descriptor|checksum)s?", re.I)
ABOUT_VALUES = re.compile("|".join(form.pattern for form in (UNIT, CURRENCY, NOTE)), re.I)
TIME_WORDS = frozenset(
    {"time", "timestamp", "datetime", "date", "stamp", "ts", "hour", "string"}
    | {"zeit", "zeitstempel", "uhrzeit", "datum", "fecha", "hora", "heure", "horodatage"}
)

# The words of headings that say when, without accents, by what they stand for.
_TIME_ROLES = {
    "start": "start starting begin beginning beginn hb from von ab anfang debut inicio inizio "
    "inicial desde van fra fran od dal alku poczatek",
    "end": "end ending ends ended ende he to until till thru through stop finish expires bis fin "
    "final fine hasta fim ate eind einde tot slut slutt til koniec konec do au loppu",
    "year": "year yr jahr annee ano anno jaar rok",
    "month": "month monat mois mes mese maand",
    "day": "day dia jour giorno dag",
    "hour": "hour hours hr h he hb time stunde uhrzeit zeit heure hora ora uur tijd tid timme "
    "klokkeslett kl klo godzina hodina tunti aika",
    "period": "period periode periodo perioda interval intervall intervalle intervalo intervallo "
    "quarter half qh slot block ptu isp mtu sp tp viertelstunde kwartier cuarto kwadrans",
    "minute": "minute minutes minuten minuto minutos minuti minuut min mins",
    "second": "second seconds sekunde sekunden sec secs s",
    "length": "duration length resolution granularity dauer auflosung duree duracion durata duur",
    "repeat": "dst repeated repeat daylight summer sommer fold",
    "aside": "update updated created modified inserted received published publish publication "
    "exported generated last server max intraday",
    "": "date datum fecha data stamp stempel ts delivery liefer trading trade settlement market "
    "operating opr price valid validity gultig of de the at on in id no nr number index code flag "
    "is saving savings utc gmt local source punkt",
}
_ROLES_OF_WORD = {
    word: frozenset(role for role, words in _TIME_ROLES.items() if role and word in words.split())
    for word in " ".join(_TIME_ROLES.values()).split()
}
_OTHER = frozenset({"other"})

_VALUE_WORD = r"value(?: ?y)?|(?:y-|mess|prozess)?wert(?: ?y)?|valeur|valore?|waarde"
_PLAIN_VALUE = re.compile(r"_?value\b(?!\W?(id|name|units?)$).*", re.I)
_OTHER_VALUE = re.compile(rf"(var|real|int|float|double|tag|v)?[ _]?({_VALUE_WORD})|val", re.I)
_VALUE_ENDING = re.compile(rf"(?<=.)[ ._](?:{_VALUE_WORD})$", re.I)
_QUALITIES: dict[Kind, str] = {
    "detail": r"quality[ _]?detail",
    "opc": r"opc[ _]?quality|data[ _]?integrity",
    "quality": r"(?:data[ _]?)?(?:quality|qualit[äa]t|qualit[éeà]|calidad|qualidade|kwaliteit"
    r"|kvalitet)(?:[ _]?(?:code|flag|string|text|name))?|qual|qc",
    "status": r"(?:(?:tag|data|point|row|record)[ _]?)?(?:status(?:[ _]?code)?|flags?)"
    r"|state|statut|estado|stato|zustand",
    "good": r"(?:is[ _]?)?(?:good|valid|ok)|validity|gültig(?:keit)?",
    "bad": r"(?:is[ _]?)?(?:questionable|substituted|bad|invalid|uncertain|suspect|stale|errors?)",
}
_BARE_QUALITY = {kind: re.compile(words, re.I) for kind, words in _QUALITIES.items()}
_OWNED_QUALITY = {
    kind: re.compile(rf"(.+?)[ ._:/(\[-]*(?:{words})[)\]]?|(?:{words})[ ._:(-]+(.+?)\)?", re.I)
    for kind, words in _QUALITIES.items()
}


def words_of(heading: str) -> list[str]:
    """Split a heading into folded words, alike for "TimeUTC", "time_utc" and "Time (UTC)"."""
    return [word.casefold() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+", heading)]


@lru_cache(maxsize=1024)
def time_roles(heading: str) -> frozenset[str]:
    """Return what a heading's words stand for, as "period" and "end" for "INTERVALENDING".

    The roles are the keys of `_TIME_ROLES`, and "other" for a word that says nothing of time.
    """
    if heading in ("_start", "_stop"):  # InfluxDB's range of the whole query
        return frozenset({"aside"})
    plain = re.sub(r"[\u0300-\u036f]", "", normalize("NFD", heading))
    plain = re.sub(r"(?<![A-Z])(?!DST)([A-Z]{1,2}[DPS]T|[CEW]ET)\b", "", plain)  # zones
    in_brackets = {"start", "end"} & _roles_of(words_of(unit_in(plain)))
    return _roles_of(words_of(without_unit(plain))) | in_brackets


def _roles_of(words: list[str]) -> frozenset[str]:
    return frozenset[str]().union(*map(_roles_of_word, words))


def _roles_of_word(word: str) -> frozenset[str]:
    """Words may be run together, as in "validfrom" and "Endzeit"."""
    if word in _ROLES_OF_WORD or len(word) > 40:
        return _ROLES_OF_WORD.get(word, _OTHER)
    for k in range(3, len(word) - 1):
        if word[:k] in _ROLES_OF_WORD and (rest := _roles_of_word(word[k:])) != _OTHER:
            return _ROLES_OF_WORD[word[:k]] | rest
    return _OTHER


def without_unit(heading: str) -> str:
    """Return a heading without the brackets at its end."""
    return re.sub(r"\s*[\[(\uff08][^\[(\uff08]*[\])\uff09]$", "", heading)


def unit_in(heading: str) -> str:
    """Return what stands in brackets at the end of a heading, or ""."""
    return heading.removeprefix(without_unit(heading)).strip(" []()\uff08\uff09")


def tag_in(heading: str) -> str:
    """Return the tag's name alone, from a heading such as "LT101 (m)" or WinCC's "LT101 ValueY"."""
    return _VALUE_ENDING.sub("", without_unit(heading))


def is_value_heading(heading: str) -> bool:
    """Tell whether a heading only says "value", and not of what."""
    return bool(_PLAIN_VALUE.fullmatch(heading) or _OTHER_VALUE.fullmatch(without_unit(heading)))


def value_headings(headings: Iterable[str]) -> list[str]:
    """Return the headings that only say "value". Those with that very word are preferred."""
    found = list(filter(is_value_heading, headings))
    return list(filter(_PLAIN_VALUE.fullmatch, found)) or found


def quality_kind(heading: str) -> Kind | None:
    """Return the kind of quality that a heading names, if it names nothing else."""
    bare = re.sub(r" ?\((code|text|opc)\)$", "", heading, flags=re.I)
    return next((kind for kind, form in _BARE_QUALITY.items() if form.fullmatch(bare)), None)


def quality_and_owner(heading: str) -> tuple[Kind | None, str]:
    """Return the kind of quality that a heading may name, and the tag that it is of.

    The tag is "LT101" for both "LT101 Quality" and "LT101_Q".
    """
    if kind := quality_kind(heading):
        return kind, ""
    for kind, form in _OWNED_QUALITY.items():
        if found := form.fullmatch(heading):
            return kind, found[1] or found[2]
    found = re.fullmatch(r"(.+)[ ._]\w+", heading)
    return None, found[1] if found else ""


def folded(name: str) -> str:
    """Return a name in a form that ignores letter case and the two ways to spell an accent."""
    return normalize("NFC", name).strip().casefold()


def spellings(names: Iterable[str]) -> dict[str, list[str]]:
    """Map each folded way to ask for a column to the columns that it may mean."""
    names = list(names)
    meant: dict[str, list[str]] = {}
    for shorten in (tag_in, without_unit, str):  # the fuller spelling holds
        fitting: dict[str, list[str]] = {}
        for name in names:
            fitting.setdefault(folded(shorten(name)), []).append(name)
        meant |= fitting
    return meant


def find_name(source: str, wanted: str, names: list[str]) -> str:
    """Find a column by its heading, in any case and with or without its unit.

    Raises InputError unless exactly one column fits.
    """
    alike = [wanted] if wanted in names else spellings(names).get(folded(wanted), [])
    if len(alike) != 1:
        raise no_column(source, wanted, names)
    return alike[0]


def no_column(source: str, wanted: str, names: Iterable[str]) -> InputError:
    """Build the error for a missing column, with a suggestion."""
    return InputError(f"{source}: there is no column {wanted!r}{suggestion(wanted, names)}")


def choices(names: Iterable[str]) -> str:
    """Quote up to 30 names for a message."""
    listed = list(names)
    return ", ".join(repr(name[:80]) for name in listed[:30]) + ", ..." * (len(listed) > 30)
