"""Collect the readings since the last plan, and cut them into quarter hours for the estimator."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pandas as pd

from adapters.signals import split
from daemon.control.records.cycle import Snapshot
from daemon.site.derived.signals import OBSERVED
from twin.estimation.measurements import Measurements

INTERVAL_S = 900
_SHORTEST_INTERVAL_S = 300
_SAMPLE_S = 20  # readings closer than this add nothing, unless something switched
_MOST_SAMPLES = 10_000
_SEEN_SHARE = 0.8


@dataclass(frozen=True)
class Batch:
    """A run of samples, with the Unix times of the edges of the intervals that it covers."""

    samples: Sequence[Snapshot]
    edges_s: Sequence[int]

    def intervals(self) -> list[tuple[Measurements, datetime, int]]:
        """Return the measurements, start and duration of each interval in which all pumps were
        seen.
        """
        if len(self.edges_s) < 2:
            return []
        times = pd.DatetimeIndex([sample.at for sample in self.samples])
        frame = pd.DataFrame([sample.values for sample in self.samples], times)
        measured, seen = (
            Measurements.of(dict(frame.items())),
            frame.filter(regex=r"\.running$").notna(),
        )
        spans = ((datetime.fromtimestamp(a, UTC), b - a) for a, b in pairwise(self.edges_s))
        return [
            (measured, start, duration_s)
            for start, duration_s in spans
            if (seen[start : start + timedelta(seconds=duration_s)].mean() > _SEEN_SHARE).all()
        ]


class LiveSamples:
    """Buffers the snapshots of the dispatches until the estimator takes them."""

    def __init__(self, dispatch_s: float) -> None:
        self._longest_step_s = max(120, 3 * dispatch_s)
        self._samples: deque[Snapshot] = deque(maxlen=_MOST_SAMPLES)
        self._taken_s = 0

    def add(self, snapshot: Snapshot) -> None:
        """Keep a snapshot, unless it adds nothing.

        A gap or a clock step empties the buffer first.
        """
        # Between an outstation's reports a level that stood still would pass for demand.
        known = snapshot.measured | {s: snapshot.values[s] for s in snapshot.reported}
        values = {s: v for s, v in known.items() if split(s)[1] in OBSERVED}
        if self._samples:
            last = self._samples[-1]
            step_s = (snapshot.at - last.at).total_seconds()
            if not 0 <= step_s <= self._longest_step_s:
                self._samples.clear()  # a stall or a clock step: what happened meanwhile is unknown
                self._taken_s = 0
            elif not step_s or (step_s < _SAMPLE_S and _states(values) == _states(last.values)):
                return
        self._samples.append(Snapshot(snapshot.at, values))

    def take(self) -> Batch:
        """Return the quarter hours that are complete, and were not taken before."""
        samples = list(self._samples)
        if not samples:
            return Batch((), ())
        from_s = max(self._taken_s, math.ceil(samples[0].at.timestamp()))
        first_s = math.ceil((from_s + _SHORTEST_INTERVAL_S) / INTERVAL_S) * INTERVAL_S
        edges_s = [from_s, *range(first_s, int(samples[-1].at.timestamp()) + 1, INTERVAL_S)]
        self._taken_s = edges_s[-1]
        while len(self._samples) > 1 and self._samples[1].at.timestamp() <= self._taken_s:
            self._samples.popleft()
        return Batch(samples, edges_s)


def _states(values: Mapping[str, float]) -> list[tuple[str, float]]:
    return [pair for pair in values.items() if pair[0].endswith(".running")]
