"""How a table divides the horizon."""

from math import ceil

import numpy as np

from twin.formulation.constraints.catalogue import rows_of
from twin.formulation.problem import Problem
from twin.formulation.rows import LevelFloor
from twin.steps import HOUR_S, Floats, Ints


def period_edges(problem: Problem) -> Ints:
    """About hourly as the patterns change, and where a level is due or a fixed link switches."""
    step_s = problem.network.times.pattern_step_s
    first_s = problem.conditions.pattern_periods(problem.network)[0][0]
    every_s = step_s * (HOUR_S // step_s) if step_s <= HOUR_S else step_s / ceil(step_s / HOUR_S)
    regular = np.arange(first_s, problem.horizon_s, every_s).round()
    switches = [second for steps in problem.fixed.values() for second in steps.times_s]
    due = [s for floor in rows_of(problem, LevelFloor) for s in (floor.from_s, floor.until_s)]
    edges = np.array([*regular, *due, *switches[: len(regular)], problem.horizon_s], np.int64)
    return np.unique(edges.clip(0, problem.horizon_s))


def table_step_s(problem: Problem, slopes: Floats) -> int:
    """EPANET's own step if that is long; else as long as tanks that drain into each other allow."""
    own_s = problem.conditions.hydraulic_step_s(problem.network)
    stiffness = np.median(np.abs(np.einsum("btt->bt", slopes[:, :, : slopes.shape[1]])), axis=0)
    is_stiff = stiffness.max(initial=0) * HOUR_S > 0.7
    return own_s if own_s >= HOUR_S // 2 else max(own_s, HOUR_S // 4) if is_stiff else HOUR_S
