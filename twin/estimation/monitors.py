"""Follow the twin's residuals from one interval to the next: drift and bursts."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from twin.estimation.observer import Interval
from twin.steps import HOUR_S

MEMORY_S = 6 * 3600
LEAST_EVIDENCE_S = 3600

BAND_WIDTHS = 2.0  # demand this far above the forecast, in half-widths of its band, is unusual
EVIDENCE_S = HOUR_S / 2  # the unusual part must add up to this long at the allowance
LEVEL_ERROR_M = 0.03  # and to more than a level sensor's error could explain


class Residual(NamedTuple):
    """A signal's predicted less measured value, beside the size of the measured one.

    Over several intervals a level's errors are summed, and those of other signals are averaged.
    """

    error: float
    measured: float


class IntervalResiduals(NamedTuple):
    """The residual of each signal in one interval."""

    duration_s: int
    errors: Mapping[str, Residual]  # by signal


class Drift:
    """How far the twin has been from the measurements in the last six hours that were observed.

    Old residuals give way only to newer ones, so that an outage or a clock change clears nothing.
    """

    def __init__(self, evidence: Iterable[IntervalResiduals] = ()) -> None:
        self.evidence = deque(evidence)

    def add(self, interval: Interval) -> None:
        """Record an interval's residuals, and forget the oldest ones."""
        errors = {
            f"{tank}.level": Residual(error_m, interval.run.final_levels_m[tank] - error_m)
            for tank, error_m in interval.level_errors_m.items()
        }
        for signal, (measured, predicted) in interval.pairs.items():
            error, size = float(np.median(predicted - measured)), float(np.abs(measured).mean())
            errors[signal] = Residual(error, size)
        if errors:
            self.evidence.append(IntervalResiduals(interval.duration_s, errors))
        while sum(each.duration_s for each in self.evidence) > MEMORY_S:
            self.evidence.popleft()

    def errors(self) -> dict[str, Residual]:
        """Return each signal's residual over the window. A meter needs an hour of samples."""
        errors = {}
        for signal in dict.fromkeys(name for each in self.evidence for name in each.errors):
            seen = [each for each in self.evidence if signal in each.errors]
            found, durations_s = [e.errors[signal] for e in seen], [e.duration_s for e in seen]
            if signal.endswith(".level"):
                errors[signal] = Residual(sum(each.error for each in found), found[-1].measured)
            elif sum(durations_s) >= LEAST_EVIDENCE_S:
                errors[signal] = Residual(*np.average(found, axis=0, weights=durations_s).tolist())
        return errors


class BurstDetector:
    """Detects a likely burst: a zone that keeps using far more water than was forecast.

    It is a cumulative sum (CUSUM) of the excess volume, in which the noise of the levels cancels.
    """

    def __init__(self, least_m3s: float, tank_area_m2: float, accept_after: timedelta) -> None:
        self.likely_since: datetime | None = None
        self._least_m3s, self._accept_after = least_m3s, accept_after
        self._level_error_m3 = LEVEL_ERROR_M * tank_area_m2
        self._sum_m3 = self._excess_m3s = 0.0
        self._rising_since: datetime | None = None

    @property
    def loss_m3s(self) -> float:
        """The estimated flow of the burst, or 0 if none is likely."""
        return max(self._excess_m3s, 0) if self.likely_since else 0.0

    def add(self, start: datetime, duration_s: int, excess_m3s: float, band_m3s: float) -> None:
        """Add an interval to the sum, and decide whether a burst is likely.

        `excess_m3s` is demand less forecast, and `band_m3s` is the top of the band less the
        forecast.
        """
        allowance_m3s = max(BAND_WIDTHS * band_m3s, self._least_m3s)
        enough_m3 = allowance_m3s * EVIDENCE_S + self._level_error_m3
        total_m3 = self._sum_m3 + (excess_m3s - allowance_m3s) * duration_s
        self._sum_m3 = min(max(total_m3, 0), 1.5 * enough_m3)  # capped, so that it clears soon
        self._excess_m3s = (self._excess_m3s + excess_m3s) / 2 if self._rising_since else excess_m3s
        self._rising_since = (self._rising_since or start) if self._sum_m3 else None
        if self._rising_since is None or start - self._rising_since > self._accept_after:
            self.likely_since = None
        elif self._sum_m3 > enough_m3:
            self.likely_since = self._rising_since
