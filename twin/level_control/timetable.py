"""Level switches, the timetable of levels that each has through a week, and their simulation."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter

import numpy as np

from twin.formulation.problem import Asset
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.level_pairs import Pair
from twin.hydraulics.network import LevelRule, LinkState
from twin.hydraulics.run import Run
from twin.hydraulics.simulator import Simulator
from twin.level_control.periods import MINUTES_A_WEEK, Periods
from twin.steps import DAY_S, HOUR_S, WEEK_S, Ints

HELD_OFF, HELD_ON = Pair(-math.inf, -math.inf), Pair(math.inf, math.inf)
_OUT_OF_REACH_M = 1e4

_OFF, _ON = -2, -1  # in place of a period's number: the places of the two holds, from the end
_LEAD_GRID_MIN = 5


@dataclass(frozen=True)
class LevelSwitch:
    """The pumps and valves that are switched together by one pair of levels in one tank."""

    tank: str
    assets: tuple[str, ...]  # they start and stop together
    bypasses: tuple[str, ...] = ()  # these shut while they run
    own_pair: Pair | None = None  # the levels that the network file gives it

    @property
    def links(self) -> tuple[str, ...]:
        """The assets and their bypasses."""
        return *self.assets, *self.bypasses


@dataclass(frozen=True, eq=False)
class Timetable:
    """The start and stop levels of one switch through a week.

    Each pair holds from its time, in seconds after Monday 00:00. An infinite level is never
    crossed.
    """

    switch: LevelSwitch
    settings: Mapping[str, float]  # the speed or setting of each asset that has one
    times_s: tuple[int, ...]
    pairs: tuple[Pair, ...]

    @classmethod
    def constant(cls, switch: LevelSwitch, settings: Mapping[str, float], pair: Pair) -> Timetable:
        """Make a timetable that has one pair all week."""
        return cls(switch, settings, (0,), (pair,))

    def at(self, second: int) -> Pair:
        """Return the pair that holds at a second after Monday 00:00."""
        return self.pairs[bisect_right(self.times_s, second % WEEK_S) - 1]

    def spans(self) -> Iterator[tuple[int, int, Pair]]:
        """Yield each pair with the seconds from which and until which it holds."""
        return zip(self.times_s, (*self.times_s[1:], WEEK_S), self.pairs, strict=True)

    def states(self, running: bool) -> dict[str, LinkState]:
        """Return the state of each link while the switch is on, or while it is off."""
        settings = self.settings if running else {}
        states = {name: LinkState(running, settings.get(name)) for name in self.switch.assets}
        return states | dict.fromkeys(self.switch.bypasses, LinkState(not running))

    def level_rules(self, pair: Pair) -> list[LevelRule]:
        """Turn a pair into a start rule and a stop rule for each link."""
        return [
            LevelRule(link, self.switch.tank, above, min(max(level_m, 0), _OUT_OF_REACH_M), state)
            for above, level_m in ((False, pair.start_m), (True, pair.stop_m))
            for link, state in self.states(not above).items()
        ]

    def level_changes(self, conditions: Conditions) -> list[tuple[int, LevelRule]]:
        """Return each rule that changes within the horizon, with its time.

        It covers a week at most.
        """
        first_s = second_of_week(conditions)
        moved = (((second - first_s) % WEEK_S, rule) for second, rule in self._changes)
        return [(second, rule) for second, rule in moved if 0 < second < conditions.duration_s]

    @cached_property
    def _changes(self) -> list[tuple[int, LevelRule]]:
        rules = {pair: self.level_rules(pair) for pair in set(self.pairs)}
        befores = self.pairs[-1], *self.pairs[:-1]
        return [
            (second, new)
            for second, before, pair in zip(self.times_s, befores, self.pairs, strict=True)
            for old, new in zip(rules[before], rules[pair], strict=True)
            if new.level_m != old.level_m
        ]


def first_states(timetables: Iterable[Timetable], conditions: Conditions) -> dict[str, LinkState]:
    """Return the state in which a PLC would have each link at the start.

    EPANET needs to be told, since it looks at no rule until its first step is over.
    """
    states: dict[str, LinkState] = {}
    for timetable in timetables:
        pair = timetable.at(second_of_week(conditions))
        level_m = conditions.levels_m[timetable.switch.tank]
        states |= timetable.states(pair.runs(level_m, was_running=False))
    return states


def simulate(
    simulator: Simulator,
    conditions: Conditions,
    timetables: Sequence[Timetable],
    max_steps: int | None = None,
) -> Run:
    """Simulate a week at most, with the timetables in place of the file's controls on their links.

    They become level controls that are moved as the hours pass, which is quicker than rules.
    """
    first_s = second_of_week(conditions)
    rules = [rule for each in timetables for rule in each.level_rules(each.at(first_s))]
    changes = (change for each in timetables for change in each.level_changes(conditions))
    return simulator.run(conditions, None, max_steps, rules, sorted(changes, key=itemgetter(0)))


def second_of_week(conditions: Conditions) -> int:
    """Return the local start time in seconds after Monday 00:00."""
    local = conditions.local()
    return local.weekday() * DAY_S + local.hour * HOUR_S + local.minute * 60 + local.second


def lead_minutes(assets: Iterable[Asset]) -> int:
    """Return the assets' longest minimum run or rest, rounded up to five minutes."""
    longest_s = max(max(asset.min_run_s, asset.min_rest_s) for asset in assets)
    return _LEAD_GRID_MIN * math.ceil(longest_s / 60 / _LEAD_GRID_MIN)


