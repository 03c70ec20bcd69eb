"""How far the twin has been from the measurements in the last hours that were seen.

Pump wear, learned slowly from the flow that a pump fails to give.

A likely burst: a zone keeps using far more water than forecast.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from twin.estimation.comparison import STILL_M3S
from twin.estimation.observer import Interval
from twin.steps import HOUR_S

MEMORY_S = 6 * 3600
LEAST_EVIDENCE_S = 3600

GAIN_PER_HOUR = 0.08  # change of head, for each hour of running, per share of flow missing
LARGEST_MISS = 0.15  # a greater one is a fault rather than wear, and counts no more
LOWEST, HIGHEST = 0.8, 1.1
RESOLUTION = 0.002  # finer changes are not worth opening the model again

BAND_WIDTHS = 2.0  # demand this far above the forecast, in half-widths of its band, is unusual
EVIDENCE_S = HOUR_S / 2  # the unusual part must add up to this long at the allowance
LEVEL_ERROR_M = 0.03  # and to more than a level sensor's error could explain


class Residual(NamedTuple):
    """Predicted less measured. For a level it is summed over the hours; otherwise it is a mean."""

    error: float
    measured: float


class IntervalResiduals(NamedTuple):
    duration_s: int
    errors: Mapping[str, Residual]  # by signal


class Drift:
    """Only newer evidence displaces old: neither a clock nor an outage makes the twin right."""

    def __init__(self, evidence: Iterable[IntervalResiduals] = ()) -> None:
        self.evidence = deque(evidence)

    def add(self, interval: Interval) -> None:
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
        errors = {}
        for signal in dict.fromkeys(name for each in self.evidence for name in each.errors):
            seen = [each for each in self.evidence if signal in each.errors]
            found, durations_s = [e.errors[signal] for e in seen], [e.duration_s for e in seen]
            if signal.endswith(".level"):
                errors[signal] = Residual(sum(each.error for each in found), found[-1].measured)
            elif sum(durations_s) >= LEAST_EVIDENCE_S:
                errors[signal] = Residual(*np.average(found, axis=0, weights=durations_s).tolist())
        return errors


class Wear:
    """Each metered pump's head as a share of the model's."""

    def __init__(self, head_factors: Mapping[str, float] | None = None) -> None:
        self._factors = dict(head_factors or {})

    @property
    def head_factors(self) -> dict[str, float]:
        rounded = {
            p: round(round(f / RESOLUTION) * RESOLUTION, 3) for p, f in self._factors.items()
        }
        return {pump: factor for pump, factor in rounded.items() if factor != 1}

    def learn(self, interval: Interval) -> None:
        for pump in interval.run.network.pumps:
            if (pairs := interval.pairs.get(f"{pump}.flow")) is None:
                continue
            both = (pairs.measured > STILL_M3S) & (pairs.predicted > STILL_M3S)
            if both.any():
                miss = float(np.median(pairs.measured[both] / pairs.predicted[both])) - 1
                hours = (
                    interval.run.lengths_s[interval.run.flow_m3s(pump) > STILL_M3S].sum() / HOUR_S
                )
                change = GAIN_PER_HOUR * hours * np.clip(miss, -LARGEST_MISS, LARGEST_MISS)
                factor = self._factors.get(pump, 1.0) + change
                self._factors[pump] = float(np.clip(factor, LOWEST, HIGHEST))


class BurstDetector:
    """A cumulative sum of unusual volume for one zone. Noise in the levels cancels in it."""

    def __init__(self, least_m3s: float, tank_area_m2: float, accept_after: timedelta) -> None:
        self.likely_since: datetime | None = None
        self._least_m3s, self._accept_after = least_m3s, accept_after
        self._level_error_m3 = LEVEL_ERROR_M * tank_area_m2
        self._sum_m3 = self._excess_m3s = 0.0
        self._rising_since: datetime | None = None

    @property
    def loss_m3s(self) -> float:
        return max(self._excess_m3s, 0) if self.likely_since else 0.0

    def add(self, start: datetime, duration_s: int, excess_m3s: float, band_m3s: float) -> None:
        """`excess_m3s` is demand less forecast; `band_m3s` the band's top less the forecast."""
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
