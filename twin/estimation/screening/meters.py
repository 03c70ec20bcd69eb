"""Screen the recorded flows, pressures and powers, and hold each pump's state against them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from twin.estimation.believable import IDLE
from twin.estimation.measurements import LONGEST_GAP_S, Samples
from twin.estimation.screening.trend import Trend, each_of, runs_of
from twin.hydraulics.moments import Flags
from twin.steps import DAY_S, WEEK_S, Floats, Ints

RUNS, RESTS, UNSURE = 1, -1, 0

_SURELY = 5  # times the idle noise a pump surely runs, and as far below it, it surely rests
_SKEW_S = 120  # a pump takes a while to come up to speed, and loggers' clocks differ
_SELDOM = 3  # times a sensor's usual standstill
_RARE_ZEROS = 0.25


@dataclass(frozen=True, eq=False)
class PumpMeter:
    """A pump's flow, power or speed, with the largest reading that is only noise."""

    trend: Trend
    idle: float

    @classmethod
    def of(cls, trend: Trend, rated: float) -> PumpMeter:
        """Take the noise from the pump's size, since a pump that never ran shows nothing else."""
        shown = np.quantile(trend.values, 0.99) if len(trend.values) else 0.0
        return cls(trend, IDLE * max(rated, float(shown)))

    def says(self) -> Floats:
        """Return whether the pump runs or rests by each sample, where that is beyond doubt."""
        values = self.trend.values
        return np.asarray(1.0 * (values > _SURELY * self.idle) - (values < self.idle / _SURELY))


def frozen(meter: Trend) -> Flags:
    """Find the hours for which a meter repeated itself to the last digit. It may rest at 0."""
    firsts, lasts = meter.standstills()
    stood_s, moves = meter.times_s[lasts] - meter.times_s[firsts], meter.values[firsts] != 0
    usual_s = np.median(stood_s[moves]) if moves.sum() > 2 else 0.0
    is_long = stood_s > max(LONGEST_GAP_S, _SELDOM * usual_s)
    return each_of(is_long & (moves | (len(firsts) == 1)), firsts, lasts)


def dropouts(meter: Trend, switched_s: Floats) -> Flags:
    """Find the sudden zeros of a meter, unless a switch or a habit explains them."""
    is_zero = meter.values == 0
    others = np.abs(meter.values[~is_zero])
    if is_zero.all() or (meter.quantity == "flow" and is_zero.mean() > _RARE_ZEROS):
        return np.zeros(len(is_zero), bool)
    firsts, lasts = runs_of(is_zero)
    before, after = np.maximum(firsts - 1, 0), np.minimum(lasts + 1, len(is_zero) - 1)
    is_sudden = np.maximum(*np.abs(meter.values[[before, after]])) > np.median(others) / 4
    if meter.quantity == "flow":
        edges_s = meter.times_s[before] - _SKEW_S, meter.times_s[firsts] + _SKEW_S
        is_sudden &= np.equal(*map(switched_s.searchsorted, edges_s))
        is_sudden &= ~_recurs(meter.times_s, is_zero, firsts, lasts)
    return each_of(is_zero[firsts] & is_sudden, firsts, lasts)


