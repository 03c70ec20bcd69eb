"""Take electricity prices from a time series, in whatever unit they are quoted."""

import re
from typing import Literal

import pandas as pd

from adapters.files.table import NotPublishedError, SeriesTable
from twin.errors import InputError

PriceUnit = Literal["per_kWh", "per_MWh", "cents_per_kWh"]

_DIVISORS: dict[PriceUnit, int] = {"per_kWh": 1, "per_MWh": 1000, "cents_per_kWh": 100}
_CENTS = r"(?<![a-z])(c|ct|(euro)?cents?|¢|p|pence|øre|öre|ore|snt|rp)\.?[ _]*(/|per)?[ _]*kwh"
_CURRENCY = r"((?<![A-Za-z])[A-Z]{3}|[€£])[ _]*(?:/|per)[ _]*(?i:[mk]wh)"


def prices_per_kwh(table: SeriesTable, column: str | None, unit: PriceUnit | None) -> pd.Series:
    """Return a column's prices per kWh. Each holds until the next, and NaN is a gap.

    If `unit` is None, the file must state it.
    """
    prices = table.column(column)
    if prices.isna().all():
        raise NotPublishedError(f"{table.source}: the column {prices.name!r} holds no prices")
    stating = prices.name, table.unit_of(prices.name), table.caption
    unit = unit or next(filter(None, map(_stated_unit, stating)), None)
    if unit is None:
        raise InputError(
            f"{table.source}: does not say whether {prices.name!r} is per kWh or per MWh; "
            f"set unit to one of {', '.join(_DIVISORS)}"
        )
    return prices / _DIVISORS[unit]


def stated_currency(table: SeriesTable, column: str | None) -> str:
    """Return the currency of a unit such as EUR/MWh, or "" if the file states none."""
    name = table.column(column).name
    found = re.search(_CURRENCY, f"{name} {table.unit_of(name)} {table.caption}")
    return {"€": "EUR", "£": "GBP"}.get(found[1], found[1]) if found else ""


def _stated_unit(text: str) -> PriceUnit | None:
    folded = text.casefold()
    if ("mwh" in folded) == ("kwh" in folded):
        return None
    if "mwh" in folded:
        return "per_MWh"
    return "cents_per_kWh" if re.search(_CENTS, folded) else "per_kWh"
