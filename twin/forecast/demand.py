"""The demand forecast, for the live cycle and for `hydrohelm forecast`.

A zone with a week of history is forecast by regression. One with less follows the model's own
pattern, corrected by what has been measured.
"""

from collections.abc import Container
from dataclasses import dataclass
from datetime import date, datetime, tzinfo

import numpy as np
import pandas as pd

from twin.errors import InputError
from twin.estimation.screening.record import without_dropouts
from twin.forecast.days import HOUR, Days, hour_start
from twin.forecast.features import Features
from twin.forecast.regression import ForecastBand, predict
from twin.steps import Floats

MAX_HOURS = 336
MAX_HISTORY_DAYS = 730
MIN_HISTORY_DAYS = 7  # with less, the weekdays have not all been seen
ZONES_AT_ONCE = 16  # bounds the memory

PRIOR_HOURS = 3.0  # the pattern's level counts as much as this many measured hours
PRIOR_DAYS = 1.5  # and its shape as much as this many days
FADE_H = 4.0
ASSUMED_ERROR = 0.15  # of demand, until a day of errors has been seen
NORMAL_80 = 1.28


@dataclass(frozen=True)
class DemandForecast:
    """Forecast hourly means by UTC time, a column for each zone.

    `low` to `high` is the 80% band.
    """

    low: pd.DataFrame
    expected: pd.DataFrame
    high: pd.DataFrame
    short_history: tuple[str, ...]
    """Zones forecast from their pattern or mean day. With neither, they are NaN."""


def forecast_demand(
    history: pd.DataFrame,
    at: datetime,
    hours: int,
    zone: tzinfo,
    *,
    holidays: Container[date] = (),
    weather: pd.DataFrame | None = None,
    patterns: pd.DataFrame | None = None,
) -> DemandForecast:
    """Forecast each column of `history`, from the hour that holds `at`, by what came before it.

    All tables have a time-zone-aware index. `weather` should run on as a forecast. `patterns`
    is the model's demand under the same names, past and future, for zones with little history.
    """
    if not 0 < hours <= MAX_HOURS:
        raise InputError(f"a forecast covers 1 to {MAX_HOURS} hours, not {hours}")
    start = hour_start(at, zone)
    times = pd.date_range(start, periods=hours, freq=HOUR)
    recent = history.index >= start - pd.Timedelta(days=MAX_HISTORY_DAYS)
    past = without_dropouts(history[recent & (history.index < start)]).dropna(how="all")
    past_days = 1 + ((start - past.index.min()).days if len(past) else 0)
    days = Days.around(start, zone, past_days, future=hours // 24 + 1)
    cells = days.cells(times) - 24 * past_days
    demand = days.spread(past)
    demand[:, past_days:] = np.nan  # the first of two repeated hours shares the start's cell

    band = np.full((3, len(demand), cells.max() // 24 + 1, 24), np.nan)
    has_history = np.isfinite(demand).sum(axis=1).min(axis=1) >= MIN_HISTORY_DAYS - 1
    learnable = np.flatnonzero(has_history)
    for first in range(0, len(learnable), ZONES_AT_ONCE):
        batch = learnable[first : first + ZONES_AT_ONCE]
        features = Features(days, demand[batch], _weather(days, weather), holidays)
        band[:, batch] = _learned(features, past_days, band.shape[2])
    for k in np.flatnonzero(~has_history):
        if (pattern := _pattern(days, patterns, history.columns[k], demand[k])) is not None:
            band[:, k] = np.array(corrected_pattern(demand[k], pattern, past_days))[
                :, : band.shape[2]
            ]

    lowest = np.minimum(np.nan_to_num(demand).min(axis=(1, 2)), 0)  # below 0 only if it exports
    hourly = np.maximum(
        band.reshape(3, len(demand), -1)[..., np.maximum(cells, 0)], lowest[:, None]
    )
    low, expected, high = (pd.DataFrame(edge.T, times, history.columns) for edge in hourly)
    return DemandForecast(low, expected, high, tuple(history.columns[~has_history]))


def _learned(features: Features, past_days: int, future_days: int) -> Floats:
    """Forecast by regression, with separate fits for the first day, the second and the rest."""
    parts = []
    for ahead in np.split(np.arange(future_days), [1, 2]):
        if len(ahead):
            origins = np.arange(2, past_days)
            tried = ahead[origins % len(ahead)]
            over = origins + tried < past_days
            past = features.cases(origins[over], tried[over])
            parts.append(predict(past, features.cases(np.full(len(ahead), past_days), ahead)))
    return np.concatenate(parts, axis=2)


def _weather(days: Days, weather: pd.DataFrame | None) -> Floats:
    if weather is None or weather.empty:
        return np.empty((0, 0, 24))
    series = days.spread(weather)
    hours_known = np.isfinite(series[:, : days.past]).sum(axis=(1, 2))
    return series.compress(hours_known >= 24 * MIN_HISTORY_DAYS, axis=0)


def _pattern(days: Days, patterns: pd.DataFrame | None, name: str, demand: Floats) -> Floats | None:
    if patterns is not None and name in patterns:
        pattern = days.spread(patterns[[name]])[0]
        return np.where(np.isnan(pattern), mean_day(pattern), pattern)
    return mean_day(demand) if np.isfinite(demand).any() else None


def corrected_pattern(demand: Floats, pattern: Floats, past_days: int) -> ForecastBand:
    """Forecast one zone from its pattern, with level and shape moved toward the measurements.

    Both arrays are [day, hour]. The result covers the days after `past_days`.
    """
    measured, modelled = demand[:past_days], pattern[:past_days]
    known = np.isfinite(measured - modelled)
    typical = np.nanmean(np.abs(pattern)) or 1.0
    prior = PRIOR_HOURS * typical
    level = (abs(measured[known].sum()) + prior) / (np.abs(modelled[known]).sum() + prior)
    excess = np.where(known, measured - level * modelled, 0)
    shape = excess.sum(axis=0) / (known.sum(axis=0) + PRIOR_DAYS)
    errors = np.where(known, excess - shape, 0)
    ahead_h = 1 + np.arange(pattern[past_days:].size).reshape(-1, 24)
    latest = errors[-1, -2:].mean() * np.exp(-ahead_h / FADE_H)
    expected = level * pattern[past_days:] + shape + latest
    assumed = (ASSUMED_ERROR * level * typical) ** 2
    width = NORMAL_80 * np.sqrt(((excess**2).sum() + 24 * assumed) / (known.sum() + 24))
    return ForecastBand(expected - width, expected, expected + width)


def mean_day(demand: Floats) -> Floats:
    """Make a pattern for a zone that has none: the mean of each hour, with gaps interpolated."""
    counts = np.isfinite(demand).sum(axis=0)
    hours = np.flatnonzero(counts)
    means = np.nansum(demand, axis=0)[hours] / counts[hours]
    return np.tile(np.interp(np.arange(24), hours, means, period=24), (len(demand), 1))
