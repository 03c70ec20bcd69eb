"""The instants at which the network is solved: on a rhythm, and on both sides of each switch."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from twin.calibration.sampling import NEAR_S, switches_of, unsure_spans
from twin.estimation.measurements import Measurements
from twin.steps import DAY_S, HOUR_S, Floats

STEPS_S = (900, 1800, HOUR_S)
MOST_INSTANTS, FEWEST_AT_MOST = 1500, 400
LINK_SOLVES = 1_500_000  # what one pass over the record may cost, in links times instants


def choose_instants(
    measured: Measurements, links: Sequence[str], beat_s: Floats, from_s: float, size: int
) -> Floats:
    """`beat_s` are the times of the best recorded signal, and `size` is the count of all links.

    A long record is thinned to an instant an hour, and then to days spread evenly over it.
    """
    most = np.clip(LINK_SOLVES // size, FEWEST_AT_MOST, MOST_INSTANTS)
    switches = [switch for link in links for switch in switches_of(measured, link)]
    edges_s = np.unique([at_s for s in switches for at_s in (s.earliest_s - 1, s.latest_s)])
    edges_s = edges_s[(edges_s >= beat_s[0]) & (edges_s <= beat_s[-1])]
    spans = [span for link in links for span in unsure_spans(measured, link)]
    begins_s, ends_s = np.sort([span for span in spans if span[0] < span[1]] or [(0, 1)], axis=0).T
    for step_s in STEPS_S:
        firsts = np.unique((beat_s - from_s + NEAR_S) // step_s, return_index=True)[1]
        times_s = np.union1d(beat_s[firsts], edges_s)
        if spans:
            times_s = times_s[
                begins_s.searchsorted(times_s) == ends_s.searchsorted(times_s, "right")
            ]
        if len(times_s) <= most:
            return times_s
    day = (times_s - from_s) // DAY_S
    days = np.unique(day)
    wanted = max(4, len(days) * most // len(times_s))
    return times_s[np.isin(day, days[np.linspace(0, len(days) - 1, wanted).round().astype(int)])]
