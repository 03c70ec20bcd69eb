"""How far the twin has been from the measurements in the last hours."""

from collections import defaultdict, deque
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from twin.state.observer import Interval

MEMORY = timedelta(hours=6)
LEAST_EVIDENCE_S = 3600


class _Entry(NamedTuple):
    start: datetime
    duration_s: int
    error: float
    size: float


class Error(NamedTuple):
    """Predicted less measured. For a level it is summed over the hours; otherwise it is a mean."""

    error: float
    measured: float


class Drift:
    def __init__(self) -> None:
        self._entries: dict[str, deque[_Entry]] = defaultdict(deque)

    def add(self, interval: Interval) -> None:
        when = interval.start, interval.duration_s
        for tank, error_m in interval.level_errors_m.items():
            level_m = interval.run.final_levels_m[tank] - error_m
            self._entries[f"{tank}.level"].append(_Entry(*when, error_m, level_m))
        for signal, (measured, predicted) in interval.pairs.items():
            error, size = float(np.median(predicted - measured)), float(np.abs(measured).mean())
            self._entries[signal].append(_Entry(*when, error, size))

    def errors(self, now: datetime) -> dict[str, Error]:
        errors = {}
        for signal, entries in self._entries.items():
            while entries and not now - MEMORY <= entries[0].start <= now:
                entries.popleft()
            durations_s = [entry.duration_s for entry in entries]
            if entries and signal.endswith(".level"):
                errors[signal] = Error(sum(entry.error for entry in entries), entries[-1].size)
            elif sum(durations_s) >= LEAST_EVIDENCE_S:
                means = np.average(
                    [(e.error, e.size) for e in entries], axis=0, weights=durations_s
                )
                errors[signal] = Error(*means.tolist())
        return errors
