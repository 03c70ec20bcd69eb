"""The regression's inputs: what was known at the start of a day about a later day."""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from twin.forecast.days import SUNDAY, Days
from twin.steps import Floats

HALF_LIVES_DAYS = (3.0, 0.6, 8.0, 30.0)  # of the daily profiles; the first is the base
WEEKDAY_HALF_LIVES_WEEKS = (7.0, 1.5, 30.0)
OUTLIER_SPREADS = 3.0

_HOURS = np.arange(24)
# How much a day teaches about each weekday: workdays resemble each other.
_SIMILARITY = np.eye(7) + 0.1 * np.pad(1 - np.eye(5), (0, 2))
_PREDICTOR_LIMIT = 5.0  # in spreads


@dataclass(frozen=True)
class Profiles:
    """Running averages of each hour of the day and of the week, as of the start of each day."""

    daily: Floats  # [half-life, zone, day, hour], without the weekday's effect
    weekly: Floats  # [half-life, zone, day, weekday, hour]: that effect
    spread: Floats  # [zone, day]: the usual size of a residual
    residual: Floats  # [zone, day, hour]: measured less expected, 0 in a gap

    def weekday_effect(self, origins: NDArray[np.intp], weekdays: NDArray[np.intp]) -> Floats:
        """Return the effect of the given weekdays, as it was known on each day in `origins`."""
        return self.weekly[:, :, origins[:, None], weekdays, _HOURS]


class _FadingMean:
    """An exponentially weighted mean at several half-lives at once, which pauses in gaps."""

    def __init__(self, half_lives: tuple[float, ...], shape: tuple[int, ...], prior: float) -> None:
        self._keep = np.reshape(0.5 ** (1 / np.array(half_lives)), (-1,) + (1,) * len(shape))
        self._weight = np.full((len(half_lives), *shape), prior)
        self.value = np.zeros_like(self._weight)

    def learn(self, seen: Floats, weight: Floats) -> None:
        self._weight = self._weight * self._keep**weight + weight
        self.value = self.value + weight * (seen - self.value) / self._weight


def running_profiles(demand: Floats, weekdays: NDArray[np.intp]) -> Profiles:
    """Compute the profiles of every day, each from the days before it alone."""
    zones, days, _ = demand.shape
    daily = _FadingMean(HALF_LIVES_DAYS, (zones, 24), prior=1e-9)
    weekly = _FadingMean(WEEKDAY_HALF_LIVES_WEEKS, (zones, 7, 24), prior=0.5)
    spread = _FadingMean((14.0,), (zones,), prior=1e-9)
    kept = Profiles(
        np.empty((len(HALF_LIVES_DAYS), zones, days, 24)),
        np.empty((len(WEEKDAY_HALF_LIVES_WEEKS), zones, days, 7, 24)),
        np.empty((zones, days)),
        np.zeros((zones, days, 24)),
    )
    times_seen = np.zeros((zones, 24))
    for day in range(days):
        kept.daily[:, :, day] = np.where(times_seen > 0, daily.value, np.nan)
        kept.weekly[:, :, day], kept.spread[:, day] = weekly.value, spread.value[0]
        known = ~np.isnan(demand[:, day])
        compared = known & (times_seen > 0)
        effect = weekly.value[0][:, weekdays[day], _HOURS]
        raw = np.where(known, demand[:, day] - daily.value[0] - effect, 0)
        # A spike must not bend the profile. A lasting change widens the spread and gets through.
        limit = np.where(times_seen > 7, OUTLIER_SPREADS * spread.value[0][:, None], np.inf)
        residual = np.clip(raw, -limit, limit)
        kept.residual[:, day] = raw * compared
        teaches = _SIMILARITY[:, weekdays[day]] * compared[:, None]
        weekly.learn((effect + residual)[:, None], teaches)
        daily.learn(daily.value[0] + residual, known * 1.0)
        count = compared.sum(axis=1)
        spread.learn(np.abs(raw * compared).sum(axis=1) / np.maximum(count, 1), count / 24)
        times_seen += known
    return kept


@dataclass(frozen=True)
class Cases:
    """Forecasts to make or to learn from, as [zone, day, hour].

    Demand is counted from the profile's `base`, in units of the zone's recent `spread`, so that
    zones of any size can share one regression.
    """

    base: Floats
    spread: Floats
    outcome: Floats
    predictors: Floats  # [..., input]: each would move the forecast in proportion
    contexts: Floats  # [day, hour, input]: time of day and season change a predictor's weight

    def inputs(self, zone: int) -> Floats:
        """Return a zone's design matrix: every predictor times every context, in a row for each
        hour.
        """
        products = self.contexts[..., :, None] * self.predictors[zone][..., None, :]
        return np.asarray(products).reshape(self.base[zone].size, -1)


