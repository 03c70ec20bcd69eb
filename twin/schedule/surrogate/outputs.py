"""A table's columns, from what EPANET says of nodes and pumps."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from twin.formulation.constraints.pumps import FlowRange, flow_range
from twin.formulation.problem import Problem, VolumeLimit
from twin.hydraulics.run import Run
from twin.hydraulics.zones import zone_of_nodes
from twin.steps import Floats

WORST_ROOM, BEST_ROOM = -20.0, 40.0
ROOM_OF_A_WHOLE_CAP, ROOM_OF_A_WHOLE_FLOW = 20.0, 40.0  # put these on the scale of metres
FLOWING_ROOM = 2.0  # of a pump that moves twice its least flow or more; a dry one has minus this
TIGHT_ROOM = 5.0
MOST_SINGLE_NODES = 6
UNDELIVERED = ""  # stands among the sources for the water that consumers lack


class Solutions(NamedTuple):
    """A row for each; two arrays by node, three by pump, and one for the network."""

    demands_m3s: Floats
    pressures_m: Floats
    powers_kw: Floats
    flows_m3s: Floats
    speeds: Floats
    shortfalls_m3s: Floats


def volume_limits(problem: Problem) -> list[VolumeLimit]:
    assert problem.baseline is not None
    lacking = VolumeLimit(UNDELIVERED, 0, problem.horizon_s, 0.0, problem.baseline.shortfall_m3)
    return [*problem.volumes, *[lacking] * problem.network.is_pressure_driven]


def sources_of(problem: Problem) -> list[str]:
    named = [*problem.rates.water_per_m3, *problem.max_supply_m3s]
    named += [each.source for each in problem.outputs]
    named += [each.source for each in volume_limits(problem)]
    return list(dict.fromkeys(named))


class Outputs:
    """A zone's pressures share one column, but the tightest nodes have their own."""

    def __init__(self, problem: Problem, example: Run) -> None:
        network, meters, sources = problem.network, problem.rates.meters, sources_of(problem)
        self.tanks, self.channels = len(problem.tanks), len(meters) + len(sources)
        self._is_driven = UNDELIVERED in sources
        stores = (*problem.tanks, *filter(None, sources))
        self._storage = np.array([network.node_index[name] for name in stores], int)
        self.pumps = np.array([network.link_index[name] for name in network.pumps], int)
        on_meter = [[name in meter.pumps for meter in meters] for name in network.pumps]
        self._metering = np.array(on_meter, float).reshape(len(network.pumps), len(meters))
        caps = [problem.max_power_kw.get(meter.name) for meter in meters]
        caps += [problem.max_supply_m3s.get(source) for source in sources]
        self._capped = np.array([k for k, cap in enumerate(caps) if cap is not None], int)
        self._caps = np.array([max(cap, 1e-4) for cap in caps if cap is not None], float)
        columns = _pressure_columns(problem, example)
        bounds = np.array([bound for column in columns for bound in column], float).reshape(-1, 3)
        self._nodes, self._signs, self._bounds_m = bounds[:, 0].astype(int), *bounds[:, 1:].T
        self._firsts = np.cumsum([0, *map(len, columns)])[:-1]
        self._duties = _Duties(problem)
        self.first_duty = len(columns) + len(self._capped)
        self.room_assets = np.array([-1] * self.first_duty + self._duties.assets, np.int64)
        self.rooms = len(self.room_assets)
        self.least_rooms = np.full(self.rooms, BEST_ROOM)  # of all the solutions seen
        first = self.tanks + self.channels + self.first_duty
        self.flowing = slice(first, first + self._duties.count)

    def of(self, solutions: Solutions) -> Floats:
        stored = solutions.demands_m3s[:, self._storage]
        lacking = solutions.shortfalls_m3s[:, None][:, : int(self._is_driven)]
        powers_kw = solutions.powers_kw @ self._metering
        channels = np.hstack((powers_kw, -stored[:, self.tanks :], lacking))
        rooms = self._signs * (solutions.pressures_m[:, self._nodes] - self._bounds_m)
        if len(self._firsts):
            rooms = np.minimum.reduceat(rooms, self._firsts, axis=1)
        spare = ROOM_OF_A_WHOLE_CAP * (1 - channels[:, self._capped] / self._caps)
        rooms = np.column_stack((rooms, spare, *self._duties.rooms(solutions)))
        rooms = np.nan_to_num(np.clip(rooms, WORST_ROOM, BEST_ROOM))
        self.least_rooms = np.minimum(self.least_rooms, rooms.min(axis=0))
        return np.asarray(np.nan_to_num(np.hstack((stored[:, : self.tanks], channels, rooms))))

    def of_run(self, run: Run) -> Floats:
        speeds = np.array([run.speeds(pump) for pump in run.network.pumps])
        by_pump = (
            run.powers_kw,
            run.flows_m3s[:, self.pumps],
            speeds.reshape(-1, len(run.times_s)).T,
        )
        return self.of(Solutions(run.demands_m3s, run.pressures_m, *by_pump, run.shortfalls_m3s))


