"""The flows and pressures that a healthy plant can show at one instant.

This is an interval observer. The twin is solved at the measured levels and link states, with weak
and strong pumps and pipes, and with low and high demand. What lies outside all four solutions is
not explained by ordinary errors of the model or of the forecast.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from twin.hydraulics.conditions import Conditions
from twin.hydraulics.moments import read_draws
from twin.hydraulics.network import Network
from twin.hydraulics.steady import SteadySolver
from twin.steps import HOUR_S, Floats, Steps

_PLANTS = (0.88, 1.25), (1.05, 0.82)  # each pump's head and the pipes' roughness, as factors
_DEMAND_ERROR = 0.5
_BASE_ERROR = 0.15  # of the mean demand, which matters at night
_EARLY_OR_LATE_S = HOUR_S  # by which a real peak may miss the pattern's
_LOSS_ERROR = 0.3
_ACCURACY = 1e-4


class Range(NamedTuple):
    """The least and the most that a quantity can be."""

    low: float
    high: float

    @classmethod
    def of(cls, values: Floats | Collection[float]) -> Range:
        """Return the narrowest range that holds all the values."""
        return cls(float(min(values)), float(max(values)))

    @property
    def middle(self) -> float:
        """The value halfway between its ends."""
        return (self.low + self.high) / 2

    @property
    def radius(self) -> float:
        """Half its width."""
        return (self.high - self.low) / 2

    def widened(self, by: float, share: float = 0.0) -> Range:
        """Move each end outward by an amount, and by a share of its own size."""
        return Range(self.low - by - share * abs(self.low), self.high + by + share * abs(self.high))

    def plus(self, other: Range, factor: float = 1.0) -> Range:
        """Return the range of the sum of this quantity and `factor` times another."""
        low, high = sorted((factor * other.low, factor * other.high))
        return Range(self.low + low, self.high + high)

    def beyond(self, value: float) -> float:
        """Return how far a value is above the range, negative if below it, and 0 inside it."""
        return value - min(max(value, self.low), self.high)


@dataclass(frozen=True, eq=False)
class Bounds:
    """The twin's four solutions of one instant, one in each row."""

    network: Network
    pressures_m: Floats
    demands_m3s: Floats
    flows_m3s: Floats
    least_used_m3s: Mapping[str, float]
    most_used_m3s: Mapping[str, float]

    def pressure_m(self, node: str, tanks: Collection[str]) -> Range:
        """Return the range of the pressure at a node that these tanks hold up."""
        index = self.network.node_index
        heads_m = self.pressures_m + self.network.elevation_m
        losses_m = heads_m[:, [index[tank] for tank in tanks]] - heads_m[:, [index[node]]]
        # Strong pumps on rough pipes lose more head than any of the four plants.
        error_m = _LOSS_ERROR * float(np.abs(losses_m).max(axis=0).min())
        return Range.of(self.pressures_m[:, index[node]].tolist()).widened(error_m)

    def flow_m3s(self, link: str) -> Range:
        """Return the range of a link's flow."""
        return Range.of(self.flows_m3s[:, self.network.link_index[link]].tolist())

    def inflow_m3s(self, node: str) -> Range:
        """Return the range of the flow into a tank or a reservoir."""
        return Range.of(self.demands_m3s[:, self.network.node_index[node]].tolist())

    def used_m3s(self, zone: str, junctions: list[int]) -> Range:
        """Return the range of what a zone's junctions draw, with their leaks and inflows."""
        solved = self.demands_m3s[:, junctions].sum(axis=1).tolist()
        lacking = self.most_used_m3s[zone] - self.least_used_m3s[zone] - np.ptp(solved)
        return Range(min(solved), max(solved) + max(0.0, float(lacking)))


class BoundsSolver:
    """Works out the `Bounds` of one instant after another. `zones` has the nodes of each zone."""

    def __init__(self, network: Network, zones: Mapping[str, tuple[str, ...]]) -> None:
        self.network, self._zones = network, zones
        heads = {pump: network.pump_head_factors.get(pump, 1.0) for pump in network.pumps}
        self._solvers = [
            SteadySolver(
                replace(
                    network,
                    pump_head_factors={pump: head * each for pump, each in heads.items()},
                    roughness_factor=roughness * network.roughness_factor,
                )
            )
            for head, roughness in _PLANTS
        ]
        zone_of = {node: zone for zone, nodes in zones.items() for node in nodes}
        self._base_m3s = {zone: defaultdict[int, float](float) for zone in zones}
        for draw in (each for each in read_draws(network) if each.node in zone_of):
            self._base_m3s[zone_of[draw.node]][draw.pattern] += draw.base_m3s

    def close(self) -> None:
        """Release the EPANET models."""
        for solver in self._solvers:
            solver.close()

    def solve(self, now: Conditions, forecast: Mapping[str, Range]) -> Bounds | None:
        """Return the bounds at the start of `now`, or None if EPANET cannot balance the network.

        `forecast` has each zone's expected demand, as a multiple of the model's.
        """
        least, most, factors = {}, {}, (dict[str, Steps](), dict[str, Steps]())
        second = now.model_time_s(self.network)
        for zone in self._zones:
            expected = forecast.get(zone, Range(1, 1))
            earlier, modelled, later, mean = self._modelled_m3s(zone, second)
            least[zone] = (1 - _DEMAND_ERROR) * expected.low * min(earlier, modelled, later)
            most[zone] = (1 + _DEMAND_ERROR) * expected.high * max(earlier, modelled, later)
            most[zone] += _BASE_ERROR * mean
            if modelled > 0.02 * mean:
                for each, used in zip(factors, (least, most), strict=True):
                    each[zone] = Steps.constant(used[zone] / modelled)
        rows = []
        for each in factors:
            conditions = replace(now, duration_s=1, zones=self._zones, demand_factors=each)
            for solver in self._solvers:
                solver.begin(conditions, now.states.keys(), _ACCURACY)
                if not solver.solve():
                    return None
                rows.append((solver.pressures_m(), solver.demands_m3s(), solver.flows_m3s()))
        pressures_m, demands_m3s, flows_m3s = map(np.array, zip(*rows, strict=True))
        return Bounds(self.network, pressures_m, demands_m3s, flows_m3s, least, most)

    def _modelled_m3s(self, zone: str, second: int) -> list[float]:
        """The model's demand a little earlier, now and a little later, and on average."""
        times, found = self.network.times, [0.0] * 4
        for index, base_m3s in self._base_m3s[zone].items():
            pattern = self.network.patterns[index]
            for k, shift_s in enumerate((-_EARLY_OR_LATE_S, 0, _EARLY_OR_LATE_S)):
                period = (second + shift_s + times.pattern_start_s) // times.pattern_step_s
                found[k] += base_m3s * pattern[period % len(pattern)]
            found[3] += base_m3s * sum(pattern) / len(pattern)
        return found
