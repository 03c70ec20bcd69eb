"""Trials of abandonment: leave a plant on some mix of pairs for days, and see what it breaks.

Each trial is compared with the same plant and the same demand on the file's own controls.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import count
from typing import NamedTuple

import numpy as np

from twin.formulation.constraint import Remedy
from twin.formulation.constraints.catalogue import constraints_of
from twin.formulation.constraints.pressures import pressure_slacks_m
from twin.formulation.constraints.tanks import MinimumLevel, band_m
from twin.formulation.evaluate import followed_in, own_rules
from twin.formulation.problem import Problem
from twin.formulation.rows import PressureBounds
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.level_pairs import SetpointEnvelope
from twin.hydraulics.run import Run
from twin.hydraulics.simulator import Simulator
from twin.hydraulics.topology import consumer_groups
from twin.level_control.timetable import LevelSwitch, Timetable, simulate
from twin.level_control.training import coarse
from twin.level_control.trial_days import demand_factors, trial_day
from twin.steps import DAY_S, HOUR_S, WEEK_S, Floats

_HEAVY, _LIGHT = 0.15, -0.3  # the most by which a trial's demand differs from the model's
_SPREAD = 0.2  # each zone differs by a further quarter of this, and each hour by a half
_WEAR, _ROUGHNESS = 0.05, 0.1
_PLANTS = 6  # the model's own, the most worn, and some between
_STEPS_S, _SWING = (1800, 900, 450, 225), 0.12  # the second is a share of a tank's range
_LEVEL_SLACK = 0.02  # of a band
_VACUUM_M = 1.0  # by which a main with no consumer may fall under the floor of that day's plan

ByAsset = Mapping[str, SetpointEnvelope]


class Place(NamedTuple):
    """A limit, and the tank, node, asset or meter to which it applies."""

    limit: str
    name: str
    remedy: Remedy


class Approach(NamedTuple):
    """How near a run came to one limit."""

    slack: float  # the least, in the limit's unit; negative if it is broken
    broken_s: float = 0.0  # for how long, if the limit is on a state and not on events
    wanted: float = 0.0  # the slack to keep for days that no trial meets


Approaches = Mapping[Place, Approach]
"""Only the limits that were broken, or that had less slack than is wanted."""


@dataclass(frozen=True, eq=False)
class Trial:
    """One plant, the moment at which the daemon dies, and what it leaves behind."""

    number: int  # 0 for the extremes, whose demand has no noise
    plant: int
    from_s: int  # in the model's week
    demand: float  # its difference from the model's, as a share
    is_high: Mapping[str, bool]
    """Which pair each asset is on. One that is left out has been handed back."""
    fullness: Mapping[str, float]  # of each tank, within the levels that a plan may reach
    is_running: bool = False  # whether the assets were on, where their pairs let them be


class Tester:
    """Makes trials and runs them. The horizon of `problem` is the length of one."""

    def __init__(
        self, problem: Problem, switches: Mapping[str, LevelSwitch], stack: ExitStack
    ) -> None:
        network, problem = coarse(problem.network), problem.on_stated_service()
        floors_m = {node: m for node, m in problem.own_pressure_m.items() if m >= 0}
        self._problem = replace(problem, network=network, own_pressure_m=floors_m)
        self.switches, self.runs = switches, 0
        self._baselines: dict[Trial, tuple[Problem, Approaches]] = {}
        rng = np.random.default_rng(0)
        plants = [
            network,
            network.adjusted(dict.fromkeys(network.pumps, 1 - _WEAR), 1 + _ROUGHNESS),
        ]
        for roughness in np.linspace(1 - _ROUGHNESS, 1 + _ROUGHNESS, _PLANTS - 2).tolist():
            heads = {pump: 1 - rng.uniform(0, _WEAR) for pump in network.pumps}
            plants.append(network.adjusted(heads, roughness))
        self._simulators = [stack.enter_context(Simulator(plant)) for plant in plants]
        conditions = _with_a_steady_step(self._simulators[0], problem.conditions)
        self._problem = problem = replace(self._problem, conditions=conditions)
        self._week = self._simulators[0].run(replace(problem.conditions, duration_s=WEEK_S))
        self._zones = consumer_groups(network)

    def extremes(self) -> Iterator[Trial]:
        """Yield the trials that an engineer would fear most, each at the week's peak demand."""
        week, names = self._week, self.switches
        use_m3s = week.demands_m3s[:, : len(week.network.junctions)].sum(axis=1)
        peak_s, empty = int(week.times_s[use_m3s.argmax()]), dict.fromkeys(week.network.tanks, 0.0)
        low, high = dict.fromkeys(names, False), dict.fromkeys(names, True)
        for plant, demand, hours in ((1, _HEAVY, 0), (1, _HEAVY, 3), (0, 0, 0), (2, _LIGHT, 0)):
            for mix in (low, high):
                yield Trial(0, plant, peak_s - hours * HOUR_S, demand, mix, empty)
        tanks = dict.fromkeys(switch.tank for switch in names.values())
        for tank in tanks if len(tanks) > 1 else ():  # what fills it waits, and what drains it runs
            others = {name: switch.tank != tank for name, switch in names.items()}
            yield Trial(0, 1, peak_s, _HEAVY, others, empty)

    def at_random(self) -> Iterator[Trial]:
        """Yield other trials without end. In every eighth, some assets have been handed back."""
        for number in count(1):
            rng, names = np.random.default_rng([number, 0]), self.switches
            high_share, kept_share = rng.random(), 1.0 if number % 8 else 0.7
            yield Trial(
                number,
                number % _PLANTS,
                HOUR_S * int(rng.integers(WEEK_S // HOUR_S)),
                rng.triangular(-_HEAVY, 0, _HEAVY),
                {n: rng.random() < high_share for n in names if rng.random() < kept_share},
                {tank: rng.random() ** 2 for tank in self._problem.network.tanks},
                rng.random() < 0.3,
            )

    def first_levels_m(self, trial: Trial, envelopes: ByAsset) -> dict[str, float]:
        """Return the levels at which a plan has left the envelopes' tanks.

        None is over the own rules' highest, since the high pair goes there by itself.
        """
        levels_m = {}
        for tank in dict.fromkeys(each.tank for each in envelopes.values()):
            ends_m = np.max([(e.floor_m, e.top_m) for e in envelopes.values() if e.tank == tank], 0)
            ends_m[1] = np.clip(self._week.level_m(tank).max(), *ends_m)
            levels_m[tank] = float(np.interp(trial.fullness[tank], (0, 1), ends_m))
        return levels_m

    def run(self, trial: Trial, envelopes: ByAsset) -> Run:
        """Simulate a trial. Assets that have no envelope stay on the file's own controls."""
        conditions, self.runs = self._baseline(trial)[0].conditions, self.runs + 1
        levels_m = {**conditions.levels_m, **self.first_levels_m(trial, envelopes)}
        states, timetables = dict(conditions.states), []
        for asset in (
            a for a in self._problem.assets if a.id in envelopes and a.id in trial.is_high
        ):
            switch, pair = (
                self.switches[asset.id],
                envelopes[asset.id].pair_for(trial.is_high[asset.id]),
            )
            speed = {asset.id: asset.values[-1]} if asset.id in self._problem.network.pumps else {}
            timetables.append(Timetable.constant(switch, speed, pair))
            states |= timetables[-1].states(pair.runs(levels_m[switch.tank], trial.is_running))
        conditions = replace(conditions, levels_m=levels_m, states=states)
        return simulate(self._simulators[trial.plant], conditions, timetables)

    def ours(self, trial: Trial, envelopes: ByAsset) -> Approaches:
        """Return how near a trial comes to each limit on these envelopes."""
        return _approaches(self._baseline(trial)[0], self.run(trial, envelopes))

    def own(self, trial: Trial) -> Approaches:
        """Return how near the same days come to each limit on the file's own controls."""
        return self._baseline(trial)[1]

    def all_own(self) -> list[Approaches]:
        """Return the same for every trial so far."""
        return [approaches for _, approaches in self._baselines.values()]

    def _baseline(self, trial: Trial) -> tuple[Problem, Approaches]:
        """Run the file's own controls, from tanks that are as full by their usual levels."""
        if trial not in self._baselines:
            problem = self._problem
            levels_m = {
                tank: float(np.quantile(self._week.level_m(tank), share))
                for tank, share in trial.fullness.items()
            }
            by_day = np.full(problem.horizon_s // DAY_S, trial.demand)
            rng = np.random.default_rng([trial.number, 1])
            factors = demand_factors(self._zones, by_day, _SPREAD * bool(trial.number), rng)
            start = problem.conditions.start + timedelta(seconds=trial.from_s)
            day = trial_day(problem, levels_m, self._zones, factors, start)
            own = own_rules(day, self._simulators[trial.plant])
            floors_m = {node: m - _VACUUM_M for node, m in own.problem.own_pressure_m.items()}
            day = replace(own.problem, own_pressure_m=floors_m)
            self._baselines[trial] = day, _approaches(day, own.run)
        return self._baselines[trial]


def _with_a_steady_step(simulator: Simulator, conditions: Conditions) -> Conditions:
    """Shorten the step until no level swings much further than it does at the shortest.

    Tanks that a short main joins overshoot each other at a long step.
    """
    tanks = simulator.network.tanks

    def swings(step_s: int) -> Floats:
        run = simulator.run(replace(conditions, step_s=step_s))
        return np.array([np.ptp(run.level_m(n)) / (tank.range_m or 1) for n, tank in tanks.items()])

    steady = swings(_STEPS_S[-1])
    step_s = next(s for s in _STEPS_S if (swings(s) <= steady + _SWING).all())
    return replace(conditions, step_s=step_s)


def _approaches(problem: Problem, run: Run) -> Approaches:
    found, schedule = {}, followed_in(problem, {}, run)
    for each in constraints_of(problem):
        kind = each.kind
        if not (kind.remedy and (seen := each.observe(run, schedule))):
            continue
        slacks = (kind.sense * (np.asarray(seen.values, float) - seen.bounds))[:, None]
        names, wanted = [each.place], 0.0
        if isinstance(each, MinimumLevel):
            wanted = _LEVEL_SLACK * float(np.ptp(band_m(problem, each.place)))
        for row in (row for row in each.rows() if isinstance(row, PressureBounds)):
            names, slacks = list(row.bounds_m), pressure_slacks_m(run, row.bounds_m, row.sense)
            wanted = kind.headroom / 2
        slacks = np.nan_to_num(slacks[seen.binds_from :], nan=-1.0) + each.tolerance
        least = slacks.min(axis=0)
        for k in np.flatnonzero(least < wanted):
            is_broken = slacks[:, k] < 0
            spells_s = (
                () if seen.lengths_s is None else seen.lengths_s[seen.binds_from :][is_broken]
            )
            place = Place(kind.name, names[k], kind.remedy)
            found[place] = Approach(float(least[k]), float(np.sum(spells_s)), wanted)
    return found
