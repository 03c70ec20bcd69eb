"""Unit rates of an Octopus Energy tariff, such as Agile, without VAT."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from pydantic import AwareDatetime

from adapters.feeds import service
from adapters.feeds.service import PRICE, FeedData, Query, Reply
from twin.errors import InputError

URL = "https://api.octopus.energy/v1"

_DAYS, _PAGE = 90, 1500
_HALF_HOUR_S = 1800
_MOST_HALF_HOURS = 2 * 48 * _DAYS


class _Rate(Reply):
    value_exc_vat: float  # pence a kWh
    valid_from: AwareDatetime
    valid_to: AwareDatetime | None = None
    payment_method: str | None = None


class _Rates(Reply):
    results: list[_Rate]
    next: str | None = None


def product_of(tariff_code: str) -> str | None:
    """Return the product that a single-rate tariff code belongs to, or None for any other code."""
    found = re.fullmatch(r"E-1R-([A-Z\d-]+)-[A-P]", tariff_code)
    return found[1] if found else None


@dataclass(frozen=True)
class Octopus:
    """The unit rates of one Octopus Energy tariff, which need no token."""

    tariff_code: str
    url: str | None = None

    @property
    def name(self) -> str:
        """The supplier and the tariff's code, for messages."""
        return f"Octopus {self.tariff_code}"

    def queries(self, start: datetime, end: datetime, token: str) -> Iterator[Query]:
        """Yield one request for each 90 days of the span."""
        rates = (
            f"{(self.url or URL).rstrip('/')}/products/{product_of(self.tariff_code)}"
            f"/electricity-tariffs/{self.tariff_code}/standard-unit-rates/"
        )
        for first, last in service.spans(start, end, _DAYS):
            times = {"period_from": f"{first:%FT%H:%MZ}", "period_to": f"{last:%FT%H:%MZ}"}
            yield Query(service.with_parameters(rates, times | {"page_size": _PAGE}), first, last)

    def read(self, body: bytes, query: Query) -> FeedData:
        """Read a reply's rates in GBP per kWh, for each half hour.

        A rate may last for hours or have no end, so each is spread over its half hours.
        """
        reply = service.reply_in(_Rates, self.name, body)
        seconds, prices = list[int](), list[float]()
        rates = (rate for rate in reply.results if rate.payment_method != "NON_DIRECT_DEBIT")
        for rate in {(r.valid_from, r.valid_to, r.value_exc_vat): r for r in rates}.values():
            from_s = round(max(rate.valid_from, query.start).timestamp())
            until_s = round(min(rate.valid_to or query.end, query.end).timestamp())
            seconds += (own := range(from_s + -from_s % _HALF_HOUR_S, until_s, _HALF_HOUR_S))
            prices += [rate.value_exc_vat / 100] * len(own)
            if len(seconds) > _MOST_HALF_HOURS:
                raise InputError(f"{self.name}: has two prices for most of the time")
        page = service.page_of(self.name, seconds, {PRICE: prices}, "GBP")
        return page._replace(next_url=reply.next or "")