class _Duties:
    """The rooms of pumps: first each least flow, then each most flow, then each suction."""

    def __init__(self, problem: Problem) -> None:
        assert problem.baseline is not None
        network = problem.network
        order = {name: k for k, name in enumerate(network.pumps)}
        ours = {k: asset for k, asset in enumerate(problem.assets) if asset.id in order}
        ranges = [(k, order[asset.id], flow_range(problem, asset.id)) for k, asset in ours.items()]
        # A level rule stops its pump in time. Any other pump depends on the plan for its water.
        minded = {*(a.id for a in ours.values()), *(rule.link for rule in network.level_rules)}
        ranges += [
            (-1, column, flow_range(problem, name))
            for name, column in order.items()
            if name not in minded and not problem.baseline.dry_s[name]
        ]
        self.count = len(ranges)
        self._pumps = np.array([column for _, column, _ in ranges], int)
        self._ranges = FlowRange(
            *np.array([astuple(r) for _, _, r in ranges], float).reshape(-1, 4).T
        )
        self._capped = np.flatnonzero(np.isfinite(self._ranges.most_m3s))
        sucking = {k: asset for k, asset in ours.items() if asset.min_suction_m is not None}
        self._sucking = np.array([order[asset.id] for asset in sucking.values()], int)
        inlets = (network.links[asset.id].start for asset in sucking.values())
        self._inlets = np.array([network.node_index[name] for name in inlets], int)
        self._suctions_m = np.array([asset.min_suction_m for asset in sucking.values()], float)
        self.assets = [*(k for k, _, _ in ranges), *(ranges[j][0] for j in self._capped), *sucking]

    def rooms(self, solutions: Solutions) -> list[Floats]:
        flows, speeds = solutions.flows_m3s[:, self._pumps], solutions.speeds[:, self._pumps]
        least, most = self._ranges.at(np.where(speeds > 0, speeds, 1.0))
        # A site's least flow is close to the pump's duty, and the curve's is far from it.
        scale = np.where(self._ranges.least_scales, FLOWING_ROOM, ROOM_OF_A_WHOLE_FLOW)
        enough = np.where(self._ranges.least_scales, FLOWING_ROOM, BEST_ROOM / 2)
        spare_m = solutions.pressures_m[:, self._inlets] - self._suctions_m
        is_sucking = solutions.speeds[:, self._sucking] > 0
        return [
            np.where(speeds > 0, np.minimum(scale * (flows / least - 1).clip(-1), enough), enough),
            ROOM_OF_A_WHOLE_FLOW * (1 - flows / most)[:, self._capped],
            np.where(is_sucking, spare_m, np.maximum(spare_m, FLOWING_ROOM)),
        ]


def _pressure_columns(problem: Problem, example: Run) -> list[list[tuple[int, int, float]]]:
    network = problem.network
    zone = zone_of_nodes(network, [*network.pumps, *(asset.id for asset in problem.assets)])
    typical_m = np.median(example.pressures_m, axis=0)
    bounds = [
        (sign * (typical_m[network.node_index[name]] - bound_m), name, sign, bound_m)
        for sign, given in ((1, problem.pressure_floors_m), (-1, problem.max_pressure_m))
        for name, bound_m in given.items()
    ]
    columns: dict[tuple[int | str, int], list[tuple[int, int, float]]] = defaultdict(list)
    for rank, (room_m, name, sign, bound_m) in enumerate(sorted(bounds)):
        alone = rank < MOST_SINGLE_NODES and room_m < TIGHT_ROOM
        columns[name if alone else zone[name], sign].append(
            (network.node_index[name], sign, bound_m)
        )
    return list(columns.values())
