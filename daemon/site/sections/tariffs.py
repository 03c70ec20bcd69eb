"""The `[tariffs.NAME]` and `[meters.NAME]` tables: electricity contracts, and the pumps on each."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from daemon.site.sections.calendar import ClockTime, DayName, Horizon, minute_of_day
from daemon.site.sections.feeds import PriceFeed
from daemon.site.sections.history import PriceFile
from daemon.site.sections.section import Fault, NonNegative, Positive, Section, unknown
from twin.formulation.constraint import Constraint
from twin.formulation.constraints.sources import PowerCap

if TYPE_CHECKING:
    from twin.hydraulics.network import Network

EXAMPLE_TARIFF = {
    "price_per_kwh": 0.16,
    "bands": [{"name": "night", "from": "23:00", "until": "07:00", "price_per_kwh": 0.08}],
}


class TariffBand(Section):
    """A band is a span of hours with a price or a demand charge of its own.

    Where bands overlap, the first one in the list applies.
    """

    name: str = "band"
    """Bands with the same name share one peak for their demand charge."""
    start: ClockTime = Field("00:00", alias="from")
    """The band begins at this time on the site's clock."""
    until: ClockTime = "24:00"
    """The band ends at this time, which may be past midnight."""
    days: list[DayName] | None = Field(None, min_length=1)
    """The band applies on these days, and by default on every day. Hours past midnight belong to
    the day on which they fall."""
    months: list[Annotated[int, Field(ge=1, le=12)]] | None = Field(None, min_length=1)
    """The band applies in these months, numbered 1 to 12. By default it applies all year."""
    price_per_kwh: float | None = None
    """This price replaces the tariff's price during the band."""
    demand_charge_per_kw: NonNegative | None = None
    """This is charged in each billing period on the highest power within this band."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        """Check that the band has a length, and a price or a demand charge."""
        if minute_of_day(self.start) == minute_of_day(self.until):
            yield "until", 'is the same as from; a whole day is "00:00" until "24:00"'
        if self.price_per_kwh is None and self.demand_charge_per_kw is None:
            yield "", "changes nothing; give price_per_kwh or demand_charge_per_kw"


class Tariff(Section):
    """A tariff is an electricity contract.

    A price series from a file, a feed or a tag is added to its prices.
    """

    price_per_kwh: float = 0.0
    """This price applies outside all bands. It must be stated, even if it is 0, unless the bands
    price every hour or there is a price series."""
    demand_charge_per_kw: NonNegative = 0.0
    """This is charged in each billing period on the highest power, leaving out the bands that have
    a demand charge of their own."""
    bands: list[TariffBand] = []
    """These time-of-use bands have a price or a demand charge of their own."""
    prices: PriceFile | None = None
    """A price series is read from this file."""
    feed: PriceFeed | None = None
    """A price series is fetched from this web service."""
    exchange_rates: dict[str, Positive] = {}
    """This gives the worth of another currency in the site's own, as in `{ EUR = 11.2 }`. A price
    file or a feed in a currency that has no rate here is refused."""
    published_at: ClockTime = "13:00"
    """The next day's prices are published at this time. For Octopus the default is 16:00. Replay
    uses no price before it was published."""
    overdue_after_min: Annotated[float, Field(ge=0, le=1440)] = 120
    """An alarm is raised if the next day's prices are still missing this long after
    `published_at`."""
    day_ahead: bool | None = None
    """If true, the daemon expects the next day's prices in advance. By default it does, unless the
    series comes from a tag that has never given prices ahead."""
    plausible_per_kwh: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    """These are the lowest and the highest believable price of the series. By default each day is
    compared with the last 30 days."""
    meter_interval_minutes: Literal[1, 5, 10, 15, 20, 30, 60] = 15
    """For a demand charge, power is averaged over intervals of this length."""
    billing_day: int = Field(1, ge=1, le=28)
    """A billing period begins on this day of the month."""

    @property
    def is_the_example(self) -> bool:
        """Whether this is still the example tariff that `hydrohelm init` writes."""
        return self.model_dump() == Tariff.model_validate(EXAMPLE_TARIFF).model_dump()

    @property
    def published_minute(self) -> int:
        """The minute of the day at which the next day's prices are published."""
        is_octopus = self.feed is not None and self.feed.service == "octopus"
        is_later = is_octopus and "published_at" not in self.model_fields_set
        return minute_of_day("16:00" if is_later else self.published_at)

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        """Check the believable range, and that bands of one name have one demand charge."""
        if self.plausible_per_kwh and self.plausible_per_kwh[0] >= self.plausible_per_kwh[1]:
            yield "plausible_per_kwh", "must give the lowest price first, and then a higher one"
        charges = {"standard": self.demand_charge_per_kw}
        for number, band in enumerate(self.bands, 1):
            charge = band.demand_charge_per_kw
            if charge is not None and charges.setdefault(band.name, charge) != charge:
                yield (
                    f"bands[{number}].name",
                    f"{band.name!r} already has another demand charge; give this band its own name",
                )


class Meter(Section):
    """A meter is a group of pumps whose electricity is billed together."""

    pumps: list[str] = Field(min_length=1)
    """These pumps are on the meter, whether Hydrohelm controls them or not."""
    tariff: str | None = None
    """The meter is billed by this tariff. The key may be left out if the site has only one
    tariff."""
    max_power_kw: Positive | None = None
    """The meter's pumps together may draw at most this power."""

    def constraints(self, network: Network, name: str, horizon: Horizon) -> Iterator[Constraint]:
        """Yield the constraints that these keys put on a horizon."""
        if self.max_power_kw:
            yield PowerCap(name, tuple(self.pumps), self.max_power_kw)

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        """Check that the network has the meter's pumps."""
        yield from unknown("pumps", "pump", self.pumps, network.pumps)
