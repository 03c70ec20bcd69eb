"""An electricity contract, in the site's own time."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from twin.billing.prices import PriceSeries

HOLIDAY = 7  # after Monday (0) to Sunday (6); a holiday is no longer its weekday
EVERY_DAY = frozenset(range(8))
EVERY_MONTH = frozenset(range(1, 13))
MINUTES_A_DAY = 1440
STANDARD = "standard"  # the band of any time that no other claims


@dataclass(frozen=True)
class Band:
    """Hours of some days in some months. Hours past midnight belong to the day they fall on."""

    name: str
    from_minute: int = 0
    until_minute: int = MINUTES_A_DAY
    days: frozenset[int] = EVERY_DAY
    months: frozenset[int] = EVERY_MONTH
    price_per_kwh: float | None = None  # None: the tariff's own
    demand_charge_per_kw: float | None = None  # None: the band has no peak of its own

    def covers(self, local: datetime, day: int) -> bool:
        """Tell whether it holds at a local time, whose weekday or `HOLIDAY` is `day`."""
        minute = local.hour * 60 + local.minute
        if self.from_minute < self.until_minute:
            in_hours = self.from_minute <= minute < self.until_minute
        else:
            in_hours = minute >= self.from_minute or minute < self.until_minute
        return in_hours and day in self.days and local.month in self.months


@dataclass(frozen=True)
class Tariff:
    """A contract. Its price is that of the first band that covers a time, plus any series."""

    price_per_kwh: float = 0.0
    demand_charge_per_kw: float = 0.0  # on the peak outside bands with a charge of their own
    bands: tuple[Band, ...] = ()
    series: PriceSeries | None = None
    holidays: Container[date] = frozenset()
    meter_interval_s: int = 900
    billing_day: int = 1  # of the month; 1 to 28

    def band_at(self, local: datetime) -> Band | None:
        """Find the first band that covers a local time."""
        day = HOLIDAY if local.date() in self.holidays else local.weekday()
        return next((band for band in self.bands if band.covers(local, day)), None)

    def band_price_at(self, local: datetime) -> float:
        """Return the price of a kWh at a local time, without the series."""
        band = self.band_at(local)
        own = band.price_per_kwh if band else None
        return self.price_per_kwh if own is None else own

    def demand_charge_at(self, local: datetime) -> tuple[str, float]:
        """Return the peak that power at this time counts towards, and its price a kW."""
        band = self.band_at(local)
        if band and band.demand_charge_per_kw is not None:
            return band.name, band.demand_charge_per_kw
        return STANDARD, self.demand_charge_per_kw

    def billing_period_at(self, local: datetime) -> date:
        """Return the day on which the billing period began."""
        day = local.date()
        if day.day < self.billing_day:
            day = day.replace(day=1) - timedelta(days=1)
        return day.replace(day=self.billing_day)
