"""Run a design event on EPANET from given levels, with nothing but local control to answer it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import pairwise
from math import ceil, inf

import numpy as np

from twin.hydraulics.codes import Clause, Trigger
from twin.hydraulics.conditions import Conditions, PressureDriven
from twin.hydraulics.controls import read_controls, read_rules
from twin.hydraulics.moments import read_draws
from twin.hydraulics.network import LinkState, Network
from twin.hydraulics.simulator import Simulator
from twin.reserves.study import DEMAND_FACTOR, EMPTY, FULL_FLOW_M, Event, Plant
from twin.reserves.supply import Supply
from twin.steps import DAY_S, HOUR_S, Floats, Steps

HOURS = range(24)
_AFTERMATH_S = HOUR_S  # a tank may go on falling when the event is over
_OFF = LinkState(False)


@dataclass(frozen=True)
class Course:
    """The pressures in one trial, by row and node. A tank's pressure is its level."""

    times_s: Floats
    pressures_m: Floats

    def first_under_s(self, least_m: Floats) -> Floats:
        """For each node, when it first falls under its least pressure; infinity if never."""
        spare_m = np.nan_to_num(self.pressures_m - least_m, nan=-1.0, posinf=1.0)
        is_under, nodes = spare_m < 0, np.arange(len(least_m))
        before = np.maximum((row := is_under.argmax(axis=0)) - 1, 0)
        had_m, has_m = spare_m[before, nodes], spare_m[row, nodes]
        share = np.divide(had_m, had_m - has_m, out=np.zeros(len(nodes)), where=row > 0)
        at_s = self.times_s[before] + share * (self.times_s[row] - self.times_s[before])
        return np.where(is_under.any(axis=0), at_s, inf)


class Trials:
    """Stages one event at any hour of the day, just after a plan has stopped the tanks' supply."""

    def __init__(self, plant: Plant, event: Event, simulator: Simulator) -> None:
        self.plant, self.event, self._simulator = plant, event, simulator
        self.supply = supply = Supply(plant.network, plant.rests_s)
        self.groups = supply.groups(supply.drawn_on_by(event))
        self.tanks = [tank for group in self.groups for tank in group]
        self._latched = _latched_links(simulator)
        self._openings = list(self._worst_openings())
        self._starts = _heaviest_starts(plant, event.duration_s)

    def least_m(self) -> Floats:
        """What each node must keep: a tank its last water, and a consumer its minimum pressure."""
        network, event = self.plant.network, self.event
        wanted_m = {n: min(m, event.min_pressure_m) for n, m in self.plant.min_pressure_m.items()}
        if event.fire_at:
            wanted_m[event.fire_at] = max(FULL_FLOW_M, wanted_m.get(event.fire_at, 0))
        for tank in map(network.tanks.__getitem__, self.tanks):
            wanted_m[tank.id] = tank.min_level_m + EMPTY * tank.range_m
        return np.array([wanted_m.get(node, -inf) for node in network.node_ids])

    def fullest_m(self) -> dict[str, float]:
        """The highest reserves that plans can hold in all the tanks together.

        Tanks that float on one zone rise together from their usual levels, until the first is full.
        """
        network, tanks = self.plant.network, self.plant.tanks
        fullest_m = {name: tanks[name].fullest_m for name in self.tanks}
        if not (shared := [group for group in self.groups if len(group) > 1]):
            return fullest_m
        own = self._simulator.run(replace(Conditions.of_model(network), duration_s=2 * DAY_S))
        second_day = range(DAY_S, 2 * DAY_S, HOUR_S)
        for group in shared:
            usual_m = {n: np.mean([own.level_at_m(n, s) for s in second_day]) for n in group}
            rooms_m = (fullest_m[n] - usual_m[n] for n in group if not tanks[n].may_fill)
            rise_m = min(rooms_m, default=inf)
            for name in group:
                reached_m = round(float(min(usual_m[name] + rise_m, fullest_m[name])), 2)
                fullest_m[name] = max(reached_m, tanks[name].floor_m, tanks[name].own_m)
        return fullest_m

    def run(
        self,
        hour: int,
        levels_m: Mapping[str, float],
        duration_s: int = 0,
        has_rested: bool = False,
    ) -> list[Course]:
        """Begin the event at that hour, in each of the worst states that a plan may have left.

        Tanks that `levels_m` leaves out stand at their floors. `duration_s` prolongs the event.
        """
        floors_m = {name: tank.floor_m for name, tank in self.plant.tanks.items()}
        start = replace(self._starts[hour], levels_m={**floors_m, **levels_m})
        duration_s = duration_s or self.event.duration_s
        rests_s = {} if has_rested else self.plant.rests_s
        return [self._course(replace(start, states=s), duration_s, rests_s) for s in self._openings]

    def _worst_openings(self) -> Iterator[dict[str, LinkState]]:
        """All supply has stopped; or, for each zone in turn, all but the links that draw on it."""
        network, supply = self.plant.network, self.supply
        links = sorted({*self.plant.rests_s, *self._latched} - {*self.event.lost_pumps})
        feeders = [name for name in links if supply.filled_by(name).intersection(self.tanks)]

        def drawing_on(tanks: Iterable[str]) -> dict[str, LinkState]:
            names = (name for name in links if supply.drained_by(name).intersection(tanks))
            return {name: _running(network, name) for name in names}

        stopped = drawing_on(self.tanks) | dict.fromkeys(feeders, _OFF)
        yield stopped
        for group in self.groups:
            if (opening := stopped | drawing_on(group)) != stopped:
                yield opening

    def _course(self, start: Conditions, duration_s: int, rests_s: Mapping[str, int]) -> Course:
        """Simulate piece by piece, since a link that is held off has none of its rules."""
        event = self.event
        held_s = {n: rests_s.get(n, 0) for n, state in start.states.items() if not state.open}
        held_s |= {n: max(duration_s, rests_s.get(n, 0)) for n in event.lost_pumps}
        end_s = duration_s + _AFTERMATH_S
        edges_s = sorted({0, duration_s, end_s, *(min(s, end_s) for s in held_s.values())})
        levels_m, states = start.levels_m, {**start.states, **dict.fromkeys(event.lost_pumps, _OFF)}
        times_s, pressures_m = [], []
        for from_s, until_s in pairwise(edges_s):
            is_burning = from_s < duration_s and event.fire_at
            conditions = replace(
                start,
                start=start.start + timedelta(seconds=from_s),
                duration_s=until_s - from_s,
                levels_m=levels_m,
                states={n: state for n, state in states.items() if n in self._latched},
                extra_demand_m3s={str(event.fire_at): event.fire_m3s} if is_burning else {},
            )
            off = {n: Steps.constant(0) for n, second in held_s.items() if from_s < second}
            run = self._simulator.run(conditions, off)
            times_s.append(from_s + run.times_s)
            pressures_m.append(run.pressures_m)
            if not run.complete:  # EPANET gives up only where tanks are empty or cut off
                break
            levels_m, states = run.final_levels_m, run.final_states
        return Course(np.concatenate(times_s).astype(float), np.concatenate(pressures_m))