class Features:
    """Builds the regression's cases from past demand, the calendar and the weather."""

    def __init__(
        self, days: Days, demand: Floats, weather: Floats, holidays: Container[date]
    ) -> None:
        self._demand = demand
        self._weekdays = days.weekdays(holidays)
        self._profiles = running_profiles(demand, self._weekdays)
        self._weather = [_Weather(series) for series in weather]
        self._hour = np.reshape(days.clock.hour, (-1, 24))
        holiday = days.among(holidays)
        self._beside_holiday = (days.among(holidays, -1) | days.among(holidays, 1)) & ~holiday
        self._day_off = holiday & (np.reshape(days.clock.day_of_week, (-1, 24)) < SUNDAY)

    def cases(self, origins: NDArray[np.intp], ahead: NDArray[np.intp]) -> Cases:
        """Build the cases that forecast, from each day in `origins`, the day `ahead` days later."""
        profiles, targets = self._profiles, origins + ahead
        daily = profiles.daily[:, :, origins]
        effects = profiles.weekday_effect(origins, self._weekdays[targets])
        base = daily[0] + effects[0]
        floor = 1e-3 * np.abs(np.nan_to_num(base)).mean(axis=2) + 1e-12
        spread = np.maximum(profiles.spread[:, origins], floor)[..., None]
        lead = 24 * ahead[:, None] + _HOURS
        week_before = np.maximum(targets - 7 * (1 + ahead // 7), 0)
        other_views = (
            *(profile - daily[0] for profile in daily[1:]),
            *(effect - effects[0] for effect in effects[1:]),
            np.where((week_before < origins)[:, None], self._demand[:, week_before] - base, 0),
            effects[0],
        )
        views = [np.nan_to_num(view / spread) for view in other_views]
        shape = np.nan_to_num(daily[0]) / spread / 10
        predictors = [
            *views,
            *(uniform_filter1d(view, 3, axis=2, mode="wrap") for view in views[:2]),
            *(view.mean(axis=2, keepdims=True) for view in views),
            shape - shape.mean(axis=2, keepdims=True),
            *self._last_hours(origins, lead, spread),
            self._day_off[targets],
            self._day_off[origins - 1],
            self._beside_holiday[targets],
            *(
                predictor
                for weather in self._weather
                for predictor in weather.predictors(origins, targets)
            ),
        ]
        angle = 2 * np.pi * self._hour[targets] / 24
        contexts = [0.5 * np.cos(angle), 0.5 * np.sin(angle)]
        if self._weather:
            seasonal = max(self._weather, key=lambda weather: weather.persistence)
            contexts.append(0.4 * seasonal.level[targets])
        return Cases(
            base,
            spread,
            (self._demand[:, targets] - base) / spread,
            _limited(np.stack(np.broadcast_arrays(*predictors), axis=-1, dtype=np.float32)),
            np.stack([np.ones_like(angle), *contexts], axis=-1, dtype=np.float32),
        )

    def _last_hours(
        self, origins: NDArray[np.intp], lead: NDArray[np.intp], spread: Floats
    ) -> Iterator[Floats]:
        """Yield the latest residuals, fading with the hours ahead."""
        residual = _limited(self._profiles.residual[:, origins - 1] / spread)
        yield residual
        for hours, fade_h in ((1, 1.5), (1, 6), (3, 4), (3, 48), (8, 12), (8, 96), (24, 48)):
            yield residual[..., -hours:].mean(axis=2, keepdims=True) * np.exp(-lead / fade_h)
        yield np.median(residual, axis=2, keepdims=True)
        yield residual.mean(axis=(0, 2), keepdims=True)
        yield residual[..., -4:].mean(axis=(0, 2), keepdims=True) * np.exp(-lead / 12)


class _Weather:
    """The predictors from one weather quantity: its change from the days that made the profile."""

    def __init__(self, series: Floats) -> None:
        values = series.ravel()
        if np.nanmin(values) == 0 == np.nanmedian(values):
            values = np.sqrt(values)  # rain: whether it fell matters more than how much
        scaled = (values - np.nanmean(values)) / (np.nanstd(values) or 1)
        days = _with_gaps_filled(scaled.reshape(-1, 24))
        self._smoothed = [days] + [_faded(days.ravel(), h).reshape(-1, 24) for h in (6, 36)]
        self._smoothed.append(np.repeat(days.mean(axis=1, keepdims=True), 24, axis=1))
        self._usual = [_faded(values, 3) for values in self._smoothed]
        self.level = self._smoothed[2]
        self.persistence = float(self.level.std())  # highest for temperature, which has seasons

    def predictors(self, origins: NDArray[np.intp], targets: NDArray[np.intp]) -> list[Floats]:
        pairs = zip(self._smoothed, self._usual, strict=True)
        changes = [values[targets] - usual[origins - 1] for values, usual in pairs]
        return [*changes, self._smoothed[-1][origins - 1] - self._usual[-1][origins - 1]]


def _with_gaps_filled(days: Floats) -> Floats:
    """Fill each missing hour with the same hour of the day before."""
    latest = np.where(np.isnan(days), 0, np.arange(len(days))[:, None])
    return np.nan_to_num(days[np.maximum.accumulate(latest), _HOURS])


def _faded(values: Floats, half_life: float) -> Floats:
    keep = 0.5 ** (1 / half_life)
    faded, _ = lfilter([1 - keep], [1, -keep], values, axis=0, zi=keep * values[:1])
    return np.asarray(faded)


def _limited(predictor: Floats) -> Floats:
    return np.clip(predictor, -_PREDICTOR_LIMIT, _PREDICTOR_LIMIT)
