"""Read one recorded signal at chosen instants, whether it was polled or logged on change."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from twin.estimation.comparison import STILL_M3S
from twin.estimation.measurements import LONGEST_GAP_S, Measurements, ObservedSwitch, Samples
from twin.hydraulics.moments import Flags
from twin.hydraulics.network import Tank
from twin.steps import Floats, Ints

NEAR_S = 150  # a level this close to an instant counts as read at it


def polling_step_s(samples: Samples) -> float | None:
    """Return the interval at which a signal was polled, or None if it was not regular."""
    steps_s = np.diff(samples.times_s)
    if len(steps_s) < 3:
        return None
    usual_s = float(np.median(steps_s))
    return usual_s if np.mean(np.abs(steps_s - usual_s) <= 0.1 * usual_s) > 0.5 else None


def unsure_spans(measured: Measurements, link: str) -> Iterator[tuple[float, float]]:
    """Yield the spans of time strictly within which a link's state is not known."""
    samples = measured[f"{link}.running"]
    times_s, values = samples.times_s, samples.values
    yield -np.inf, times_s[0]
    for switch in switches_of(measured, link):
        yield switch.earliest_s - 1, switch.latest_s
    if step_s := _repeating_step_s(samples):
        yield times_s[-1] + step_s, np.inf
        for k in np.flatnonzero(np.diff(times_s) > max(LONGEST_GAP_S, 1.5 * step_s)):
            yield times_s[k], times_s[k + 1]
        is_partial = (values > 0.01) & (values < 0.99)  # the mean of a period with a switch
        if is_partial.sum() < np.sum(values >= 0.99):
            yield from ((at_s - step_s, at_s + step_s) for at_s in times_s[is_partial])


def switches_of(measured: Measurements, link: str) -> Iterator[ObservedSwitch]:
    """Yield a link's switches. If it was polled, each may be anywhere since the last sample."""
    samples = measured[f"{link}.running"]
    step_s = _repeating_step_s(samples)
    for switch in measured.switches[link]:
        before_s = samples.times_s[int(samples.times_s.searchsorted(switch.latest_s)) - 1]
        is_polled = step_s and switch.latest_s - before_s > 0.9 * step_s
        yield replace(switch, earliest_s=before_s + 1) if is_polled else switch


def _repeating_step_s(states: Samples) -> float | None:
    """Return a state's polling interval. A timer is regular too, but never repeats a state."""
    repeats = np.diff(states.values) == 0
    return polling_step_s(states) if repeats.sum() > len(repeats) / 3 else None


def held(samples: Samples, times_s: Floats) -> Floats:
    """Return the last value up to each time, or the first value for a time before it."""
    return samples.values[np.maximum(samples.times_s.searchsorted(times_s, "right") - 1, 0)]


def meter_readings(samples: Samples, times_s: Floats, switched_s: Floats) -> Floats:
    """Return the sample near each time, or NaN if there is none or a switch lies between.

    No sample is used twice.
    """
    if not len(samples.values):
        return np.full(len(times_s), np.nan)
    if step_s := polling_step_s(samples):
        chosen, within_s = _nearest(samples.times_s, times_s), step_s / 2
    else:
        chosen = np.maximum(samples.times_s.searchsorted(times_s + 1, "left") - 1, 0)
        within_s = LONGEST_GAP_S
    taken_s = samples.times_s[chosen]
    spells = (switched_s.searchsorted(each, "right") for each in (taken_s, times_s))
    away_s = np.where(np.equal(*spells), np.abs(taken_s - times_s), np.inf)
    is_used = _closest_of_each(chosen, away_s) & (away_s <= within_s)
    return np.where(is_used, samples.values[chosen], np.nan)


def level_readings(samples: Samples, times_s: Floats) -> tuple[Floats, Flags, Flags]:
    """Return interpolated levels, whether each was read, and whether it is outside a long gap."""
    nearest = _nearest(samples.times_s, times_s)
    away_s = np.abs(samples.times_s[nearest] - times_s)
    last = len(samples.times_s) - 1
    after = samples.times_s.searchsorted(times_s)
    gap_s = samples.times_s[np.minimum(after, last)] - samples.times_s[np.maximum(after - 1, 0)]
    is_known = (away_s <= NEAR_S) | ((after > 0) & (after <= last) & (gap_s <= LONGEST_GAP_S))
    is_read = is_known & _closest_of_each(nearest, away_s)
    return np.interp(times_s, samples.times_s, samples.values), is_read, is_known


def believable_levels(samples: Samples, tank: Tank) -> Samples:
    """Drop spikes, and levels that no offset of the gauge could explain."""
    middle_m = (tank.min_level_m + tank.max_level_m) / 2
    samples = _only(samples, np.abs(samples.values - middle_m) <= 0.75 * tank.range_m + 1)
    if len(samples.values) < 5:
        return samples
    usual_m = np.quantile(np.abs(np.diff(samples.values)), 0.75)
    away_m = np.abs(samples.values - median_filter(samples.values, 5, mode="mirror"))
    return _only(samples, away_m <= 4 * usual_m + 0.02 * tank.range_m)


def unfrozen(samples: Samples, excused: Flags) -> Samples:
    """Drop the hours for which a sensor repeated itself to the last digit, unless `excused`."""
    if not len(samples.values):
        return samples
    firsts = np.flatnonzero(np.diff(samples.values, prepend=np.nan) != 0)
    counts = np.diff(firsts, append=len(samples.values))
    lasted_s = samples.times_s[firsts + counts - 1] - samples.times_s[firsts]
    is_frozen = np.repeat(lasted_s > LONGEST_GAP_S, counts)
    return _only(samples, ~is_frozen | excused)


def typical_size(readings: Floats) -> float:
    """Return the upper quartile of the readings' sizes, leaving out those at rest."""
    sizes = np.abs(readings[np.isfinite(readings)])
    sizes = sizes[sizes > STILL_M3S]
    return float(np.quantile(sizes, 0.75)) if len(sizes) else 10 * STILL_M3S


def without_absurd(readings: Floats) -> Floats:
    """Replace readings such as a logger's -9999 with NaN. Lesser spikes are left to the fit."""
    return np.where(np.abs(readings) <= 6 * typical_size(readings), readings, np.nan)


def _only(samples: Samples, kept: Flags) -> Samples:
    return Samples(samples.times_s[kept], samples.values[kept])


def _nearest(among_s: Floats, times_s: Floats) -> Ints:
    return np.asarray(np.searchsorted((among_s[1:] + among_s[:-1]) / 2, times_s))


def _closest_of_each(chosen: Ints, away_s: Floats) -> Flags:
    order = np.lexsort((away_s, chosen))
    is_closest = np.zeros(len(chosen), dtype=bool)
    is_closest[order[np.diff(chosen[order], prepend=-1) != 0]] = True
    return is_closest
