"""The problem of fixed levels: the switches, the periods, and the training and validation days."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twin.formulation.problem import Asset, Problem
from twin.hydraulics.codes import Time
from twin.hydraulics.toolkit import Project
from twin.level_control.periods import MINUTES_A_WEEK, Periods
from twin.level_control.timetable import LevelSwitch
from twin.steps import Floats


@dataclass(frozen=True, eq=False)
class FixedLevelsProblem:
    """The switches to find levels for, and the days on which the levels are found and checked.

    Assets that are in no switch stay on the file's own rules, and still have their limits.
    """

    week: Problem  # from Monday 00:00, at typical prices
    periods: Periods
    switches: tuple[LevelSwitch, ...]
    training: tuple[Problem, ...]  # of a few days each, for the search
    validation: tuple[Problem, ...]  # of a week each, for the check
    spread: float  # the share by which a day's demand may differ from the model's
    level_step_m: float  # the smallest change that an operator would type

    @property
    def links(self) -> list[str]:
        """The links of all switches."""
        return [link for switch in self.switches for link in switch.links]

    def assets(self, *links: str) -> list[Asset]:
        """Return the assets with these ids, in the problem's order."""
        return [asset for asset in self.week.assets if asset.id in links]

    @cached_property
    def ranks(self) -> Floats:
        """The rank of each switch in its tank: 0 for the duty pump, 1 for the first assist, etc."""
        order = sorted(self.switches, key=lambda s: -s.own_pair.start_m if s.own_pair else math.inf)
        ranks = {s: sum(x.tank == s.tank for x in order[:k]) for k, s in enumerate(order)}
        return np.array([ranks[switch] for switch in self.switches], float)

    @cached_property
    def rule_minutes(self) -> range:
        """The minutes of the week at which the file has EPANET look at its rules."""
        network = self.week.network
        with Project(network.text) as project:
            step_s = math.lcm(60, project.call("gettimeparam", Time.RULE_STEP) or 60)
        minutes = step_s // 60 if 3600 % step_s == 0 else 60
        return range(network.times.start_clock_s // 60 % minutes, MINUTES_A_WEEK, minutes)