class Slots:
    """Turns a pair for each period into a timetable that keeps minimum runs, rests and windows.

    A start level that falls, or a stop level that rises, does so `lead` minutes early. So an asset
    that starts or stops just before a change of period is not switched back by that change.
    `rule_minutes` are the minutes of the week at which EPANET looks at its rules.
    """

    def __init__(
        self, periods: Periods, assets: Sequence[Asset], lead: int, rule_minutes: range
    ) -> None:
        numbers = _with_holds(periods.numbers, assets, rule_minutes)
        changes = np.flatnonzero(numbers != np.roll(numbers, 1))
        minutes = sorted({0, *changes.tolist(), *((changes - lead) % MINUTES_A_WEEK).tolist()})
        self._times_s = [60 * minute for minute in minutes]
        # A hold does not look ahead to the next period.
        ahead = (range(m, m + 1 + lead * int(numbers[m] >= 0)) for m in minutes)
        self._heeded = [set(numbers.take(span, mode="wrap").tolist()) for span in ahead]

    def filled(self, by_period: Sequence[Pair]) -> tuple[tuple[int, ...], tuple[Pair, ...]]:
        """Return a timetable's times and pairs, given the pair of each period."""
        known, kept = [*by_period, HELD_OFF, HELD_ON], dict[int, Pair]()
        last = None
        for second, numbers in zip(self._times_s, self._heeded, strict=True):
            pairs = [known[number] for number in numbers]
            pair = Pair(min(p.start_m for p in pairs), max(p.stop_m for p in pairs))
            if pair != last:
                kept[second] = last = pair
        return tuple(kept), tuple(kept.values())


def _with_holds(numbers: Ints, assets: Sequence[Asset], rule_minutes: range) -> Ints:
    """Mark the minutes in which a window holds the assets on or off.

    Each hold lasts for a minimum run or rest at least, and an outage wins over a forced run.
    """
    numbers = numbers.copy()
    for running in (True, False):
        for asset in assets:
            for window in (each for each in asset.windows if each.running == running):
                first = window.from_s // 60
                until = math.ceil(window.until_s / 60)
                if first:  # or else it goes on from the week before
                    least_s = asset.min_run_s if running else asset.min_rest_s
                    until = max(until, first + math.ceil(least_s / 60))
                    first -= (first - rule_minutes.start) % rule_minutes.step
                numbers.put(range(first, until), _ON if running else _OFF, mode="wrap")
    return numbers
