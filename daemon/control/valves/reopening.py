"""Rationing valves close at once, and open slowly."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from daemon.control.records.details import Timeline
from twin.rationing.model import Model
from twin.rationing.problem import RationProblem
from twin.steps import Steps

STEP_S = 60
OPEN_ENOUGH = 0.999

Settings = Mapping[str, float]


def gradually(
    problem: RationProblem,
    present: Settings,
    targets: Mapping[int, Settings],
    stroke_s: float,
    until_s: int,
) -> dict[str, Timeline]:
    """Towards `targets`, which are by second from 0 on; a valve that one leaves out is to open.

    Empty if every valve is open and is to stay so.
    """
    with Model(problem) as model:
        wanted = {second: model.openings(each) for second, each in targets.items()}
        openings, target, rows = model.openings(present), wanted[0], {}
        if np.min([openings, *wanted.values()]) > OPEN_ENOUGH:
            return {}
        for second in sorted({*wanted, *range(0, until_s, STEP_S)}):
            target = wanted.get(second, target)
            stride = STEP_S / stroke_s if second and second % STEP_S == 0 else 0.0
            openings = np.minimum(target, openings + stride)
            rows[second] = model.settings(openings)
    return {
        name: tuple(Steps.of((second, row[k]) for second, row in rows.items()))
        for k, name in enumerate(problem.controls)
    }
