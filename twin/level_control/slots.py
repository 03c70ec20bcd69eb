"""From a pair for each period to a timetable that keeps runs, rests and windows.

A start level that falls, and a stop level that rises, do so early by the longest run or rest that
must be kept. So whatever starts or stops just before a change of band is left alone by that change.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from twin.formulation.problem import Asset
from twin.hydraulics.level_pairs import Pair
from twin.level_control.periods import MINUTES_A_WEEK, Periods
from twin.level_control.timetable import HELD_OFF, HELD_ON
from twin.steps import Ints

_OFF, _ON = -2, -1  # in place of a period's number: the places of the two holds, from the end
_LEAD_GRID_MIN = 5


def lead_minutes(assets: Iterable[Asset]) -> int:
    longest_s = max(max(asset.min_run_s, asset.min_rest_s) for asset in assets)
    return _LEAD_GRID_MIN * math.ceil(longest_s / 60 / _LEAD_GRID_MIN)


class Slots:
    """`looks` are the minutes of the week at which EPANET looks at its rules."""

    def __init__(self, periods: Periods, assets: Sequence[Asset], lead: int, looks: range) -> None:
        numbers = _with_holds(periods.numbers, assets, looks)
        changes = np.flatnonzero(numbers != np.roll(numbers, 1))
        minutes = sorted({0, *changes.tolist(), *((changes - lead) % MINUTES_A_WEEK).tolist()})
        self._times_s = [60 * minute for minute in minutes]
        # A hold answers to nothing that comes after it.
        reaches = (range(m, m + 1 + lead * int(numbers[m] >= 0)) for m in minutes)
        self._heeded = [set(numbers.take(reach, mode="wrap").tolist()) for reach in reaches]

    def filled(self, by_period: Sequence[Pair]) -> tuple[tuple[int, ...], tuple[Pair, ...]]:
        """A timetable's times and pairs."""
        known, kept = [*by_period, HELD_OFF, HELD_ON], dict[int, Pair]()
        last = None
        for second, numbers in zip(self._times_s, self._heeded, strict=True):
            pairs = [known[number] for number in numbers]
            pair = Pair(min(p.start_m for p in pairs), max(p.stop_m for p in pairs))
            if pair != last:
                kept[second] = last = pair
        return tuple(kept), tuple(kept.values())


def _with_holds(numbers: Ints, assets: Sequence[Asset], looks: range) -> Ints:
    """Each lasts for a run or a rest at least, and an outage wins over a forced run."""
    numbers = numbers.copy()
    for running in (True, False):
        for asset in assets:
            for window in (each for each in asset.windows if each.running == running):
                first = window.from_s // 60
                until = math.ceil(window.until_s / 60)
                if first:  # or else it goes on from the week before
                    least_s = asset.min_run_s if running else asset.min_rest_s
                    until = max(until, first + math.ceil(least_s / 60))
                    first -= (first - looks.start) % looks.step
                numbers.put(range(first, until), _ON if running else _OFF, mode="wrap")
    return numbers
