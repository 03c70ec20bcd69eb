"""Measured samples by signal ("ID.quantity"), in SI units and by Unix time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from twin.steps import HOUR_S, Floats

COARSEST_S = HOUR_S  # a record is usable at this step, so a shorter gap hides no more than it does
LONGEST_GAP_S = 3 * HOUR_S

Cause = Literal["out of range", "dropout", "spike", "frozen", "contradicted"]


@dataclass(frozen=True)
class ObservedSwitch:
    """A recorded start or stop, with the earliest and latest time at which it can have happened."""

    at_s: float
    earliest_s: float
    latest_s: float
    running: bool


@dataclass(frozen=True, eq=False)
class Samples:
    """The values of one signal, in order of time."""

    times_s: Floats
    values: Floats
    gaps_s: Floats = field(default_factory=lambda: np.empty((0, 2)))
    """The spans that no sample stands for, as rows of (from, until). Screening finds them."""
    step_s: float = 0.0
    """The interval at which it was polled, or 0 if it was logged on change."""

    @classmethod
    def of(cls, series: pd.Series) -> Samples:
        """Convert a pandas series, leaving out its missing values."""
        known = series.dropna().sort_index()
        times_s = known.index.as_unit("ms").asi8 / 1e3 if len(known) else np.empty(0)
        return cls(times_s, known.to_numpy(dtype=float))

    def between(self, from_s: float, until_s: float) -> Samples:
        """Return the samples in a span, including both its ends."""
        kept = slice(self.times_s.searchsorted(from_s), self.times_s.searchsorted(until_s, "right"))
        return replace(self, times_s=self.times_s[kept], values=self.values[kept])

    def in_gap(self, times_s: ArrayLike) -> NDArray[np.bool_]:
        """Tell which of some times lie in a gap."""
        return np.asarray(self.gaps_s.ravel().searchsorted(times_s, "right") % 2 == 1)

    @cached_property
    def is_long_gap(self) -> NDArray[np.bool_]:
        """For each gap, whether its two samples are further apart than in the coarsest record."""
        return np.asarray(np.diff(self.gaps_s)[:, 0] + self.step_s > COARSEST_S)

    def missing_s(self, from_s: float, until_s: float) -> Floats:
        """Return how much of each gap lies within a span."""
        return np.diff(self.gaps_s.clip(from_s, until_s))[:, 0]

    def filled_from(self, other: Samples) -> Samples:
        """Fill the gaps with another record of the same quantity."""
        is_new = self.in_gap(other.times_s)
        times_s = np.append(self.times_s, other.times_s[is_new])
        values, order = np.append(self.values, other.values[is_new]), times_s.argsort()
        gaps_s = _covered(np.vstack([self.gaps_s, other.gaps_s]), 2)
        return replace(self, times_s=times_s[order], values=values[order], gaps_s=gaps_s)

    def with_gaps(self, more_s: Floats) -> Samples:
        """Add spans in which the signal is unknown."""
        return replace(self, gaps_s=_covered(np.vstack([self.gaps_s, more_s]), 1))

    def at(self, second: float) -> float:
        """Return the value at a time as far as it was measured: NaN in a gap of over an hour."""
        gap = self.gaps_s[:, 1].searchsorted(second, "right")
        is_long = gap < len(self.gaps_s) and self.is_long_gap[gap]
        if is_long and self.gaps_s[gap, 0] - self.step_s < second:
            return math.nan
        return self.bridged(second)

    def bridged(self, second: float) -> float:
        """Interpolate the value at a time. It is NaN in a long gap, or outside the samples."""
        after = int(self.times_s.searchsorted(second))
        if after < len(self.times_s) and self.times_s[after] == second:
            return float(self.values[after])
        if after in (0, len(self.times_s)):
            return math.nan
        pair = slice(after - 1, after + 1)
        if np.ptp(self.times_s[pair]) > LONGEST_GAP_S:
            return math.nan
        return float(np.interp(second, self.times_s[pair], self.values[pair]))

    def nearest(self, second: float) -> float:
        """Return the value of the sample that is nearest in time."""
        after = int(self.times_s.searchsorted(second))
        pair = slice(max(after - 1, 0), after + 1)
        return float(self.values[pair][np.abs(self.times_s[pair] - second).argmin()])

    def held(self, second: float) -> float:
        """Return the last value up to a time, or NaN before the first sample."""
        count = int(self.times_s.searchsorted(second, "right"))
        return float(self.values[count - 1]) if count else math.nan


def _covered(spans_s: Floats, depth: int) -> Floats:
    """Return the spans of time in which at least `depth` of some spans overlap."""
    edges_s = np.unique(spans_s)
    begun, ended = (np.sort(each).searchsorted(edges_s, "right") for each in spans_s.T)
    return edges_s[np.diff(begun - ended >= depth, prepend=False)].reshape(-1, 2)


_NONE = Samples(np.empty(0), np.empty(0), np.array([[-np.inf, np.inf]]))


@dataclass(frozen=True, eq=False)
class Measurements:
    """The samples of all signals. Indexing by a signal that has none gives empty samples."""

    signals: Mapping[str, Samples]
    set_aside: Mapping[str, Mapping[Cause, Floats]] = field(default_factory=dict)
    """By signal and cause, the times of the samples that screening did not believe."""
    inferred: Mapping[str, str] = field(default_factory=dict)
    """The meter that each state was taken from, where its own record lacks it."""

    @classmethod
    def of(cls, series: Mapping[str, pd.Series]) -> Measurements:
        """Convert pandas series by signal, leaving out those with no values."""
        samples = {signal: Samples.of(each) for signal, each in series.items()}
        return cls({signal: each for signal, each in samples.items() if len(each.values)})

    def __getitem__(self, signal: str) -> Samples:
        return self.signals.get(signal, _NONE)

    def ids(self, quantity: str) -> list[str]:
        """Return the ids of the elements at which a quantity is measured."""
        ending = f".{quantity}"
        return [signal.removesuffix(ending) for signal in self.signals if signal.endswith(ending)]

    def between(self, from_s: float, until_s: float) -> Measurements:
        """Return the samples in a span, and each signal's last one before it.

        That one is kept because a signal may be logged only when it changes.
        """
        cut = {}
        for signal, each in self.signals.items():
            earlier = each.times_s.searchsorted(from_s, "right")
            cut[signal] = each.between(each.times_s[earlier - 1] if earlier else from_s, until_s)
        return Measurements(cut)

    @cached_property
    def unknown_states_s(self) -> dict[str, Floats]:
        """By link, the gaps in which it may have switched: all but short ones that end as begun."""
        unknown = {}
        for link in self.ids("running"):
            state = self[f"{link}.running"]
            differs = [state.held(from_s) != state.held(to_s) for from_s, to_s in state.gaps_s]
            unknown[link] = state.gaps_s[state.is_long_gap | np.array(differs, bool)]
        return unknown

    @cached_property
    def switches(self) -> dict[str, list[ObservedSwitch]]:
        """The starts and stops of each link whose running state is measured."""
        return {link: self._switches(link) for link in self.ids("running")}

    def _switches(self, link: str) -> list[ObservedSwitch]:
        samples, held = self[f"{link}.running"], self[f"{link}.held"]
        times_s, running = samples.times_s, samples.values > 0
        steps_s, changed = np.diff(times_s), running[1:] != running[:-1]
        switches = []
        for k in np.flatnonzero(changed):
            earliest_s, latest_s = float(times_s[k]) + 1, float(times_s[k + 1])
            at_s = (earliest_s + latest_s) / 2
            # A sample between two polls was logged because of the switch, and gives its time.
            is_polled = steps_s[k] > 0.9 * samples.step_s > 0 or (
                not samples.step_s
                and not changed[: k + 1].all()
                and steps_s[k] <= LONGEST_GAP_S
                and math.isclose(steps_s[k], steps_s[k - 1], rel_tol=0.02)
            )
            if math.isfinite(held_s := held.at(latest_s)):
                earliest_s = at_s = latest_s = min(max(latest_s - held_s, earliest_s), latest_s)
            elif samples.in_gap(latest_s - 1):
                unknown_s = samples.gaps_s[samples.gaps_s[:, 0].searchsorted(latest_s) - 1, 0]
                at_s = (max(unknown_s, earliest_s) + latest_s) / 2
            elif not is_polled:
                earliest_s = at_s = latest_s
            switches.append(ObservedSwitch(at_s, earliest_s, latest_s, running[k + 1]))
        return switches
