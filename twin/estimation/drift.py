"""How far the twin has been from the measurements in the last hours that were seen."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from twin.estimation.observer import Interval

MEMORY_S = 6 * 3600
LEAST_EVIDENCE_S = 3600


class Error(NamedTuple):
    """Predicted less measured. For a level it is summed over the hours; otherwise it is a mean."""

    error: float
    measured: float


class Evidence(NamedTuple):
    duration_s: int
    errors: Mapping[str, Error]  # by signal


class Drift:
    """Only newer evidence displaces old: neither a clock nor an outage makes the twin right."""

    def __init__(self, evidence: Iterable[Evidence] = ()) -> None:
        self.evidence = deque(evidence)

    def add(self, interval: Interval) -> None:
        errors = {
            f"{tank}.level": Error(error_m, interval.run.final_levels_m[tank] - error_m)
            for tank, error_m in interval.level_errors_m.items()
        }
        for signal, (measured, predicted) in interval.pairs.items():
            error, size = float(np.median(predicted - measured)), float(np.abs(measured).mean())
            errors[signal] = Error(error, size)
        if errors:
            self.evidence.append(Evidence(interval.duration_s, errors))
        while sum(each.duration_s for each in self.evidence) > MEMORY_S:
            self.evidence.popleft()

    def errors(self) -> dict[str, Error]:
        errors = {}
        for signal in dict.fromkeys(name for each in self.evidence for name in each.errors):
            seen = [each for each in self.evidence if signal in each.errors]
            found, durations_s = [e.errors[signal] for e in seen], [e.duration_s for e in seen]
            if signal.endswith(".level"):
                errors[signal] = Error(sum(each.error for each in found), found[-1].measured)
            elif sum(durations_s) >= LEAST_EVIDENCE_S:
                errors[signal] = Error(*np.average(found, axis=0, weights=durations_s).tolist())
        return errors
