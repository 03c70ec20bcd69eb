"""Find the lowest levels from which the tanks ride out an event, for each hour of the day.

To ride it out, no tank empties, and no consumer falls under a minimum pressure that it keeps if the
tanks start as full as plans can hold them. The tanks of one zone stand at the same share of their
bands, and all zones are bisected at once, so that they are at their reserves together.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from twin.hydraulics.simulator import Simulator
from twin.reserves.study import Event, Plant
from twin.reserves.supply import Group
from twin.reserves.trial import HOURS, Course, Trials
from twin.steps import Floats

_RUNGS = 64  # between a tank's lowest and highest reserve
_ROUNDING_M = 0.05

_Rungs = dict[Group, int]


@dataclass(frozen=True)
class Failure:
    """The soonest that a tank empties, or a consumer lacks pressure, and the hour it began at."""

    node: str
    after_s: float
    hour: int


@dataclass(frozen=True)
class Reserves:
    """What one event asks of the tanks."""

    levels_m: Mapping[str, tuple[float, ...]]
    """By tank that it draws on: the reserve during each hour of the day, from midnight."""
    emptied: tuple[Failure, ...]
    """The tanks that it empties however full they are, and then those that follow them.

    They keep what local control keeps.
    """
    short: tuple[str, ...]
    """The junctions that lack pressure in it however full the tanks are."""


def find_reserves(plant: Plant, event: Event) -> Reserves:
    """Work out the reserves that an event needs."""
    with Simulator(plant.network) as simulator:
        search = Search(Trials(plant, event, simulator))
        needed_m = [search.levels_at(hour) for hour in HOURS]
    levels_m = {
        tank: tuple(max(needed_m[hour][tank], needed_m[(hour + 1) % 24][tank]) for hour in HOURS)
        for tank in search.trials.tanks
    }
    return Reserves(levels_m, search.emptied, search.short)


class Search:
    """Knows what the fullest tanks achieve in an event, and finds the least that does as much."""

    def __init__(self, trials: Trials) -> None:
        self.trials, plant = trials, trials.plant
        self._least_m = trials.least_m()
        self._lows_m = {name: plant.tanks[name].floor_m for name in trials.tanks}
        self._highs_m = trials.fullest_m()
        behind = [trials.supply.behind(node) for node in plant.network.node_ids]
        self._dependants = {
            group: np.array([not tanks.isdisjoint(group) for tanks in behind])
            for group in trials.groups
        }
        self.emptied: tuple[Failure, ...] = ()
        from_full = self._from_full()
        self._kept_m = [[self._kept_in(course) for course in each] for each in from_full]
        is_short = np.isinf(self._kept_m).any(axis=(0, 1)) & np.isfinite(self._least_m)
        self.short = tuple(
            node
            for node, tanks, lacks in zip(plant.network.junctions, behind, is_short, strict=False)
            if lacks and (not tanks or tanks.intersection(trials.tanks))
        )
        self._keep_own_levels_for([course for each in from_full for course in each])

    def levels_at(self, hour: int) -> dict[str, float]:
        """The lowest levels from which the tanks ride out the event if it begins at that hour."""
        groups = self.trials.groups
        rungs = dict.fromkeys(groups, 0)
        if failing := self._failing(hour, rungs):
            rungs = self._bisected(hour, rungs, failing)
            step, has_helped = 1, False
            while failing := self._failing(hour, rungs):
                # A zone that fails though it is full depends on the others.
                rising = [group for group in failing if rungs[group] < _RUNGS]
                has_helped |= not rising
                rungs |= {group: min(rungs[group] + step, _RUNGS) for group in rising or groups}
                step *= 2
            for group in groups if has_helped else ():
                rungs = self._bisected(hour, rungs, [group], for_all=True)
        return self._levels_m(rungs)

    def tanks_last_s(
        self, hour: int, levels_m: Mapping[str, float], duration_s: int, has_rested: bool = False
    ) -> dict[str, float]:
        """How long each tank has water, and its consumers pressure, if the event goes on."""
        network = self.trials.plant.network
        courses = self.trials.run(hour, levels_m, duration_s, has_rested)
        empty_s = np.min([each.first_under_s(self._least_m) for each in courses], axis=0)
        short_s = self._first_failures_s(hour, courses)
        short_s[len(network.junctions) :] = math.inf
        return {
            tank: float(min(empty_s[network.node_index[tank]], short_s[nodes].min()))
            for group, nodes in self._dependants.items()
            for tank in group
        }

    def _first_failures_s(self, hour: int, courses: list[Course]) -> Floats:
        """For each node, when it first lacks what it would keep with full tanks."""
        pairs = zip(courses, self._kept_m[hour], strict=True)
        return np.asarray(np.min([each.first_under_s(kept_m) for each, kept_m in pairs], axis=0))

    def _bisected(
        self, hour: int, rungs: _Rungs, groups: list[Group], for_all: bool = False
    ) -> _Rungs:
        """Find the lowest rung of each of `groups` on which it, or every group, does not fail."""
        fails_at = dict.fromkeys(groups, -1 if for_all else 0)
        holds_at = {group: rungs[group] if for_all else _RUNGS for group in groups}
        while tried := {
            g: (fails_at[g] + holds_at[g]) // 2 for g in groups if holds_at[g] > fails_at[g] + 1
        }:
            failing = self._failing(hour, rungs | holds_at | tried)
            for group, rung in tried.items():
                (fails_at if group in failing or (for_all and failing) else holds_at)[group] = rung
        return rungs | holds_at

    def _failing(self, hour: int, rungs: _Rungs) -> list[Group]:
        courses = self.trials.run(hour, self._levels_m(rungs))
        fails = np.isfinite(self._first_failures_s(hour, courses))
        return [group for group, nodes in self._dependants.items() if fails[nodes].any()]

    def _levels_m(self, rungs: _Rungs) -> dict[str, float]:
        levels_m = {}
        for name, rung in ((name, rung) for group, rung in rungs.items() for name in group):
            low_m, high_m = self._lows_m[name], self._highs_m[name]
            level_m = _ROUNDING_M * math.ceil(
                (low_m + (high_m - low_m) * rung / _RUNGS) / _ROUNDING_M
            )
            levels_m[name] = min(round(level_m, 2), high_m) if rung else low_m
        return levels_m

    def _from_full(self) -> list[list[Course]]:
        """Run every hour from the fullest levels, with those given up that empty even so."""
        index, tanks = self.trials.plant.network.node_index, self.trials.plant.tanks
        while True:
            runs = [self.trials.run(hour, self._highs_m) for hour in HOURS]
            lasts_s = np.array(
                [np.min([c.first_under_s(self._least_m) for c in each], axis=0) for each in runs]
            )
            known = {failure.node for failure in self.emptied}
            emptied = tuple(
                Failure(name, float(seconds.min()), int(seconds.argmin()))
                for name in self.trials.tanks
                if name not in known and np.isfinite(seconds := lasts_s[:, index[name]]).any()
            )
            if not emptied:
                return runs
            self.emptied += tuple(sorted(emptied, key=lambda failure: failure.after_s))
            for failure in emptied:
                tank = tanks[failure.node]
                own_m = max(tank.own_m, tank.floor_m)
                self._lows_m[failure.node] = self._highs_m[failure.node] = own_m

    def _kept_in(self, course: Course) -> Floats:
        """The least pressures that hold throughout a course. The others are not asked for."""
        return np.where(np.isinf(course.first_under_s(self._least_m)), self._least_m, -np.inf)

    def _keep_own_levels_for(self, from_full: list[Course]) -> None:
        """Where even full tanks serve a consumer only for a while, lower ones would do less."""
        event_s = self.trials.event.duration_s
        for course in from_full:
            lasts_s = course.first_under_s(self._least_m)
            gives_out = (lasts_s > 0) & (lasts_s <= event_s)
            for group in (g for g, nodes in self._dependants.items() if gives_out[nodes].any()):
                for name in group:
                    self._lows_m[name] = max(
                        self._lows_m[name], self.trials.plant.tanks[name].own_m
                    )
