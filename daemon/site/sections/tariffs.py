"""Electricity contracts, and which pumps are on each."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from daemon.site.sections.calendar import ClockTime, DayName, minute_of_day
from daemon.site.sections.feeds import PriceFeed
from daemon.site.sections.history import PriceFile
from daemon.site.sections.section import Fault, NonNegative, Positive, Section, unknown

if TYPE_CHECKING:
    from twin.hydraulics.network import Network

EXAMPLE_TARIFF = {
    "price_per_kwh": 0.16,
    "bands": [{"name": "night", "from": "23:00", "until": "07:00", "price_per_kwh": 0.08}],
}


class TariffBand(Section):
    """Hours with a price or a demand charge of their own. The first band that fits a time holds."""

    name: str = "band"
    """Bands of one name share one peak."""
    start: ClockTime = Field("00:00", alias="from")
    """When it begins, by the site's clock."""
    until: ClockTime = "24:00"
    """When it ends. It may pass midnight."""
    days: list[DayName] | None = Field(None, min_length=1)
    """Its days; every day if left out. Hours past midnight belong to the day they fall on."""
    months: list[Annotated[int, Field(ge=1, le=12)]] | None = Field(None, min_length=1)
    """Its season, as months from 1 to 12; all year if left out."""
    price_per_kwh: float | None = None
    """Replaces the tariff's price."""
    demand_charge_per_kw: NonNegative | None = None
    """A charge on this band's own peak, each billing period."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        if minute_of_day(self.start) == minute_of_day(self.until):
            yield "until", 'is the same as from; a whole day is "00:00" until "24:00"'
        if self.price_per_kwh is None and self.demand_charge_per_kw is None:
            yield "", "changes nothing; give price_per_kwh or demand_charge_per_kw"


class Tariff(Section):
    """An electricity contract. A series from a file, a feed or a tag is added to its prices."""

    price_per_kwh: float = 0.0
    """The price outside all bands. It must be stated, even as 0, unless the bands price every hour
    or there is a series."""
    demand_charge_per_kw: NonNegative = 0.0
    """A charge each billing period on the peak outside bands with a charge of their own."""
    bands: list[TariffBand] = []
    """Time-of-use bands."""
    prices: PriceFile | None = None
    """A price series in a file."""
    feed: PriceFeed | None = None
    """A price series from a web service."""
    published_at: ClockTime = "13:00"
    """When the series' next day becomes known; 16:00 for Octopus. Replay sees no further ahead."""
    overdue_after_min: Annotated[float, Field(ge=0, le=1440)] = 120
    """How much later than that an alarm says that it is overdue."""
    day_ahead: bool | None = None
    """Whether the next day is awaited at all. By default it is, unless the series is a tag that has
    never given prices ahead."""
    plausible_per_kwh: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    """The series' lowest and highest believable price. By default each day is judged by the last
    30."""
    meter_interval_minutes: Literal[1, 5, 10, 15, 20, 30, 60] = 15
    """Peaks are means over this time."""
    billing_day: int = Field(1, ge=1, le=28)
    """The day of the month on which a billing period begins."""

    @property
    def is_the_example(self) -> bool:
        return self.model_dump() == Tariff.model_validate(EXAMPLE_TARIFF).model_dump()

    @property
    def published_minute(self) -> int:
        is_octopus = self.feed is not None and self.feed.service == "octopus"
        is_later = is_octopus and "published_at" not in self.model_fields_set
        return minute_of_day("16:00" if is_later else self.published_at)

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        if self.plausible_per_kwh and self.plausible_per_kwh[0] >= self.plausible_per_kwh[1]:
            yield "plausible_per_kwh", "is the lowest price and then the highest"
        charges = {"standard": self.demand_charge_per_kw}
        for number, band in enumerate(self.bands, 1):
            charge = band.demand_charge_per_kw
            if charge is not None and charges.setdefault(band.name, charge) != charge:
                yield (
                    f"bands[{number}].name",
                    f"{band.name!r} already has another demand charge; give this band its own name",
                )


class Meter(Section):
    """A consumer unit: pumps that are metered together."""

    pumps: list[str] = Field(min_length=1)
    """Its pumps, controlled or not."""
    tariff: str | None = None
    """Its contract. It may be left out if the site has only one."""
    max_power_kw: Positive | None = None
    """A cap on the power of its pumps together."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        yield from unknown("pumps", "pump", self.pumps, network.pumps)
