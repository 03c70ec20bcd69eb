"""How far and how often a source's output changes. A treatment works needs it steady."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from twin.formulation.margin import Margin
from twin.formulation.problem import OutputLimit, Problem
from twin.hydraulics.run import Run
from twin.steps import DAY_S, HOUR_S, Floats

# A change is a jump by more than both of these. Less is the drift of levels and demand.
JUMP_SHARE, LEAST_JUMP_M3S = 0.1, 1e-4
ONE_CHANGE_S = 300  # pumps that start one after another make one change


def change_times_s(times_s: Floats, outputs_m3s: Floats) -> list[float]:
    """Each output holds from its time until the next."""
    larger = np.maximum(outputs_m3s[1:], outputs_m3s[:-1])
    is_jump = np.abs(np.diff(outputs_m3s)) > np.maximum(JUMP_SHARE * larger, LEAST_JUMP_M3S)
    changes_s: list[float] = []
    for second in times_s[1:][is_jump].tolist():
        if not changes_s or second - changes_s[-1] >= ONE_CHANGE_S:
            changes_s.append(second)
    return changes_s


def output_margins(problem: Problem, run: Run) -> Iterator[Margin]:
    for limit in problem.outputs if len(run.times_s) > 1 else ():
        times_s, outputs_m3s = _with_its_past(problem, limit, run)
        if math.isfinite(limit.max_change_m3s):
            at_s, change_m3s = _largest_change(times_s, outputs_m3s)
            change, most = change_m3s * HOUR_S, limit.max_change_m3s * HOUR_S
            yield Margin.at_most("change of output", limit.source, at_s, change, most, "m3/h")
        if limit.max_changes is not None:
            changes_s = change_times_s(times_s, outputs_m3s)
            day_s = min(DAY_S, problem.horizon_s) if problem.repeating else DAY_S
            counts = [(sum(t - day_s < s <= t for s in changes_s), t) for t in changes_s if t >= 0]
            count, last_s = max(counts, default=(0, 0))
            yield Margin.at_most(
                "changes of output in 24 h", limit.source, int(last_s), count, limit.max_changes, ""
            )


def _with_its_past(problem: Problem, limit: OutputLimit, run: Run) -> tuple[Floats, Floats]:
    own = np.array([run.times_s[:-1], np.maximum(run.supply_m3s(limit.source)[:-1], 0)])
    if problem.repeating:
        past = own - [[problem.horizon_s], [0]]
    else:
        past = np.array(limit.past_m3s, float).reshape(-1, 2).T
    times_s, outputs_m3s = np.hstack((past, own))
    return times_s, outputs_m3s


def _largest_change(times_s: Floats, outputs_m3s: Floats) -> tuple[int, float]:
    """From any output of the hour before."""
    firsts = np.maximum(np.searchsorted(times_s, times_s - HOUR_S, side="right") - 1, 0)
    changes = [
        (float(np.abs(outputs_m3s[firsts[row] : row + 1] - outputs_m3s[row]).max()), times_s[row])
        for row in np.flatnonzero(times_s >= 0)
    ]
    change_m3s, at_s = max(changes)
    return int(at_s), change_m3s
