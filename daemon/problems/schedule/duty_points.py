"""Find where on its curve each pump runs, in few enough points to journal with every plan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twin.formulation.constraints.catalogue import rows_of
from twin.formulation.constraints.pumps import at_speeds
from twin.formulation.evaluate import Outcome
from twin.formulation.rows import AT_LEAST, AT_MOST, FlowBound
from twin.steps import Floats

POINTS_A_PUMP = 8  # or two for each speed, if that is more


@dataclass(frozen=True)
class DutyPoints:
    """The flows and heads at which one pump runs at one speed, and for how long."""

    speed: float
    points: Sequence[tuple[float, float, float]]  # m3/s, m and minutes
    allowed_m3s: tuple[float, float | None] | None = None
    head_factor: float | None = None


def duty_points(outcome: Outcome) -> dict[str, list[DutyPoints]]:
    """Give the duty points of each pump that runs, with an entry for each of its speeds."""
    found = {pump: _of_pump(outcome, pump) for pump in outcome.run.network.pumps}
    return {pump: entries for pump, entries in found.items() if entries}


def _of_pump(outcome: Outcome, pump: str) -> list[DutyPoints]:
    run, problem = outcome.run, outcome.problem
    link, index = run.network.links[pump], run.network.node_index
    heads_m = run.heads_m[:, index[link.end]] - run.heads_m[:, index[link.start]]
    rows = np.column_stack((run.flow_m3s(pump), heads_m, run.lengths_s / 60))
    speeds = run.speeds(pump).round(4) * (run.lengths_s > 0) * np.isfinite(rows).all(axis=1)
    used, entries = np.unique(speeds[speeds > 0]), []
    factor = None if (share := run.network.delivered_share(pump)) == 1 else _short(share)
    for speed in used.tolist():
        points = _thinned(rows[speeds == speed], max(2, POINTS_A_PUMP // len(used)))
        allowed_m3s = None
        if any(asset.id == pump for asset in problem.assets):
            bounds = {row.sense: row for row in rows_of(problem, FlowBound) if row.pump == pump}
            at = {
                k: _short(float(at_speeds(b.bound_m3s, b.scales, speed))) for k, b in bounds.items()
            }
            allowed_m3s = at[AT_LEAST], at.get(AT_MOST)
        entries.append(DutyPoints(speed, points, allowed_m3s, factor))
    return entries


def _thinned(rows: Floats, count: int) -> list[tuple[float, float, float]]:
    """Keep one real point for each band of flow, and give it the minutes of the whole band.

    The lowest and the highest flow are always kept.
    """
    flows = rows[:, 0]
    shares = (flows - flows.min()) / max(float(np.ptp(flows)), 1e-9)
    bands, points = np.minimum(shares * count, count - 1).astype(int), []
    for band in np.unique(bands):
        within = np.flatnonzero(bands == band)
        flow, head, _ = rows[within[np.abs(shares[within] - 0.5).argmax()]].tolist()
        points.append((_short(flow), round(head, 2), round(float(rows[within, 2].sum()), 1)))
    return points


def _short(value: float) -> float:
    return float(f"{value:.5g}")
