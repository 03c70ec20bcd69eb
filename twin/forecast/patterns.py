"""While history is short: the model's own pattern, bent toward what has been measured."""

import numpy as np

from twin.forecast.regression import Band
from twin.steps import Floats

DOUBT_HOURS = 3.0  # the pattern's level counts as much as this many measured hours
DOUBT_DAYS = 1.5  # and its shape as much as this many days
FADE_H = 4.0
ASSUMED_ERROR = 0.15  # of demand, until a day of errors has been seen
NORMAL_80 = 1.28


def bend_pattern(demand: Floats, pattern: Floats, past_days: int) -> Band:
    """For one zone. Both are [day, hour]; the result covers the days after `past_days`."""
    measured, modelled = demand[:past_days], pattern[:past_days]
    known = np.isfinite(measured - modelled)
    typical = np.nanmean(np.abs(pattern)) or 1.0
    doubt = DOUBT_HOURS * typical
    level = (abs(measured[known].sum()) + doubt) / (np.abs(modelled[known]).sum() + doubt)
    excess = np.where(known, measured - level * modelled, 0)
    shape = excess.sum(axis=0) / (known.sum(axis=0) + DOUBT_DAYS)
    errors = np.where(known, excess - shape, 0)
    ahead_h = 1 + np.arange(pattern[past_days:].size).reshape(-1, 24)
    latest = errors[-1, -2:].mean() * np.exp(-ahead_h / FADE_H)
    expected = level * pattern[past_days:] + shape + latest
    assumed = (ASSUMED_ERROR * level * typical) ** 2
    width = NORMAL_80 * np.sqrt(((excess**2).sum() + 24 * assumed) / (known.sum() + 24))
    return Band(expected - width, expected, expected + width)


def mean_day(demand: Floats) -> Floats:
    """A pattern for a zone that has none: the mean of each hour, with gaps bridged."""
    counts = np.isfinite(demand).sum(axis=0)
    hours = np.flatnonzero(counts)
    means = np.nansum(demand, axis=0)[hours] / counts[hours]
    return np.tile(np.interp(np.arange(24), hours, means, period=24), (len(demand), 1))
