"""The tables of the web services from which prices and weather are fetched."""

from __future__ import annotations

import re
from datetime import tzinfo
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from adapters.feeds import energy_charts, entsoe, general, octopus, open_meteo
from adapters.feeds.service import FeedService
from adapters.files.layout import Layout
from daemon.site.sections.connections import checked_http_url
from daemon.site.sections.history import WaterPriceUnit, describe_layout
from daemon.site.sections.section import Positive, Secret, Section, SitePath
from twin.errors import suggestion

_ALWAYS = {"service", "url", "offline", "file", "every_min", "timeout_s", "ca_certificate"}
_GENERAL = {"token", "headers", "next_page", *vars(Layout())}
_LEAST_RATE = 4
_SECRET_NAME = r"[\w-]*(token|api[-_]?key|secret|password|authorization)"


def _checked_address(url: str) -> str:
    general.blanks_in(url)
    if "{" in checked_http_url(url).split("/")[2].partition("?")[0]:
        raise ValueError("the host name cannot contain a placeholder; write it out")
    if re.search(rf"[?&]{_SECRET_NAME}=(?!\{{token\}})[^&]", url, re.IGNORECASE):
        raise ValueError("keep secrets out of this file: write {token} there, and give token")
    return url


def _checked_headers(headers: dict[str, str]) -> dict[str, str]:
    for name, text in headers.items():
        if not (re.fullmatch(r"[\w-]+", name, re.ASCII) and re.fullmatch("[ -~]*", text)):
            raise ValueError("each header needs a plain name, and one line of ASCII as its value")
        if re.fullmatch(_SECRET_NAME, name, re.IGNORECASE) and "{token}" not in text:
            raise ValueError("keep secrets out of this file: write {token} there, and give token")
    return headers


class Feed(Section, Layout):
    """The keys that price feeds and weather feeds share."""

    model_config = ConfigDict(json_schema_extra=describe_layout)

    KEYS: ClassVar[dict[str | None, tuple[set[str], set[str]]]]
    """By service: the keys that it needs, and the others that it takes."""

    service: str | None = None
    url: Annotated[str, AfterValidator(_checked_address)] | None = None
    """The data is fetched from this address, which may hold placeholders such as `{start}`. If a
    `service` is named, this is the address of a mirror of that service."""
    token: Secret | None = None
    """This says where the service's key is kept. The key replaces `{token}` in `url` and
    `headers`."""
    headers: Annotated[dict[str, str], AfterValidator(_checked_headers)] = {}
    """These HTTP headers are sent with each request, such as `Authorization = "Bearer {token}"`."""
    next_page: str | None = None
    """A JSON reply gives the address of its next page at this path, such as "links.next"."""
    offline: bool = False
    """If true, only `hydrohelm fetch` calls the service, perhaps on another machine. Everything
    else reads `file`."""
    file: SitePath | None = None
    """`hydrohelm fetch` writes the data to this file. By default it lies beside the site file and
    is named after it."""
    every_min: Annotated[float, Field(ge=1, le=1440)] = 60
    """The daemon calls the service at this interval. After a failure, or while prices are due, it
    waits at most 5 minutes."""
    timeout_s: Annotated[float, Field(gt=0, le=600)] = 60
    """A fetch may take this long for each month that it asks for. The service's pace is extra."""
    ca_certificate: SitePath | None = None
    """This PEM file holds the authority that signed the https certificate of the service or of a
    proxy. It is needed only if the system does not know that authority."""

    @model_validator(mode="after")
    def _suits_its_service(self) -> Self:
        needed, others = self.KEYS[self.service]
        whose = f"the service {self.service}" if self.service else "a feed with no service"
        if lacking := sorted(key for key in needed if getattr(self, key) is None):
            raise ValueError(f"{whose} needs {' and '.join(lacking)}")
        if idle := sorted(self.model_fields_set - _ALWAYS - needed - others):
            raise ValueError(f"{whose} takes no {' or '.join(idle)}")
        blanks = general.blanks_in(self.url or "")
        if self.service and blanks:
            raise ValueError(f"{whose} fills in the dates and the token itself; give a plain url")
        is_used = "token" in blanks or any("{token}" in text for text in self.headers.values())
        if not self.service and is_used != (self.token is not None):
            raise ValueError("give token and write {token} in url or headers, or do neither")
        return self


