"""A source's recorded output, joined to the plan so that only true changes count."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from daemon.control.records.details import Timeline
from twin.formulation.constraints.catalogue import rows_of
from twin.formulation.constraints.steady_output import LEAST_JUMP_M3S, Outputs, change_times_s
from twin.formulation.problem import Problem
from twin.formulation.rows import ChannelChange, Supply
from twin.hydraulics.run import Run
from twin.hydraulics.simulator import Simulator
from twin.steps import HOUR_S, Floats, Steps

_JUST_NOW_S = -1.0
_CLEAR = 0.98  # of the limit, so that rounding cannot break it


def with_past_outputs(problem: Problem, recorded: Mapping[str, Timeline]) -> Problem:
    """Give the problem the recent output of each source that must be kept steady."""
    most_m3s: dict[str, float] = {}
    for row in rows_of(problem, ChannelChange):
        if isinstance(row.channel, Supply):
            most_m3s[row.channel.source] = min(row.most, most_m3s.get(row.channel.source, np.inf))
    if not most_m3s:
        return problem
    standing = {a.id: Steps.constant(a.past.value) for a in problem.assets if a.past}
    with Simulator(problem.network) as simulator:
        hour = simulator.run(
            replace(problem.conditions, duration_s=HOUR_S), {**problem.fixed, **standing}
        )
    pasts = {n: _joined(n, most, recorded.get(n, ()), hour) for n, most in most_m3s.items()}
    return replace(problem, past_outputs_m3s=pasts)


def _joined(source: str, most_m3s: float, recorded: Timeline, hour: Run) -> Outputs:
    """Scale a recorded output to meet `hour`, which is what the twin gives if nothing switches."""
    ahead_m3s = np.nan_to_num(hour.supply_m3s(source)).clip(0)
    now_m3s = float(ahead_m3s[0])
    times_s, outputs_m3s = np.array([*recorded, (0, now_m3s)], float).T
    # What the meter shows now is what the twin gives now. Their difference is no change.
    if recorded and min(recorded[-1][1], now_m3s) > LEAST_JUMP_M3S:
        outputs_m3s[:-1] *= now_m3s / recorded[-1][1]
    is_past = np.append(times_s[:-1] < _JUST_NOW_S, True)
    times_s, outputs_m3s = np.minimum(times_s[is_past], _JUST_NOW_S), outputs_m3s[is_past]
    jumps_s = change_times_s(hour.times_s.astype(float), ahead_m3s)
    drift_m3s = ahead_m3s[hour.times_s < min(jumps_s, default=np.inf)]
    _forgive(times_s, outputs_m3s, drift_m3s, _CLEAR * most_m3s)
    return tuple(zip(times_s.tolist(), outputs_m3s.tolist(), strict=True))


def _forgive(times_s: Floats, outputs_m3s: Floats, drift_m3s: Floats, most_m3s: float) -> None:
    """A change that was too large cannot be undone. It counts as one that used up the limit."""
    now_m3s = drift_m3s[0]
    low, high = min(now_m3s, drift_m3s.max() - most_m3s), max(now_m3s, drift_m3s.min() + most_m3s)
    # From a change on, as a cut anywhere else would look like one more.
    earlier_s = [second for second in change_times_s(times_s, outputs_m3s) if second <= -HOUR_S]
    recent = times_s >= max(earlier_s, default=-np.inf)
    outputs_m3s[recent] = outputs_m3s[recent].clip(low, high)
