"""Read one recorded signal at chosen instants, whether it was polled or logged on change."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from twin.estimation.comparison import STILL_M3S
from twin.estimation.measurements import LONGEST_GAP_S, Measurements, Samples
from twin.hydraulics.moments import Flags
from twin.steps import Floats, Ints

NEAR_S = 150  # a level this close to an instant counts as read at it


def unsure_spans(measured: Measurements, link: str) -> Iterator[tuple[float, float]]:
    """Yield the spans of time strictly within which a link's state is not known."""
    step_s = measured[f"{link}.running"].step_s
    yield from ((from_s - step_s, until_s) for from_s, until_s in measured.unknown_states_s[link])
    yield from ((switch.earliest_s - 1, switch.latest_s) for switch in measured.switches[link])


def held(samples: Samples, times_s: Floats) -> Floats:
    """Return the last value up to each time, or the first value for a time before it."""
    return samples.values[np.maximum(samples.times_s.searchsorted(times_s, "right") - 1, 0)]


def meter_readings(samples: Samples, times_s: Floats, switched_s: Floats) -> Floats:
    """Return the sample near each time, or NaN if there is none or a switch lies between.

    No sample is used twice.
    """
    if not len(samples.values):
        return np.full(len(times_s), np.nan)
    if step_s := samples.step_s:
        chosen, within_s = _nearest(samples.times_s, times_s), step_s / 2
    else:
        chosen = np.maximum(samples.times_s.searchsorted(times_s + 1, "left") - 1, 0)
        within_s = LONGEST_GAP_S
    taken_s = samples.times_s[chosen]
    spells = (switched_s.searchsorted(each, "right") for each in (taken_s, times_s))
    away_s = np.where(np.equal(*spells), np.abs(taken_s - times_s), np.inf)
    away_s[samples.in_gap(times_s) & (away_s > NEAR_S)] = np.inf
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


def typical_size(readings: Floats) -> float:
    """Return the upper quartile of the readings' sizes, leaving out those at rest."""
    sizes = np.abs(readings[np.isfinite(readings)])
    sizes = sizes[sizes > STILL_M3S]
    return float(np.quantile(sizes, 0.75)) if len(sizes) else 10 * STILL_M3S


def without_absurd(readings: Floats) -> Floats:
    """Replace readings such as a logger's -9999 with NaN. Lesser spikes are left to the fit."""
    return np.where(np.abs(readings) <= 6 * typical_size(readings), readings, np.nan)


def _nearest(among_s: Floats, times_s: Floats) -> Ints:
    return np.asarray(np.searchsorted((among_s[1:] + among_s[:-1]) / 2, times_s))


def _closest_of_each(chosen: Ints, away_s: Floats) -> Flags:
    order = np.lexsort((away_s, chosen))
    is_closest = np.zeros(len(chosen), dtype=bool)
    is_closest[order[np.diff(chosen[order], prepend=-1) != 0]] = True
    return is_closest
