"""One recorded signal while it is screened: its samples, its rhythm, and what is set aside."""

from __future__ import annotations

import numpy as np
import pandas as pd

from twin.estimation.believable import LATE_REPORT
from twin.estimation.measurements import LONGEST_GAP_S, Cause, Samples
from twin.hydraulics.moments import Flags
from twin.steps import Floats, Ints

_STANDING = ("running", "setting", "head", "price")  # these may be logged only when they change
_NEARBY = 25  # steps, over which a logger is taken to keep its rhythm


class Trend:
    """The samples of one signal that are still believed, and the times of those that are not."""

    def __init__(self, quantity: str, series: pd.Series) -> None:
        """A missing value in `series` says that the signal was bad from then on."""
        self.quantity = quantity
        logged = Samples.of(series.astype(float).fillna(np.inf))
        is_number = np.isfinite(logged.values)
        self.times_s, self.values = logged.times_s[is_number], logged.values[is_number]
        self.step_s = _polling_step_s(quantity, self.times_s, self.values)
        self.set_aside: dict[Cause, Floats] = {}
        self.logged, self._bad_s = logged, logged.times_s[~is_number]

    def drop(self, is_false: Flags, cause: Cause) -> None:
        """Set some of the believed samples aside."""
        if is_false.any():
            times_s = self.times_s[is_false]
            self.set_aside[cause] = np.union1d(self.set_aside.get(cause, ()), times_s)
            self._bad_s = np.union1d(self._bad_s, times_s)
            self.times_s, self.values = self.times_s[~is_false], self.values[~is_false]

    def standstills(self) -> tuple[Ints, Ints]:
        """Return the first and last index of each run of equal values."""
        return runs_of(self.values)

    def samples(self) -> Samples:
        """Return the believed samples, with the spans of time that none of them stands for."""
        times_s, step_s = self.times_s, self.step_s
        if not len(times_s):
            return Samples(times_s, self.values, np.array([[-np.inf, np.inf]]), step_s)
        next_s = np.append(times_s[1:], np.inf)
        bad_s = np.append(self._bad_s, np.inf)[self._bad_s.searchsorted(times_s, "right")]
        is_late = next_s - times_s > self._patience_s()
        from_s = np.minimum(bad_s, np.where(is_late, times_s + step_s, np.inf))
        gaps_s = np.column_stack([np.append(-np.inf, from_s), np.append(times_s[0], next_s)])
        return Samples(times_s, self.values, gaps_s[gaps_s[:, 0] < gaps_s[:, 1]], step_s)

    def _patience_s(self) -> Floats:
        """Return how long after each sample the next one is overdue."""
        patience_s = np.full(len(self.times_s), float(LONGEST_GAP_S))
        if self.step_s:
            steps_s = pd.Series(np.diff(self.logged.times_s))
            nearby_s = steps_s.rolling(_NEARBY, 1, center=True).median().to_numpy()
            rows = self.logged.times_s.searchsorted(self.times_s).clip(max=len(nearby_s) - 1)
            patience_s = LATE_REPORT * nearby_s[rows].clip(self.step_s, None)
            patience_s = np.minimum(patience_s, max(LONGEST_GAP_S, LATE_REPORT * self.step_s))
        elif self.quantity in _STANDING:
            patience_s[:] = np.inf
        if self.quantity in ("flow", "power"):
            # A meter that is logged on change is silent for as long as its pump rests.
            rests = self.values == 0
            is_silent = np.diff(self.times_s, append=np.inf) > patience_s
            if not self.step_s or is_silent[rests].sum() > rests.sum() / 2:
                patience_s[rests] = np.inf
        return patience_s


def runs_of(values: Floats | Flags) -> tuple[Ints, Ints]:
    """Return the first and last index of each run of equal values."""
    firsts = np.flatnonzero(np.append(len(values) > 0, values[1:] != values[:-1]))
    return firsts, np.append(firsts[1:], len(values))[: len(firsts)] - 1


def each_of(by_run: Flags, firsts: Ints, lasts: Ints) -> Flags:
    """Spread a flag for each run over the samples of that run."""
    return np.repeat(by_run, lasts - firsts + 1)


def _polling_step_s(quantity: str, times_s: Floats, values: Floats) -> float:
    """Return the interval at which a signal was polled, or 0 if it was logged on change."""
    if len(steps_s := np.diff(times_s)) < 3:
        return 0.0
    usual_s, repeats = float(np.median(steps_s)), np.mean(np.diff(values) == 0)
    is_regular = np.mean(np.abs(steps_s - usual_s) <= 0.1 * usual_s) > 0.5
    if quantity in ("running", "setting"):  # a timer is regular too, but never repeats a state
        is_regular = repeats > (1 / 3 if is_regular else 2 / 3)
    return usual_s * bool(is_regular)
