"""Running averages of each hour of the day and of the week, as they stood at each day's start."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from twin.steps import Floats

HALF_LIVES_DAYS = (3.0, 0.6, 8.0, 30.0)  # of the daily profiles; the first is the base
WEEKDAY_HALF_LIVES_WEEKS = (7.0, 1.5, 30.0)
OUTLIER_SPREADS = 3.0

_HOURS = np.arange(24)
# How much a day teaches about each weekday: workdays resemble each other.
_KINSHIP = np.eye(7) + 0.1 * np.pad(1 - np.eye(5), (0, 2))


@dataclass(frozen=True)
class Profiles:
    daily: Floats  # [half-life, zone, day, hour], without the weekday's effect
    weekly: Floats  # [half-life, zone, day, weekday, hour]: that effect
    spread: Floats  # [zone, day]: the usual size of a surprise
    surprise: Floats  # [zone, day, hour]: measured less expected, 0 in a gap

    def weekday_effect(self, origins: NDArray[np.intp], weekdays: NDArray[np.intp]) -> Floats:
        return self.weekly[:, :, origins[:, None], weekdays, _HOURS]


class _FadingMean:
    """A mean that forgets at several rates at once, and waits through gaps."""

    def __init__(self, half_lives: tuple[float, ...], shape: tuple[int, ...], doubt: float) -> None:
        self._keep = np.reshape(0.5 ** (1 / np.array(half_lives)), (-1,) + (1,) * len(shape))
        self._weight = np.full((len(half_lives), *shape), doubt)
        self.value = np.zeros_like(self._weight)

    def learn(self, seen: Floats, weight: Floats) -> None:
        self._weight = self._weight * self._keep**weight + weight
        self.value = self.value + weight * (seen - self.value) / self._weight


def follow(demand: Floats, weekdays: NDArray[np.intp]) -> Profiles:
    """Walk through the days once. What is stored for a day knows only the days before it."""
    zones, days, _ = demand.shape
    daily = _FadingMean(HALF_LIVES_DAYS, (zones, 24), doubt=1e-9)
    weekly = _FadingMean(WEEKDAY_HALF_LIVES_WEEKS, (zones, 7, 24), doubt=0.5)
    spread = _FadingMean((14.0,), (zones,), doubt=1e-9)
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
        surprise = np.clip(raw, -limit, limit)
        kept.surprise[:, day] = raw * compared
        teaches = _KINSHIP[:, weekdays[day]] * compared[:, None]
        weekly.learn((effect + surprise)[:, None], teaches)
        daily.learn(daily.value[0] + surprise, known * 1.0)
        count = compared.sum(axis=1)
        spread.learn(np.abs(raw * compared).sum(axis=1) / np.maximum(count, 1), count / 24)
        times_seen += known
    return kept
