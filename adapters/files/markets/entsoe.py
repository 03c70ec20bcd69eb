"""Read ENTSO-E's day-ahead prices, from its XML (IEC 62325-451-3, type A44) or its CSV export."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import pandas as pd

from adapters.files.layout import Layout, Source
from adapters.files.numbers import is_gap
from adapters.files.sheet import Sheet
from adapters.files.table import MissingSettingsError, NotPublishedError, SeriesTable
from adapters.files.tabulate import side_by_side, tabulate
from twin.decoding import MEGABYTE
from twin.errors import InputError

MAX_MB = 32
MAX_TAGS = 2_000_000
MAX_PRICES = 1_000_000  # with the omitted ones filled in, at the document's finest resolution
_FEW_PRICES = 100_000  # more than these need a document of a character each

# Until then the coupled auction was hourly, and quarter hours beside it were another auction's.
_QUARTER_HOURS_FROM_S = datetime(2025, 9, 30, 22, tzinfo=UTC).timestamp()
_TWO_PRICES = math.inf
_DAY_AHEAD = "day-ahead"
_UNITS = {"MWH": "MWh", "KWH": "kWh"}

_NAME = "Series"


class _Series(NamedTuple):
    area: str
    auction: str
    unit: str


class _Period(NamedTuple):
    series: _Series
    starts_s: range
    prices: dict[int, float]  # by position, from 1
    repeats: bool  # whether an omitted position has the price before it


def is_markup(text: str) -> bool:
    """Tell whether text begins like XML or HTML."""
    return bool(re.match(r"\s*<(\?xml|!|html|\w[\w:.-]*(\s+xmlns|>\s*<))", text, re.I))


def read_xml(source: Source, text: str) -> SeriesTable:
    """Read a price document as a series for each area and auction.

    Raises NotPublishedError if it holds no prices, or says that there are none. A period with two
    prices is a gap, and in the day-ahead auction raises MissingSettingsError.
    """
    periods = list(_periods(source, _root(source, text)))
    if not periods:
        raise NotPublishedError(f"{source.name}: holds no prices")
    spans = [period.starts_s for period in periods]
    slot_s = math.gcd(*(s for span in spans for s in (span.step, span.start - spans[0].start)))
    most = min(MAX_PRICES, _FEW_PRICES + len(text))
    if sum(span.stop - span.start for span in spans) > most * slot_s:
        raise source.fault(f"is beyond the limit of {most:,} prices")
    by_step: dict[_Series, dict[int, dict[int, float]]] = {}
    for period in periods:
        known = by_step.setdefault(period.series, {}).setdefault(period.starts_s.step, {})
        _add(known, period, slot_s, source.layout.duplicates)
    has_several = len({series.area for series in by_step}) > 1
    frames, usual = [], []
    for (area, auction, unit), steps in by_step.items():
        label = f"{area} " * has_several + f"{auction} " * (auction != _DAY_AHEAD)
        name = f"{label.strip() or auction} ({unit})"
        frames.append(_frame(name, _coupled(steps)))
        usual += [name] * (auction == _DAY_AHEAD)
        if len(steps) > 1:
            frames += (_frame(f"{label}PT{s // 60}M ({unit})", steps[s]) for s in steps)
    only = {} if has_several or len(usual) != 1 else {periods[0].series.area.casefold(): usual[0]}
    frame = side_by_side(source, frames)
    sound = frame.replace(_TWO_PRICES, math.nan)
    table = SeriesTable(source.name, sound, timing="its periods", usual=tuple(usual), aliases=only)
    if (clashes := (frame[usual] == _TWO_PRICES).any(axis=1)).any():
        words = (
            f"has two prices for {clashes.idxmax():%F %R} UTC; set `duplicates` to first or last"
        )
        raise MissingSettingsError(str(source.fault(words)), table)
    return table


def _frame(name: str, prices: dict[int, float]) -> pd.DataFrame:
    times = pd.to_datetime(list(prices), unit="s", utc=True).as_unit("us")
    return pd.DataFrame({name: prices.values()}, times)


def _root(source: Source, text: str) -> Element:
    if len(text) > MAX_MB * MEGABYTE or text.count("<") > MAX_TAGS:
        raise source.fault(f"is beyond the limit for XML of {MAX_MB} MB and {MAX_TAGS:,} tags")
    if re.search(r"<(!doctype\s+)?html", text[:2000], re.I):
        raise source.fault("is a web page, not a time series")
    if "<!DOCTYPE" in text:  # the only place where entities can be declared
        raise source.fault("has a DOCTYPE; XML that may declare entities is not read")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise source.fault(f"is broken or cut short as XML: {error}") from error
    kind = root.tag.rpartition("}")[2]
    if kind == "Acknowledgement_MarketDocument":
        reason = " ".join(" ".join(_text(r, "text") for r in root.iterfind("{*}Reason")).split())
        # Code 999 stands for any refusal, so only the words tell.
        refusal = NotPublishedError if "no matching data" in reason.lower() else InputError
        raise refusal(
            f"{source.name}: ENTSO-E sent no prices, but this: {reason[:300] or 'nothing'}"
        )
    if kind != "Publication_MarketDocument":
        raise source.fault(f"is XML of the kind {kind[:60]!r}; only ENTSO-E's prices are read")
    return root


def _text(parent: Element, *path: str) -> str:
    return parent.findtext("/".join(f"{{*}}{step}" for step in path), "").strip()


def _periods(source: Source, root: Element) -> Iterator[_Period]:
    for number, element in enumerate(root.iterfind("{*}TimeSeries"), 1):
        sequence = _text(element, "classificationSequence_AttributeInstanceComponent.position")
        auction = f"sequence {sequence}" if sequence not in ("", "1") else _DAY_AHEAD
        if _text(element, "contract_MarketAgreement.type") not in ("", "A01"):
            auction = f"intraday {sequence}".strip()
        measure = _text(element, "price_Measure_Unit.name").upper() or "MWH"
        unit = f"{_text(element, 'currency_Unit.name') or 'EUR'}/{_UNITS.get(measure, measure)}"
        series = _Series(_text(element, "in_Domain.mRID"), auction, unit)
        for period in element.iterfind("{*}Period"):
            try:
                found = _period(series, period, repeats=_text(element, "curveType") != "A01")
            except ValueError as error:
                raise InputError(
                    f"{source.name}, TimeSeries {number}: {str(error)[:200]}"
                ) from error
            if found.prices:
                yield found


def _period(series: _Series, period: Element, repeats: bool) -> _Period:
    start_s, end_s = (_instant_s(_text(period, "timeInterval", edge)) for edge in ("start", "end"))
    resolution = re.fullmatch(r"PT([1-9]\d?)([MH])", spelled := _text(period, "resolution"))
    if not resolution:
        raise ValueError(f"the resolution {spelled!r} is not one like PT15M or PT60M")
    step_s = int(resolution[1]) * (60 if resolution[2] == "M" else 3600)
    count, rest_s = divmod(end_s - start_s, step_s)
    if count < 1 or rest_s:
        raise ValueError(f"its period is not a whole number of steps of {spelled}")
    prices: dict[int, float] = {}
    for point in period.iterfind("{*}Point"):
        position, amount = _text(point, "position"), _text(point, "price.amount")
        if not re.fullmatch("[0-9]{1,9}", position) or not 0 < int(position) <= count:
            raise ValueError(f"position {position!r} is not one of its period's {count}")
        if int(position) in prices:
            raise ValueError(f"position {position} is given twice")
        if not re.fullmatch(r"[-+]?[0-9]{1,15}(\.[0-9]*)?([eE][-+]?[0-9]{1,2})?", amount):
            raise ValueError(f"position {position} has no price.amount that is a number")
        prices[int(position)] = float(amount)
    return _Period(series, range(start_s, end_s, step_s), prices, repeats)


def _instant_s(text: str) -> int:
    if not re.fullmatch(r"20\d\d-\d\d-\d\dT\d\d:\d\d(:00(\.0+)?)?(Z|[-+]\d\d:\d\d)", text):
        raise ValueError(f"{text!r} is not a time such as 2024-01-31T23:00Z")
    return round(datetime.fromisoformat(text).timestamp())


def _add(known: dict[int, float], period: _Period, slot_s: int, duplicates: str | None) -> None:
    price = math.nan
    for position, start_s in enumerate(period.starts_s, 1):
        price = period.prices.get(position, price if period.repeats else math.nan)
        for second in range(start_s, start_s + period.starts_s.step, slot_s):
            before = known.get(second, math.nan)
            if math.isnan(before) or (duplicates == "last" and not math.isnan(price)):
                known[second] = price
            elif abs(before - price) > 0 and duplicates is None:
                known[second] = _TWO_PRICES


def _coupled(by_step: dict[int, dict[int, float]]) -> dict[int, float]:
    """Join several resolutions, which may follow one another or overlap, into one series."""
    merged: dict[int, float] = {}
    for _, prices in sorted(by_step.items()):  # the finest first
        for second, price in prices.items():
            is_open = math.isnan(merged.get(second, math.nan))
            if is_open or (second < _QUARTER_HOURS_FROM_S and not math.isnan(price)):
                merged[second] = price
    return merged


def is_csv_export(sheet: Sheet) -> bool:
    """Tell whether a sheet is the export of prices that has a row for each area and auction."""
    return sheet.time_column.startswith("MTU") and "Area" in sheet.columns and bool(_price(sheet))


def read_csv(sheet: Sheet) -> SeriesTable:
    """Read that export as a series for each area and auction.

    Sequence 1 is the coupled European auction. Austria and Germany also have a second.
    """
    price, areas = _price(sheet), sheet.columns["Area"]
    if all(map(is_gap, sheet.columns[price])):
        raise NotPublishedError(f"{sheet.source.name}: has times but no prices")
    has_several = len(set(areas)) > 1
    rows = list(zip(areas, sheet.columns.get("Sequence", [""] * len(areas)), strict=True))
    names, aliases = {}, dict[str, str]()
    for area, sequence in dict.fromkeys(rows):
        later = [f"sequence {number}" for number in re.findall(r"[2-9]$", sequence)]
        names[area, sequence] = name = " ".join([area] * has_several + later) or price
        if not later:
            aliases |= {area.casefold(): name, area.rpartition("|")[2].casefold(): name}
    columns = {name: sheet.columns[name] for name in (sheet.time_column, price)}
    columns[_NAME] = [names[row] for row in rows]
    layout = replace(Layout(**sheet.source.layout.given()), name_column=_NAME)
    source = replace(sheet.source, layout=layout, wanted=None)
    table = tabulate([replace(sheet, source=source, columns=columns)])
    return replace(table, usual=tuple(dict.fromkeys(aliases.values())), aliases=aliases)


def _price(sheet: Sheet) -> str:
    return next((name for name in sheet.columns if name.lower().startswith("day-ahead price")), "")
