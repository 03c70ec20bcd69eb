"""Day-ahead prices from ENTSO-E's Transparency Platform."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from adapters.feeds.general import price_page
from adapters.feeds.service import FeedData, FeedError, Query, spans, with_parameters
from adapters.files.layout import Layout, Source
from twin.decoding import decode_text

URL = "https://web-api.tp.entsoe.eu/api"

AREAS = {
    "AT": "10YAT-APG------L",
    "BE": "10YBE----------2",
    "BG": "10YCA-BULGARIA-R",
    "CH": "10YCH-SWISSGRIDZ",
    "CZ": "10YCZ-CEPS-----N",
    "DE-LU": "10Y1001A1001A82H",
    "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M",
    "EE": "10Y1001A1001A39I",
    "ES": "10YES-REE------0",
    "FI": "10YFI-1--------U",
    "FR": "10YFR-RTE------C",
    "GR": "10YGR-HTSO-----Y",
    "HR": "10YHR-HEP------M",
    "HU": "10YHU-MAVIR----U",
    "IE": "10Y1001A1001A59C",
    "IT-North": "10Y1001A1001A73I",
    "LT": "10YLT-1001A0008Q",
    "LV": "10YLV-1001A00074",
    "NL": "10YNL----------L",
    "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T",
    "NO3": "10YNO-3--------J",
    "NO4": "10YNO-4--------9",
    "NO5": "10Y1001A1001A48H",
    "PL": "10YPL-AREA-----S",
    "PT": "10YPT-REN------W",
    "RO": "10YRO-TEL------P",
    "RS": "10YCS-SERBIATSOV",
    "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J",
    "SI": "10YSI-ELES-----O",
    "SK": "10YSK-SEPS-----K",
}

_DAYS = 20  # a reply holds at most 100 series, and an area may have several a day
_BAN_S = 600  # after 400 requests in a minute


def code_of(area: str) -> str | None:
    """Return a bidding zone's EIC code from its name or the code itself, or None if unknown."""
    return AREAS.get(area, area if re.fullmatch(r"\d\d[A-Z][A-Z\d-]{13}", area) else None)


@dataclass(frozen=True)
class Entsoe:
    """The day-ahead prices of one bidding zone at ENTSO-E, which needs a token."""

    area: str
    column: str | None = None
    url: str | None = None
    duplicates: Literal["first", "last"] | None = None

    @property
    def name(self) -> str:
        """The service and the bidding zone, for messages."""
        return f"ENTSO-E {self.area}"

    def queries(self, start: datetime, end: datetime, token: str) -> Iterator[Query]:
        """Yield one request for each 20 days of the span, widened to whole hours."""
        for first, last in spans(start, end, _DAYS):
            parameters = {
                "documentType": "A44",
                "in_Domain": code_of(self.area),
                "out_Domain": code_of(self.area),
                "periodStart": f"{first:%Y%m%d%H}00",
                "periodEnd": f"{last + timedelta(minutes=59):%Y%m%d%H}00",
                "securityToken": token,
            }
            url = with_parameters(self.url or URL, parameters)
            yield Query(url, first, last, explained_statuses=(400,), ban_s=_BAN_S)

    def read(self, body: bytes, query: Query) -> FeedData:
        """Read the prices per kWh from a reply's XML."""
        from adapters.files.markets.entsoe import read_xml  # pandas is slow to import
        from adapters.files.table import MissingSettingsError

        text, layout = decode_text(body, self.name).text, Layout(duplicates=self.duplicates)
        try:
            return price_page(read_xml(Source(self.name, layout), text), self.column, None)
        except MissingSettingsError as error:  # the periods that have one price still serve
            if not error.table or error.table.frame.isna().all(axis=None):
                raise
            page = price_page(error.table, self.column, None)
            return page._replace(trouble=FeedError(str(error)))
