"""Find the dropouts, spikes and frozen spells in a recorded tank level.

The live loop asks the twin how far a level should have moved. A record shows that by itself, in
how fast the level moves on its other days and in what it reads next.
"""

from __future__ import annotations

import numpy as np

from twin.estimation.believable import LATE_REPORT, OUTSTATION_S, PlausibleRange
from twin.estimation.measurements import LONGEST_GAP_S
from twin.estimation.screening.trend import Trend, each_of, runs_of
from twin.hydraulics.moments import Flags
from twin.hydraulics.network import Tank
from twin.steps import DAY_S, Floats

_FASTER = 2.5  # than the level keeps up on its other days, is a jump
_FASTER_AT_A_STANDSTILL = 1.5
_ROUNDS = 8  # each uncovers the spikes that stood beside others
_SELDOM = 3  # times a sensor's usual standstill
_STUCK_SAMPLES = 3


def screen_level(level: Trend, tank: Tank, check: PlausibleRange, frozen_m: float) -> None:
    """Set aside what the tank cannot have done."""
    rise, fall = (_fastest_m_per_s(level, sign) for sign in (1, -1))
    fastest = max(rise, fall)
    level.drop(_dropouts(level, level.values == 0, check.noise, fall, rise), "dropout")
    if rise:  # a tank that always fills between two samples shows no rate to go by
        is_full = level.values >= tank.max_level_m
        level.drop(_dropouts(level, is_full, check.noise, fastest, fastest), "dropout")
    # A frozen level ends in a jump, and it is the standstill that is false.
    level.drop(_frozen(level, tank, check, fastest, frozen_m), "frozen")
    for _ in range(_ROUNDS):
        is_spike = _spikes(level, _jumps(level, check, _FASTER * fastest), check.noise)
        level.drop(is_spike, "spike")
        if not is_spike.any():
            break


def _fastest_m_per_s(level: Trend, sign: int) -> float:
    """Return the rate that the level keeps up for two steps in a row, which no spike does."""
    rates = sign * np.diff(level.values) / np.diff(level.times_s).clip(1)
    kept_up = np.minimum(rates[1:], rates[:-1])
    moving = kept_up[kept_up > 0]
    return float(np.quantile(moving, 0.95, method="lower")) if len(moving) else 0.0


def _jumps(level: Trend, check: PlausibleRange, m_per_s: float) -> Flags:
    """Tell which steps are too large, for any tank or for this one."""
    steps_s = np.diff(level.times_s)
    own_m = check.noise + m_per_s * steps_s if m_per_s else np.inf
    return np.abs(np.diff(level.values)) > np.minimum(check.largest_step(steps_s), own_m)


def _dropouts(level: Trend, is_at_end: Flags, noise_m: float, there: float, back: float) -> Flags:
    """A dead signal reads one end of its scale. So may a tank, but it takes time to get there.

    `there` and `back` are the rates at which the level moves toward that end, and away from it.
    """
    firsts, lasts = runs_of(is_at_end)
    values, times_s = level.values, level.times_s
    before, after = np.maximum(firsts - 1, 0), np.minimum(lasts + 1, len(values) - 1)
    is_sudden = np.zeros(len(firsts), bool)
    for near, far, m_per_s in ((firsts, before, there), (lasts, after, back)):
        most_m = noise_m + _FASTER_AT_A_STANDSTILL * m_per_s * np.abs(times_s[far] - times_s[near])
        away_m = np.abs(values[far] - values[near])
        is_lone_zero = (firsts == lasts) & (values[near] == 0) & (away_m > noise_m)
        is_sudden |= (away_m > most_m) | is_lone_zero
    return each_of(is_at_end[firsts] & is_sudden, firsts, lasts)


def _frozen(
    level: Trend, tank: Tank, check: PlausibleRange, m_per_s: float, frozen_m: float
) -> Flags:
    """Find the repeats of a value from which the level must have moved away."""
    firsts, lasts = level.standstills()
    if not len(firsts):
        return np.zeros(0, bool)
    values, stood_s = level.values[firsts], level.times_s[lasts] - level.times_s[firsts]
    usual_s = np.median(stood_s) if len(firsts) > 2 else 0.0
    is_late = stood_s > max(LATE_REPORT * OUTSTATION_S, _SELDOM * usual_s)
    moved_m = np.append(np.abs(np.diff(values)), m_per_s * stood_s[-1])
    jumps = np.concatenate(
        [[False], _jumps(level, check, _FASTER_AT_A_STANDSTILL * m_per_s), [False]]
    )
    # A tank rests at its floor, at its top, and where an altitude valve shuts it every time.
    is_top = (values > tank.max_level_m - 0.1 * tank.range_m) | (
        (values >= values.max() - check.noise) & (len(values) > 2)
    )
    rests = is_top | (values <= tank.min_level_m + check.noise) & (len(values) > 2)
    has_jumped = jumps[firsts] | jumps[lasts + 1]
    is_due = (moved_m > frozen_m) | (stood_s > LONGEST_GAP_S)
    is_frozen = each_of(is_late & is_due & (has_jumped | ~rests), firsts, lasts)
    is_frozen[firsts] &= jumps[firsts]  # the first of them was still a reading
    return is_frozen


def _spikes(level: Trend, jumps: Flags, noise_m: float) -> Flags:
    """Find the stretches that the level jumps to and back from, or jumps to at the record's end.

    A jump that it never takes back is a sensor that was set anew, and both sides of it are kept.
    """
    values = level.values
    if not jumps.any():
        return np.zeros(len(values), bool)
    firsts, lasts = runs_of(np.cumsum(np.append(0.0, jumps)))
    lasted_s = level.times_s[lasts] - level.times_s[firsts]
    signs = np.sign(values[firsts[1:]] - values[lasts[:-1]])
    returns = np.concatenate([[False], signs[1:] != signs[:-1], [False]]) & (lasted_s < DAY_S)
    returns[[0, -1]] = lasted_s[[0, -1]] <= LONGEST_GAP_S
    spreads = np.maximum.reduceat(values, firsts) - np.minimum.reduceat(values, firsts)
    is_stuck = (spreads <= noise_m) & (lasts - firsts + 1 >= _STUCK_SAMPLES)
    # Between two spikes, the true level looks like one too. The less credible neighbour goes first.
    oddness: Floats = np.abs(values[firsts] - np.median(values))
    is_flat = is_stuck & (lasted_s > OUTSTATION_S)
    rank = np.lexsort((-oddness, lasted_s, ~is_flat)).argsort().astype(float)
    rank[~(returns | is_flat)] = np.inf
    beside = np.pad(rank, 1, constant_values=np.inf)
    return each_of((rank < beside[:-2]) & (rank < beside[2:]), firsts, lasts)
