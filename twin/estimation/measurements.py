"""Measured samples by signal ("ID.quantity"), in SI units and by Unix time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from twin.steps import Floats

LONGEST_GAP_S = 3 * 3600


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

    @classmethod
    def of(cls, series: pd.Series) -> Samples:
        """Convert a pandas series, leaving out its missing values."""
        known = series.dropna().sort_index()
        times_s = known.index.as_unit("ms").asi8 / 1e3 if len(known) else np.empty(0)
        return cls(times_s, known.to_numpy(dtype=float))

    def between(self, from_s: float, until_s: float) -> Samples:
        """Return the samples in a span, including both its ends."""
        kept = slice(self.times_s.searchsorted(from_s), self.times_s.searchsorted(until_s, "right"))
        return Samples(self.times_s[kept], self.values[kept])

    def at(self, second: float) -> float:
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


_NONE = Samples(np.empty(0), np.empty(0))


@dataclass(frozen=True, eq=False)
class Measurements:
    """The samples of all signals. Indexing by a signal that has none gives empty samples."""

    signals: Mapping[str, Samples]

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
            # A sample between two polls was logged because of the switch, and gives its time.
            is_polled = k > 0 and math.isclose(steps_s[k], steps_s[k - 1], rel_tol=0.02)
            if math.isfinite(held_s := held.at(latest_s)):
                earliest_s = latest_s = min(max(latest_s - held_s, earliest_s), latest_s)
            elif not is_polled or steps_s[k] > LONGEST_GAP_S or changed[: k + 1].all():
                earliest_s = latest_s
            switches.append(
                ObservedSwitch((earliest_s + latest_s) / 2, earliest_s, latest_s, running[k + 1])
            )
        return switches
