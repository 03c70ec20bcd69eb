"""Take electricity prices from a time series, in whatever unit they are quoted."""

import re
from datetime import UTC, datetime
from typing import Literal

import pandas as pd

from adapters.files.table import NotPublishedError, SeriesTable
from twin.billing.currency import currencies_in
from twin.billing.periods import Periods
from twin.billing.prices import PriceSeries
from twin.errors import InputError

PriceUnit = Literal["per_kWh", "per_MWh", "cents_per_kWh"]

_DIVISORS: dict[PriceUnit, int] = {"per_kWh": 1, "per_MWh": 1000, "cents_per_kWh": 100}
_CENTS = r"(?<![a-z])(c|ct|(euro)?cents?|¢|p|pence|øre|öre|ore|snt|rp|gr)\.?[ _]*(/|per)?[ _]*kwh"
_QUOTED = r"(?i)\S{1,20}[ _]?(?:/|per)[ _]?[mk]wh"


def prices_per_kwh(table: SeriesTable, column: str | None, unit: PriceUnit | None) -> pd.Series:
    """Return a column's prices per kWh, with NaN for a gap."""
    divisor = _DIVISORS[price_unit(table, column, unit)]
    return table.column(column) / divisor


def price_unit(table: SeriesTable, column: str | None, unit: PriceUnit | None) -> PriceUnit:
    """Return the unit of a column's prices. If `unit` is None, the file must state it."""
    ask_unit = f"is per kWh or per MWh; set unit to one of {', '.join(_DIVISORS)}"
    try:
        prices = table.column(column)
    except InputError as error:
        texts = (*table.names, *table.units.values(), table.caption)
        if unit or isinstance(error, NotPublishedError) or any(map(_stated_unit, texts)):
            raise
        raise InputError(f"{error}. Nor does it say whether a price {ask_unit}") from error
    if prices.isna().all():
        raise NotPublishedError(f"{table.source}: the column {prices.name!r} holds no prices")
    stating = prices.name, table.unit_of(prices.name), table.caption
    if not (unit := unit or next(filter(None, map(_stated_unit, stating)), None)):
        raise InputError(f"{table.source}: does not say whether {prices.name!r} {ask_unit}")
    return unit


def price_periods(table: SeriesTable, column: str | None, unit: PriceUnit | None) -> Periods:
    """Return a column's prices per kWh, each until the end that its row states.

    Where it states none, a price holds for as long as the spacing of the rows suggests.
    """
    prices = prices_per_kwh(table, column, unit).dropna()
    ends_s = table.ends_s.get(prices.name, pd.Series(dtype=float))
    periods = PriceSeries.of(prices.items()).ending({at.timestamp(): s for at, s in ends_s.items()})
    for period, after in zip(periods, [*periods[1:], None], strict=True):
        if period.until_s <= period.from_s or (after and after.from_s < period.until_s):
            start = datetime.fromtimestamp(period.from_s, UTC)
            fault = "overlaps the next" if period.from_s < period.until_s else "has no length"
            raise InputError(f"{table.source}: the period from {start:%F %R} UTC {fault}")
    return periods


def stated_currency(table: SeriesTable, column: str | None) -> str:
    """Return the currency of a column's prices, or "" if the file states none."""
    name = table.column(column).name
    own, of_rows = f"{name} {table.unit_of(name)}", table.currencies.get(name, "")
    # Where each column has a currency of its own, a column of currencies is another's.
    nearest = own if len(table.frame.columns) > 1 else f"{own} {of_rows}"
    quoted = " ".join(re.findall(_QUOTED, table.caption))
    found = next(filter(None, map(currencies_in, (nearest, of_rows, quoted, table.caption))), ())
    if len(found) > 1:
        raise InputError(
            f"{table.source}: {name!r} is said to be in both {' and '.join(sorted(found)[:2])}; "
            "give it one currency, and put that in its heading"
        )
    return min(found, default="")


def _stated_unit(text: str) -> PriceUnit | None:
    folded = text.casefold()
    if ("mwh" in folded) == ("kwh" in folded):
        return None
    if "mwh" in folded:
        return "per_MWh"
    return "cents_per_kWh" if re.search(_CENTS, folded) or "GBp" in text else "per_kWh"
