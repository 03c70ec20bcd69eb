"""The limits on an asset that is switched by moving its start and stop levels."""

from __future__ import annotations

from collections.abc import Iterator

from twin.formulation.constraints.switching import switches
from twin.formulation.margin import Margin
from twin.formulation.problem import Asset, Problem
from twin.hydraulics.run import Run
from twin.steps import Steps

START_LIMIT, STOP_LIMIT = REACH_LIMITS = ("level for a start", "level for a stop")
_TOLERANCE_M = 0.02  # the PLC then switches a little later


def reach_margins(problem: Problem, run: Run, asset: Asset, steps: Steps) -> Iterator[Margin]:
    """No safe pair starts it in a nearly full tank, or stops it in a nearly empty one."""
    if (reach := asset.reach) is None:
        return
    events = [(run.level_at_m(reach.tank, s), s, on) for s, on in switches(problem, asset, steps)]
    if starts := [(level_m, s) for level_m, s, on in events if on]:
        level_m, at_s = max(starts)
        bound_m = reach.high.start_m
        yield Margin.at_most(START_LIMIT, asset.id, at_s, level_m, bound_m, "m", _TOLERANCE_M)
    if stops := [(level_m, s) for level_m, s, on in events if not on]:
        level_m, at_s = min(stops)
        bound_m = reach.low.stop_m
        yield Margin.at_least(STOP_LIMIT, asset.id, at_s, level_m, bound_m, "m", _TOLERANCE_M)
