"""Day-ahead prices from Fraunhofer ISE's Energy-Charts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from adapters.feeds import service
from adapters.feeds.service import PRICE, FeedData, Query, Reply

URL = "https://api.energy-charts.info/price"

_DAYS = 366  # it allows few requests a minute


class _Prices(Reply):
    unix_seconds: list[float] | None
    price: list[float | None] | None  # in EUR/MWh; its `unit` has been known to say "No Unit"


@dataclass(frozen=True)
class EnergyCharts:
    """The day-ahead prices of one bidding zone at Energy-Charts, which needs no token."""

    area: str
    url: str | None = None

    @property
    def name(self) -> str:
        """The service and the bidding zone, for messages."""
        return f"Energy-Charts {self.area}"

    def queries(self, start: datetime, end: datetime, token: str) -> Iterator[Query]:
        """Yield one request for each year of the span."""
        for first, last in service.spans(start, end, _DAYS):
            times = {"start": f"{first:%Y-%m-%dT%H:%MZ}", "end": f"{last:%Y-%m-%dT%H:%MZ}"}
            url = service.with_parameters(self.url or URL, {"bzn": self.area, **times})
            yield Query(url, first, last, unpublished_statuses=(404,))

    def read(self, body: bytes, query: Query) -> FeedData:
        """Read a reply's prices, in EUR per kWh."""
        reply = service.reply_in(_Prices, self.name, body)
        prices = [price and price / 1000 for price in reply.price or ()]
        return service.page_of(self.name, reply.unix_seconds or (), {PRICE: prices}, "EUR")
