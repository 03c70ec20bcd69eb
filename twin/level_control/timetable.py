"""A level switch, and the levels that it has through a week."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from twin.hydraulics.conditions import Conditions
from twin.hydraulics.level_pairs import Pair
from twin.hydraulics.network import LevelRule, LinkState
from twin.steps import DAY_S, HOUR_S, WEEK_S

HELD_OFF, HELD_ON = Pair(-math.inf, -math.inf), Pair(math.inf, math.inf)
_OUT_OF_REACH_M = 1e4


@dataclass(frozen=True)
class Switch:
    """One pair of levels in one tank, and all the links that go by it."""

    tank: str
    assets: tuple[str, ...]  # they start and stop together
    bypasses: tuple[str, ...] = ()  # these shut while they run
    own_pair: Pair | None = None  # in the network file

    @property
    def links(self) -> tuple[str, ...]:
        return *self.assets, *self.bypasses


@dataclass(frozen=True, eq=False)
class Timetable:
    """Each pair holds from its second after Monday 00:00. An infinite level is never crossed."""

    switch: Switch
    settings: Mapping[str, float]  # the speed or setting of each asset that has one
    times_s: tuple[int, ...]
    pairs: tuple[Pair, ...]

    def at(self, second: int) -> Pair:
        return self.pairs[bisect_right(self.times_s, second % WEEK_S) - 1]

    def spans(self) -> Iterator[tuple[int, int, Pair]]:
        return zip(self.times_s, (*self.times_s[1:], WEEK_S), self.pairs, strict=True)

    def states(self, running: bool) -> dict[str, LinkState]:
        settings = self.settings if running else {}
        states = {name: LinkState(running, settings.get(name)) for name in self.switch.assets}
        return states | dict.fromkeys(self.switch.bypasses, LinkState(not running))

    def first_states(self, conditions: Conditions) -> dict[str, LinkState]:
        """EPANET looks at no rule until its first step is over, but a PLC was there before."""
        pair = self.at(second_of_week(conditions))
        return self.states(pair.runs(conditions.levels_m[self.switch.tank], was_running=False))

    def level_rules(self, pair: Pair) -> list[LevelRule]:
        return [
            LevelRule(link, self.switch.tank, above, min(max(level_m, 0), _OUT_OF_REACH_M), state)
            for above, level_m in ((False, pair.start_m), (True, pair.stop_m))
            for link, state in self.states(not above).items()
        ]

    def level_changes(self, conditions: Conditions) -> list[tuple[int, LevelRule]]:
        """Over a week at most."""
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


def second_of_week(conditions: Conditions) -> int:
    local = conditions.local()
    return local.weekday() * DAY_S + local.hour * HOUR_S + local.minute * 60 + local.second
