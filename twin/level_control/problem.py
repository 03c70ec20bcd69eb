"""What fixed levels must do: on which days they are found, and on which they are checked."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twin.formulation.constraints.tanks import band_m
from twin.formulation.problem import Asset, Problem
from twin.hydraulics.codes import Time
from twin.hydraulics.toolkit import Project
from twin.level_control.periods import MINUTES_A_WEEK, Periods
from twin.level_control.timetable import Switch
from twin.steps import Floats

FLOOR_SHARE, TOP_SHARE, LEAST_EDGE_M = 0.03, 0.01, 0.02  # of a band, kept clear


@dataclass(frozen=True, eq=False)
class RulesProblem:
    """Assets that are in no switch stay on the file's own rules, and still have their limits."""

    week: Problem  # from Monday 00:00, at typical prices
    periods: Periods
    switches: tuple[Switch, ...]
    stretches: tuple[Problem, ...]  # of a few days each, for the search
    exams: tuple[Problem, ...]  # weeks, for the check
    spread: float  # the share by which a day's demand may differ from the model's
    level_step_m: float  # the smallest change that an operator would type

    @property
    def links(self) -> list[str]:
        return [link for switch in self.switches for link in switch.links]

    def assets(self, *links: str) -> list[Asset]:
        return [asset for asset in self.week.assets if asset.id in links]

    @cached_property
    def ranks(self) -> Floats:
        """By switch: 0 for the duty pump of its tank, 1 for the first assist, and so on."""
        order = sorted(self.switches, key=lambda s: -s.own_pair.start_m if s.own_pair else math.inf)
        ranks = {s: sum(x.tank == s.tank for x in order[:k]) for k, s in enumerate(order)}
        return np.array([ranks[switch] for switch in self.switches], float)

    @cached_property
    def looks(self) -> range:
        """The minutes of the week at which the file has EPANET look at its rules."""
        network = self.week.network
        with Project(network.text) as project:
            step_s = math.lcm(60, project.call("gettimeparam", Time.RULE_STEP) or 60)
        minutes = step_s // 60 if 3600 % step_s == 0 else 60
        return range(network.times.start_clock_s // 60 % minutes, MINUTES_A_WEEK, minutes)


def edges_m(problem: Problem, tank: str) -> tuple[float, float]:
    """How far levels keep from the bottom of its band, and from the top."""
    low_m, high_m = band_m(problem, tank)
    least_m = min(LEAST_EDGE_M, (high_m - low_m) / 10)
    return (
        max(least_m, FLOOR_SHARE * (high_m - low_m)),
        max(least_m, TOP_SHARE * (high_m - low_m)),
    )
