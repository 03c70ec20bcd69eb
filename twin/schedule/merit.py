"""Rank plans that EPANET ran: any feasible one before any other, and then by money."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from twin.schedule.evolution.genes import Genes
from twin.schedule.margin import Margin
from twin.schedule.table.goal import Worth
from twin.schedule.table.layout import Goal
from twin.schedule.verify import Outcome
from twin.steps import Ints

LEVEL_LIMITS = ("minimum level", "maximum level", "end level", "empty", "full")


@dataclass(frozen=True, eq=False)
class Candidate:
    genes: Genes
    outcome: Outcome
    merit: float  # the bill, what the schedule itself costs, and graded penalties

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.outcome.feasible, self.merit


def penalty_of(outcome: Outcome, goal: Goal, edges_s: Ints, worth: Worth) -> float:
    breaches = sum(_price_of(margin, outcome, goal, worth) for margin in outcome.breaches)
    run = outcome.run
    periods = np.searchsorted(edges_s, run.times_s, side="right") - 1
    discomfort_m3s = 0.0
    for k, name in enumerate(outcome.problem.tanks):
        volumes_m3 = run.network.tanks[name].volume_m3(run.level_m(name))
        low_m3, high_m3 = goal.comfort_m3[periods, :, k].T
        beyond_m3 = np.maximum(np.maximum(low_m3 - volumes_m3, volumes_m3 - high_m3), 0)
        discomfort_m3s += float(np.trapezoid(beyond_m3, run.times_s))
    return breaches + goal.discomfort_per_m3s * discomfort_m3s


def _price_of(margin: Margin, outcome: Outcome, goal: Goal, worth: Worth) -> float:
    beyond = float(np.nan_to_num(-margin.room, nan=1.0))
    if margin.limit in LEVEL_LIMITS:
        tank = outcome.run.network.tanks[margin.place]
        emptied = margin.value <= tank.min_level_m + 1e-3
        early = 1 - margin.at_s / outcome.problem.horizon_s
        area_m2 = tank.capacity_m3 / max(tank.range_m, 1e-6)
        return goal.breach_per_m3 * beyond * area_m2 + emptied * worth.day * (0.1 + early)
    if margin.unit == "m3":
        return goal.breach_per_m3 * beyond
    if margin.unit == "m":
        return 0.05 * worth.day * beyond
    return (
        worth.day
        * beyond
        / max(abs(margin.bound), 1.0)
        * (1 if margin.unit in ("kW", "m3/h", "%") else 100)
    )
