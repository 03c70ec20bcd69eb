"""Turn a forecast into the planner's terms: factors on the model's demand, and tank reserves."""

from collections.abc import Iterator, Sequence
from datetime import datetime

import pandas as pd

from daemon.control.estimation.demand_history import ZoneForecast
from daemon.control.records.details import ForecastDetails, Timeline
from daemon.site.derived.floors import bands_m
from daemon.site.model import Site
from twin.estimation.observer import MOST_DEMAND
from twin.estimation.zones import Zone
from twin.steps import HOUR_S

_LARGEST_RESERVE = 0.2  # of a tank's band


def demand_factors(
    demand: pd.DataFrame, modelled: pd.DataFrame, now: datetime
) -> dict[str, Timeline]:
    """Return each zone's forecast `demand` as a multiple of the `modelled` one.

    Both tables are hourly, from the hour that contains `now`.
    """
    factors = (demand / modelled.where(modelled > 0)).fillna(1).clip(0, MOST_DEMAND)
    return timelines(factors.round(4), now)


def timelines(factors: pd.DataFrame, now: datetime) -> dict[str, Timeline]:
    """Turn an hourly table into one timeline for each zone, with `now` as second 0."""
    seconds = [max(0.0, (hour - now).total_seconds()) for hour in factors.index]
    return {zone: tuple(zip(seconds, factors[zone].tolist(), strict=True)) for zone in factors}


def reserves_m(
    site: Site, zones: Sequence[Zone], forecast: ZoneForecast
) -> Iterator[tuple[str, float]]:
    """Yield the depth that each tank keeps against demand at the top of the forecast's band.

    A zone's tanks share the reserve, and none gives more than a fifth of its band.
    """
    bands, uncertainty_m3s = (
        bands_m(site),
        (forecast.demand.high - forecast.demand.expected)[:24].mean(),
    )
    for zone in zones:
        if area_m2 := zone.tank_area_m2(site.network):
            depth_m = (
                float(uncertainty_m3s[zone.name]) * site.forecast.reserve_hours * HOUR_S / area_m2
            )
            for tank in zone.tanks:
                low_m, high_m = bands[tank]
                yield tank, round(min(depth_m, _LARGEST_RESERVE * (high_m - low_m)), 3)


def forecast_details(forecast: ZoneForecast) -> ForecastDetails:
    """Return the forecast as plain lists, for the journal and the console."""

    def listed(frame: pd.DataFrame) -> dict[str, list[float | None]]:
        return {zone: [round(v, 6) if v == v else None for v in frame[zone]] for zone in frame}

    demand, past = forecast.demand, forecast.past
    return ForecastDetails(
        times=[hour.isoformat() for hour in demand.expected.index],
        low_m3s=listed(demand.low),
        expected_m3s=listed(demand.expected),
        high_m3s=listed(demand.high),
        past_times=[hour.isoformat() for hour in past.index],
        past_m3s=listed(past),
        from_patterns=list(demand.short_history),
    )
