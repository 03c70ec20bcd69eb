"""A network as zones that store and use water, and the links between them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from twin.formulation.constraints.pumps import NO_FLOW_M3S
from twin.hydraulics.codes import NodeValue
from twin.hydraulics.lowest import CUT_OFF_M
from twin.hydraulics.network import Link
from twin.hydraulics.topology import Zones, blocks_backflow
from twin.schedule.diagnosis.extremes import DOUBT, Extremes, UnsettledError, possible_levels_m
from twin.steps import Floats

UNBOUNDED_M3S = 1e3


@dataclass(eq=False)
class Zone:
    """A part of the network between one-way links, with what it stores, uses and is joined by."""

    demand_m3s: Floats  # by period
    optional_m3s: Floats  # the part that a feasible plan may leave unmet
    leaks: bool  # it loses more with more pressure
    tanks: list[str] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)
    consumers: list[str] = field(default_factory=list)
    inlets: list[str] = field(default_factory=list)
    outlets: list[str] = field(default_factory=list)

    @property
    def places(self) -> tuple[str, ...]:
        """The names by which a message refers to it."""
        return tuple(self.tanks or self.consumers or self.sources or self.inlets or self.outlets)


class ZoneLayout:
    """A problem's zones, and the flows that their links can carry.

    Flows are measured when first asked for. What cannot be measured is left unbounded.
    """

    def __init__(self, extremes: Extremes) -> None:
        self._extremes, self._problem = extremes, extremes.problem
        problem, network = self._problem, self._problem.network
        self.assets = {asset.id: asset for asset in problem.assets}
        self.is_pressure_driven = bool(
            network.is_pressure_driven or problem.conditions.pressure_driven
        )
        one_way = [name for name, link in network.links.items() if self._is_one_way(link)]
        self.links = list(dict.fromkeys([*self.assets, *one_way]))
        shut = [name for name, link in network.links.items() if self._is_shut(link)]
        number = Zones.cut_at(network, self.links, shut)
        self.zones = self._zones(number.numbers)
        for name in network.tanks:
            self.zones[number[name]].tanks.append(name)
        for name in network.reservoirs:
            self.zones[number[name]].sources.append(name)
        for name in network.consumers:
            self.zones[number[name]].consumers.append(name)
        for link in (network.links[name] for name in self.links):
            if number[link.start] != number[link.end] and link.id not in shut:
                self.zones[number[link.start]].outlets.append(link.id)
                self.zones[number[link.end]].inlets.append(link.id)
        self.most_m3s = cache(self._most_m3s)
        self.least_m3s = cache(self._least_m3s)
        self.least_kw = cache(self._least_kw)

    def stored_m3(self, zone: Zone, level_of: Callable[[str], float]) -> float:
        """Return what a zone's tanks hold at some levels."""
        tanks = self._problem.network.tanks
        return sum(float(tanks[name].volume_m3(level_of(name))) for name in zone.tanks)

    def room_m3(self, zone: Zone) -> tuple[float, float, float]:
        """Return the least and the most that a zone may hold, and what it starts with."""
        problem = self._problem
        low = self.stored_m3(zone, lambda name: possible_levels_m(problem, name)[0])
        high = self.stored_m3(zone, lambda name: possible_levels_m(problem, name)[1])
        return low, high, self.stored_m3(zone, problem.start_level_m)

    def may_run_dry(self, zone: Zone) -> bool:
        """Tell whether a zone's tank may stand empty, where EPANET keeps no count of its water."""
        limits = self._problem.tanks
        return any(name not in limits or limits[name].max_empty_s for name in zone.tanks)

    def may_lose(self, zone: Zone) -> bool:
        """Tell whether a zone can lose water by leaks, spills or backflow into a source."""
        problem = self._problem
        tanks = [problem.network.tanks[name] for name in zone.tanks]
        spills = (
            t.can_overflow and possible_levels_m(problem, t.id)[1] >= t.max_level_m for t in tanks
        )
        takes_back = len(zone.sources) > 1 or (zone.sources and (zone.tanks or zone.inlets))
        return bool(zone.leaks or takes_back or any(spills))

    def _most_m3s(self, links: tuple[str, ...], sign: int = 1) -> float:
        """Return the most that some links carry together. A sign of -1 means backwards."""
        extremes, network = self._extremes, self._problem.network
        if sign < 0 and all(self._is_one_way(network.links[name]) for name in links):
            return 0.0
        if any(name not in extremes.any_time.states for name in links):
            return UNBOUNDED_M3S
        columns = [network.link_index[name] for name in links]
        most = _measured(
            lambda: extremes.most(lambda s: sign * s.flows_m3s[columns].sum(), extremes.any_time),
            UNBOUNDED_M3S,
        )
        return max(most, 0.0) * (1 + DOUBT)

    def _least_m3s(self, asset: str) -> float:
        """Return the least that an asset carries while it runs. Backflow is negative."""
        extremes = self._extremes
        unknown = 0.0 if asset in self._problem.network.pumps else -UNBOUNDED_M3S
        least = _measured(lambda: extremes.least_running(extremes.flow(asset), asset), unknown)
        return least - DOUBT * abs(least)

    def _least_kw(self, pump: str) -> float:
        extremes = self._extremes
        return _measured(lambda: extremes.least_running(extremes.power(pump), pump), 0) * (
            1 - DOUBT
        )

    def _is_one_way(self, link: Link) -> bool:
        first = self._problem.conditions.states.get(link.id, link.initial)
        regulates = link.id not in self._extremes.any_time.states and first.setting is not None
        return blocks_backflow(link, regulates)

    def _is_shut(self, link: Link) -> bool:
        first = self._problem.conditions.states.get(link.id, link.initial)
        states = self._extremes.any_time.states.get(link.id, (first,))
        return link.kind != "check" and not any(state.open for state in states)

    def _zones(self, numbers: np.ndarray) -> list[Zone]:
        problem, count = self._problem, len(self._problem.network.junctions)
        floors_m = (problem.min_pressure_m.get(n, -math.inf) for n in problem.network.junctions)
        is_optional = np.array([self.is_pressure_driven or m <= CUT_OFF_M for m in floors_m], bool)

        def by_zone(rows: Iterable[Floats]) -> Floats:
            sums = [np.bincount(numbers[:count], row, numbers.max() + 1) for row in rows]
            return np.array(sums, float).T

        wanted, lost = zip(*map(self._demands_m3s, self._extremes.edges_s[:-1]), strict=True)
        optional = by_zone(np.maximum(row, 0) * is_optional for row in wanted)
        leaks = by_zone(map(np.abs, lost)).max(axis=1) > NO_FLOW_M3S / 100
        return [Zone(*each) for each in zip(by_zone(wanted), optional, leaks.tolist(), strict=True)]

    def _demands_m3s(self, second: int) -> tuple[Floats, Floats]:
        """By junction: what consumers want, and what emitters and leaks take besides."""
        extremes, count = self._extremes, len(self._problem.network.junctions)
        solver, project = extremes.solver, extremes.solver.project
        solver.solve(
            second,
            {name: states[-1] for name, states in extremes.any_time.states.items()},
            {
                name: sum(levels) / len(levels)
                for name, levels in extremes.any_time.levels_m.items()
            },
        )
        wanted, drawn, lacking = (
            project.nodes(what)[:count] * project.m3s_per_unit
            for what in (NodeValue.WANTED, NodeValue.DEMAND, NodeValue.DEFICIT)
        )
        return wanted, drawn + lacking - wanted


def _measured(measure: Callable[[], float], otherwise: float) -> float:
    try:
        return measure()
    except UnsettledError:
        return otherwise