def _running(network: Network, link: str) -> LinkState:
    """The state in which the file's rules run a link, or else fully on."""
    states = (*network.ruled_states.get(link, ()), network.links[link].initial)
    return next((state for state in states if state.open), LinkState(True))


def _latched_links(simulator: Simulator) -> set[str]:
    """The links that stay as they are left until a level or a pressure switches them.

    Any other goes back to what its timers, or else the file's initial state, say.
    """
    project, names = simulator.project, list(simulator.network.links)
    indexes = [
        c.link for c in read_controls(project) if c.trigger in (Trigger.ABOVE, Trigger.BELOW)
    ]
    for rule in read_rules(project):
        if any(each.clause not in (Clause.TIME, Clause.CLOCK) for each in rule.premises):
            indexes += [action.link for action in rule.actions]
    return {names[index - 1] for index in indexes}


def _heaviest_starts(plant: Plant, duration_s: int) -> list[Conditions]:
    """For each hour, the conditions on that day of the model's week which then has most demand."""
    network = plant.network
    first = Conditions.of_model(network)
    midnight = first.start - timedelta(seconds=network.times.start_clock_s)
    longest_s = max(map(len, network.patterns)) * network.times.pattern_step_s
    days = min(7, ceil(longest_s / DAY_S))
    week = replace(first, start=midnight, duration_s=days * DAY_S + duration_s)
    bases_m3s = np.zeros(len(network.patterns))
    for draw in read_draws(network):
        bases_m3s[draw.pattern] += draw.base_m3s
    begins_s = np.arange(days * 24) * HOUR_S
    patterns = [week.pattern(network, int(k), bases_m3s[k]) for k in np.flatnonzero(bases_m3s)]
    drawn_m3 = np.zeros(len(begins_s))
    for pattern in patterns:
        drawn_m3 += pattern.integral(begins_s + duration_s) - pattern.integral(begins_s)
    heaviest = drawn_m3.reshape(days, 24).argmax(axis=0).tolist()
    stressed = replace(
        first,
        step_s=min(max(duration_s // 24, 300), 1800),
        last_look_s=60,
        zones={"all": tuple(network.consumers)},
        demand_factors={"all": Steps.constant(DEMAND_FACTOR)},
        pressure_driven=PressureDriven(0.0, FULL_FLOW_M),
    )
    return [replace(stressed, start=midnight + timedelta(heaviest[h], hours=h)) for h in HOURS]