def _recurs(times_s: Floats, is_zero: Flags, firsts: Ints, lasts: Ints) -> Flags:
    """Tell for each run whether another run of zeros lies a day or a week from its middle."""
    again_s = times_s[(firsts + lasts) // 2, None] + [-WEEK_S, -DAY_S, DAY_S, WEEK_S]
    is_another = (again_s < times_s[firsts, None]) | (again_s > times_s[lasts, None])
    is_again = np.interp(again_s, times_s, is_zero, left=0, right=0) == 1
    return np.asarray((is_another & is_again).any(axis=1))


def state_at(state: Samples, times_s: Floats) -> Floats:
    """Return whether a link runs or rests at each time, where its record leaves no doubt."""
    if not len(state.values):
        return np.zeros(len(times_s))
    says = np.where(state.values > 0, RUNS, RESTS)
    last = np.maximum(state.times_s.searchsorted(times_s, "right") - 1, 0)
    following = np.minimum(state.times_s.searchsorted(times_s), len(says) - 1)
    is_sure = ~state.in_gap(times_s) & ((says[last] == says[following]) | (not state.step_s))
    return np.asarray(says[last] * is_sure, float)


def reconcile(state: Trend, meters: Sequence[PumpMeter]) -> None:
    """Set aside whichever is wrong where a pump's state and its meters contradict each other.

    Two signals outvote one. A meter that ignores the switches is dead. Otherwise a moving reading
    is believed before a state of 0, and with nothing to decide between them, both are set aside.
    """
    recorded, verdicts = state.samples(), []
    is_false = np.zeros(len(state.values), bool)
    for meter in meters:
        trend, says = meter.trend, meter.says()
        differs = _contradictions(recorded, trend.times_s, says)
        other = sum(_says_at(each, trend.times_s) for each in meters if each is not meter)
        is_dead = _ignores_switches(recorded, trend, says, differs & (other * says <= 0))
        is_outvoted = is_dead | (other * says < 0)
        moves = np.diff(trend.values, prepend=np.nan, append=np.nan) != 0
        is_alive = (says == RUNS) & (moves[:-1] | moves[1:]) & ~is_outvoted
        verdicts.append(is_dead | (differs & ~is_alive & (other * says <= 0)))
        wrong_s = trend.times_s[differs & ~is_outvoted]
        is_false[recorded.times_s.searchsorted(wrong_s, "right") - 1] = True
        is_false |= _between(trend.times_s, differs & ~is_outvoted, recorded.times_s)
    state.drop(is_false, "contradicted")
    for meter, is_wrong in zip(meters, verdicts, strict=True):
        meter.trend.drop(is_wrong, "contradicted")


def drop_lone_zeros(meters: Sequence[PumpMeter]) -> None:
    """Set a meter's rest aside while the same pump's other meter shows that it runs."""
    for meter, other in permutations(meters, 2):
        is_denied = _says_at(other, meter.trend.times_s) == RUNS
        meter.trend.drop((meter.says() == RESTS) & is_denied, "dropout")


def _contradictions(state: Samples, times_s: Floats, says: Floats) -> Flags:
    """Find where a meter denies the state, except that one may switch a little before the other."""
    told = state_at(state, times_s)
    differs = told * says < 0
    near_s, rows = max(_SKEW_S, state.step_s), np.arange(len(says))
    is_fine = np.diff(times_s, prepend=-np.inf) < _SKEW_S
    for side in (-1, 1):
        has_switched = state_at(state, times_s + side * near_s) != told
        follows = says[(rows - side).clip(0, len(says) - 1)] == told
        differs &= ~(has_switched & (follows | is_fine))
    return np.asarray(differs)


def _ignores_switches(state: Samples, meter: Trend, says: Floats, differs: Flags) -> Flags:
    """Find where a meter denied the state, and stood still through a whole run or rest."""
    firsts, lasts = runs_of(np.where(says == RESTS, 0, meter.values))
    switched_s = state.times_s[runs_of(state.values)[0][1:]]
    switches = np.subtract(*(switched_s.searchsorted(meter.times_s[k]) for k in (lasts, firsts)))
    denials = np.cumsum(np.append(0, differs))
    return each_of((switches >= 2) & (denials[lasts + 1] > denials[firsts]), firsts, lasts)


def _says_at(meter: PumpMeter, times_s: Floats) -> Floats:
    """Return what a meter says at other times, where its samples on both sides agree."""
    if not len(meter.trend.values):
        return np.zeros(len(times_s))
    says = np.trunc(np.interp(times_s, meter.trend.times_s, meter.says()))
    return np.asarray(says * ~meter.trend.samples().in_gap(times_s))


def _between(times_s: Floats, flags: Flags, others_s: Floats) -> Flags:
    """Tell which of the other times lie between two flagged ones."""
    if not len(times_s):
        return np.zeros(len(others_s), bool)
    return np.asarray(np.interp(others_s, times_s, flags, left=0, right=0) == 1)
