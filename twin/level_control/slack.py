"""How far levels stay from each limit, and how far a stop level stays from its start level.

Levels are tried on a few days and then hold on many. Those will come a little nearer to each limit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from twin.formulation.constraints.catalogue import constraints_of, kind_of
from twin.formulation.constraints.tanks import band_m
from twin.formulation.margin import Margin
from twin.formulation.problem import Asset, Problem
from twin.formulation.rows import BandEdge, LevelFloor
from twin.hydraulics.level_pairs import SetpointEnvelope
from twin.hydraulics.run import Run
from twin.steps import DAY_S, HOUR_S

TOLERANCE = 0.005  # in a limit's unit: so much worse than the baseline counts as no worse

_FLOOR_SHARE, _TOP_SHARE, _LEAST_CLEARANCE_M = 0.03, 0.01, 0.02  # the shares are of a band
_OVERSHOOT = 0.1  # the share of its clearance that a tank may use up
_SETTLED_S = 6 * HOUR_S  # by then, tanks that share a zone have found their level

Travel = Callable[[float, float], float]
"""Given two times in seconds: the most that a level rises in the first, or falls in the second."""


@dataclass(frozen=True)
class Slack:
    """The distance that is wanted from each limit, in that limit's unit."""

    by_place: Mapping[tuple[str, str], float]  # elsewhere, each constraint's own headroom is wanted

    @classmethod
    def for_fixed_levels(cls, problem: Problem) -> Slack:
        """Ask for a little slack on most limits, and for tanks to keep their clearances."""
        by_place = {}
        for each in constraints_of(problem):
            for row in (row for row in each.rows() if isinstance(row, BandEdge | LevelFloor)):
                below_m, above_m = (m * (1 - _OVERSHOOT) for m in clearances_m(problem, row.tank))
                above_m *= not problem.tanks[row.tank].may_fill
                by_place[each.kind.name, row.tank] = below_m if each.kind.sense > 0 else above_m
        return cls(by_place)

    def wanted(self, margin: Margin) -> float:
        """Return the slack that is wanted on this margin's limit, or 0 if none is."""
        kind = kind_of(margin)
        headroom = kind.headroom or kind.headroom_share * abs(margin.bound)
        return self.by_place.get((margin.limit, margin.place)) or headroom


def clearances_m(problem: Problem, tank: str) -> tuple[float, float]:
    """Return how far fixed levels stay from the bottom of a tank's band, and from its top."""
    low_m, high_m = band_m(problem, tank)
    least_m = min(_LEAST_CLEARANCE_M, (high_m - low_m) / 10)
    return (
        max(least_m, _FLOOR_SHARE * (high_m - low_m)),
        max(least_m, _TOP_SHARE * (high_m - low_m)),
    )


def least_gap_m(assets: Sequence[Asset], travel_m: Travel, limit_starts: bool = False) -> float:
    """Return the gap between start and stop level that keeps the assets' minimum runs and rests.

    With `limit_starts` it also keeps their limits on starts. An asset of flow Q cycles fastest
    against a draw of Q / 2, once in 4 V / Q, so the gap must hold a quarter of a cycle's pumping.
    """
    run_s: float = max(asset.min_run_s for asset in assets)
    for asset in assets if limit_starts else ():
        per_hour = asset.max_starts_per_hour or math.inf
        run_s = max(run_s, max(DAY_S / max(asset.max_starts, 1e-3), HOUR_S / per_hour) / 4)
    return travel_m(run_s, max(asset.min_rest_s for asset in assets))


def worst_travel(
    problem: Problem, envelope: SetpointEnvelope, flow_m3s: float, draw_m3s: float
) -> Travel:
    """Bound a level's travel by the largest inflow and draw, where the tank is at its narrowest."""
    levels_m = np.linspace(envelope.floor_m, envelope.top_m, 20)
    volumes_m3 = problem.network.tanks[envelope.tank].volume_m3(levels_m)
    area_m2 = max(float(np.min(np.diff(volumes_m3) / np.diff(levels_m))), 1e-6)
    return lambda rise_s, fall_s: max(flow_m3s * rise_s, draw_m3s * fall_s) / area_m2


def observed_travel(runs: Sequence[Run], tank: str) -> Travel:
    """Measure a level's travel in simulated runs, leaving out their first hours."""

    def travel_m(rise_s: float, fall_s: float) -> float:
        most_m = 0.0
        for run in runs:
            times_s, levels_m = run.times_s, run.level_m(tank)
            for sign, span_s in ((1, rise_s), (-1, fall_s)):
                moved_m = sign * (np.interp(times_s + span_s, times_s, levels_m) - levels_m)
                most_m = max(most_m, moved_m[times_s >= _SETTLED_S].max(initial=0))
        return most_m

    return travel_m
