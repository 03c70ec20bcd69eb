"""A candidate as numbers, counted in the steps that an operator types, and as timetables."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from twin.formulation.constraints.tanks import band_m
from twin.formulation.problem import Asset
from twin.hydraulics.level_pairs import Pair
from twin.level_control.problem import RulesProblem, edges_m
from twin.level_control.slots import Slots, lead_minutes
from twin.level_control.timetable import Switch, Timetable
from twin.optimisers.space import Space
from twin.steps import Floats

START, EXTRA = 0, 1  # a start level, and how much further than it must the stop level lies above
SPEEDS = 8  # tried of a drive that can take any


class Genes:
    """A row for each switch: the two genes of each period, and then which of its speeds.

    Whatever they are, each pair is inside its tank's band, in order, and its least gap apart.
    """

    def __init__(self, problem: RulesProblem, gaps_m: Mapping[Switch, float]) -> None:
        self.problem, self.periods = problem, problem.periods.count
        step_m, switches = problem.level_step_m, problem.switches
        self.floors, self.tops = np.array([_room(problem, each.tank) for each in switches]).T
        wanted = np.ceil([gaps_m.get(each, 0) / step_m for each in switches])
        self.gaps = np.maximum(1, np.minimum(wanted, (self.tops - self.floors) // 2))
        self.rooms = np.maximum(0, self.tops - self.floors - self.gaps)
        self._speeds = [[_choices(a) for a in problem.assets(*each.assets)] for each in switches]
        self._slots = [_slots(problem, each) for each in switches]
        upper = np.tile(self.rooms[:, None], 2 * self.periods + 1)
        upper[:, -1] = [max(map(len, each)) - 1 for each in self._speeds]
        self.space = Space.of(0.0, upper.ravel(), 1.0)
        self._timetable = lru_cache(4 * len(switches))(self._timetable_of)

    def rows(self, candidate: Floats) -> Floats:
        return candidate.reshape(len(self.problem.switches), -1)

    def levels(self, candidate: Floats) -> Floats:
        """A view, by switch, period, and START or EXTRA."""
        return self.rows(candidate)[:, :-1].reshape(-1, self.periods, 2)

    def of(self, starts: Floats, extras: Floats) -> Floats:
        """At full speed. Both are by switch and period, as shares of the room."""
        candidate = self.space.upper.copy()
        self.levels(candidate)[..., START] *= starts
        self.levels(candidate)[..., EXTRA] *= extras
        return self.tidied(candidate)

    def tidied(self, candidate: Floats) -> Floats:
        """In the space, and with no stop level beyond the top."""
        candidate = self.space.snap(candidate)
        levels = self.levels(candidate)
        levels[..., EXTRA] = np.minimum(
            levels[..., EXTRA], self.rooms[:, None] - levels[..., START]
        )
        return candidate

    def oddities(self, candidate: Floats) -> int:
        """Different pairs, and assists that start before their duty pump. Fewer read better."""
        levels, tanks = self.levels(candidate), [switch.tank for switch in self.problem.switches]
        ranks, starts = self.problem.ranks, levels[..., START]
        is_assist = np.equal.outer(tanks, tanks) & np.greater.outer(ranks, ranks)
        early = is_assist[..., None] & (starts[:, None] > starts[None])
        return int(early.sum()) + sum(len(set(map(tuple, each))) for each in levels.tolist())

    def timetables(self, candidate: Floats) -> list[Timetable]:
        rows = self.rows(self.tidied(candidate)).tolist()
        return [self._timetable(number, tuple(row)) for number, row in enumerate(rows)]

    def _timetable_of(self, number: int, row: Sequence[float]) -> Timetable:
        problem, switch = self.problem, self.problem.switches[number]
        floor, gap = float(self.floors[number]), float(self.gaps[number])
        pairs = [
            Pair(*(round(problem.level_step_m * (floor + start + x), 9) for x in (0, gap + extra)))
            for start, extra in zip(row[START:-1:2], row[EXTRA:-1:2], strict=True)
        ]
        network, regulated = problem.week.network, problem.week.conditions.regulated
        settings = {
            asset.id: choices[min(round(row[-1]), len(choices) - 1)]
            for asset, choices in zip(
                problem.assets(*switch.assets), self._speeds[number], strict=True
            )
            if asset.id in network.pumps or asset.id in regulated
        }
        return Timetable(switch, settings, *self._slots[number].filled(pairs))


def _room(problem: RulesProblem, tank: str) -> tuple[int, int]:
    (low_m, high_m), (below_m, above_m) = band_m(problem.week, tank), edges_m(problem.week, tank)
    step_m = problem.level_step_m
    return math.ceil((low_m + below_m) / step_m - 1e-6), math.floor(
        (high_m - above_m) / step_m + 1e-6
    )


def _slots(problem: RulesProblem, switch: Switch) -> Slots:
    """All the switches of a tank change at the same times."""
    neighbours = (
        link for each in problem.switches if each.tank == switch.tank for link in each.links
    )
    lead = lead_minutes(problem.assets(*neighbours))
    return Slots(problem.periods, problem.assets(*switch.assets), lead, problem.looks)


def _choices(asset: Asset) -> list[float]:
    low, high = asset.values[1], asset.values[-1]
    if not asset.continuous or low == high:
        return list(asset.values[1:])
    between = (float(f"{value:.2g}") for value in np.linspace(low, high, SPEEDS))
    return sorted({low, high, *(value for value in between if low < value < high)})