class FeedOfPrices(Feed):
    """The keys that feeds of electricity prices and of water prices share."""

    column: str | None = None
    """If the reply holds several series, the prices are those under this heading."""
    factor: Positive = 1.0
    """Each price is multiplied by this factor, such as 1.25 for VAT. For another currency, use
    `exchange_rates`."""

    @property
    def converts(self) -> bool:
        """Whether `factor` is too large for any tax or markup, so that it is a rate of exchange."""
        return self.factor >= _LEAST_RATE

    def _general(self, zone: tzinfo, unit: str | None, is_of_water: bool) -> FeedService:
        url, columns = self.url or "", (self.column,) if self.column else ()
        return general.General(
            url, zone, self, self.headers, self.next_page, columns, True, unit, is_of_water
        )


class PriceFeed(FeedOfPrices):
    """This table fetches prices from a web service.

    That is a service that Hydrohelm knows, or any `url` that gives CSV or JSON.
    """

    KEYS = {
        "entsoe": ({"area", "token"}, {"column", "duplicates", "factor"}),
        "energy-charts": ({"area"}, {"factor"}),
        "octopus": ({"tariff_code"}, {"factor"}),
        None: ({"url"}, {"column", "unit", "factor", *_GENERAL}),
    }

    service: Literal["entsoe", "energy-charts", "octopus"] | None = None
    """This names a service that Hydrohelm knows. For any other, leave it out and give `url`."""
    area: str | None = None
    """This names the bidding zone, such as "DE-LU" or "DK1". ENTSO-E also accepts the zone's EIC
    code."""
    tariff_code: str | None = None
    """This is the code of an Octopus tariff, such as "E-1R-AGILE-24-10-01-C"."""
    unit: Literal["per_kWh", "per_MWh", "cents_per_kWh"] | None = None
    """The prices are in this unit. It is needed only if the reply does not state one."""

    @model_validator(mode="after")
    def _names_a_market(self) -> Self:
        if self.service == "entsoe" and not entsoe.code_of(area := self.area or ""):
            hint = suggestion(area, entsoe.AREAS)
            raise ValueError(f"area {area!r} is neither an EIC code nor a known zone{hint}")
        if self.tariff_code is not None and not octopus.product_of(self.tariff_code):
            raise ValueError('tariff_code must be single-rate, like "E-1R-AGILE-24-10-01-C"')
        return self

    def adapter(self, zone: tzinfo) -> FeedService:
        """Build the adapter that calls this service. `zone` is the site's time zone."""
        if self.service == "entsoe":
            return entsoe.Entsoe(self.area or "", self.column, self.url, self.duplicates)
        if self.service == "energy-charts":
            return energy_charts.EnergyCharts(self.area or "", self.url)
        if self.service == "octopus":
            return octopus.Octopus(self.tariff_code or "", self.url)
        return self._general(zone, self.unit, is_of_water=False)


class WaterPriceFeed(FeedOfPrices):
    """This table fetches a source's prices from any `url` that gives CSV or JSON."""

    KEYS = {None: PriceFeed.KEYS[None]}

    service: SkipJsonSchema[None] = None
    unit: WaterPriceUnit | None = None
    """The prices are in this unit. It is needed only if the reply does not state one."""

    def adapter(self, zone: tzinfo) -> FeedService:
        """Build the adapter that calls this service. `zone` is the site's time zone."""
        return self._general(zone, self.unit, is_of_water=True)


class WeatherFeed(Feed):
    """This table fetches past and forecast weather.

    It comes from Open-Meteo, or from any `url` that gives CSV or JSON.
    """

    KEYS = {
        "open-meteo": ({"latitude", "longitude"}, {"token", "quantities"}),
        None: ({"url"}, {"quantities", *_GENERAL}),
    }

    service: Literal["open-meteo"] | None = None
    """This names a service that Hydrohelm knows. For any other, leave it out and give `url`."""
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    """The town lies at this latitude, in degrees north."""
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    """The town lies at this longitude, in degrees east."""
    quantities: Annotated[tuple[str, ...], Field(max_length=16)] = ()
    """The forecast uses these columns. The default is all columns, or for Open-Meteo
    `temperature_2m` and `precipitation`. Open-Meteo is also asked for `shortwave_radiation` if a
    meter has solar."""

    def with_irradiance(self) -> Self:
        """Return the keys with the irradiance among the quantities, if the service is known."""
        asked = (*(self.quantities or open_meteo.USUAL_QUANTITIES), open_meteo.IRRADIANCE)
        more = {"quantities": tuple(dict.fromkeys(asked))}
        return self.model_copy(update=more) if self.service else self

    def adapter(self, zone: tzinfo) -> FeedService:
        """Build the adapter that calls this service. `zone` is the site's time zone."""
        if self.latitude is not None and self.longitude is not None:
            quantities = self.quantities or open_meteo.USUAL_QUANTITIES
            return open_meteo.OpenMeteo(self.latitude, self.longitude, quantities, self.url)
        return general.General(
            self.url or "", zone, self, self.headers, self.next_page, self.quantities
        )
