"""Ask EPANET what the network does in one state, in the columns of a table."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from twin.hydraulics.run import Run
from twin.hydraulics.steady import SteadySolver
from twin.hydraulics.zones import zone_of_nodes
from twin.schedule.problem import Problem
from twin.schedule.table.factors import Factor, full_factors
from twin.steps import Floats

ACCURACY = 1e-4  # slopes are differences, which a file's own accuracy may drown
WORST_ROOM, BEST_ROOM = -20.0, 40.0
ROOM_OF_A_WHOLE_CAP = 20.0  # puts caps on power and supply on the scale of metres
TIGHT_ROOM = 5.0
MOST_SINGLE_NODES = 6


def sources_of(problem: Problem) -> list[str]:
    named = (
        *problem.rates.water_per_m3,
        *problem.max_supply_m3s,
        *(v.source for v in problem.volumes),
    )
    return list(dict.fromkeys(named))


class Outputs:
    """A table's columns. A zone's pressures share one, but the tightest nodes have their own."""

    def __init__(self, problem: Problem, example: Run) -> None:
        network, meters, sources = problem.network, problem.rates.meters, sources_of(problem)
        self.tanks, self.channels = len(problem.tanks), len(meters) + len(sources)
        self._storage = np.array([network.node_index[n] for n in (*problem.tanks, *sources)], int)
        self.pumps = np.array([network.link_index[name] for name in network.pumps], int)
        on_meter = [[name in meter.pumps for meter in meters] for name in network.pumps]
        self._metering = np.array(on_meter, float).reshape(len(network.pumps), len(meters))
        caps = [problem.max_power_kw.get(meter.name) for meter in meters]
        caps += [problem.max_supply_m3s.get(source) for source in sources]
        self._capped = np.array([k for k, cap in enumerate(caps) if cap is not None], int)
        self._caps = np.array([max(cap, 1e-4) for cap in caps if cap is not None], float)
        columns = _pressure_columns(problem, example)
        bounds = np.array([bound for column in columns for bound in column], float).reshape(-1, 3)
        self._nodes, self._signs, self._bounds_m = (
            bounds[:, 0].astype(int),
            bounds[:, 1],
            bounds[:, 2],
        )
        self._firsts = np.cumsum([0, *map(len, columns)])[:-1]
        self.rooms = len(columns) + len(self._capped)

    def of(self, demands_m3s: Floats, powers_kw: Floats, pressures_m: Floats) -> Floats:
        """From rows by node and by pump."""
        stored = demands_m3s[:, self._storage]
        channels = np.hstack((powers_kw @ self._metering, -stored[:, self.tanks :]))
        rooms = self._signs * (pressures_m[:, self._nodes] - self._bounds_m)
        if len(self._firsts):
            rooms = np.minimum.reduceat(rooms, self._firsts, axis=1)
        spare = ROOM_OF_A_WHOLE_CAP * (1 - channels[:, self._capped] / self._caps)
        rooms = np.clip(np.hstack((rooms, spare)), WORST_ROOM, BEST_ROOM)
        return np.asarray(np.nan_to_num(np.hstack((stored[:, : self.tanks], channels, rooms))))

    def of_run(self, run: Run) -> Floats:
        return self.of(run.demands_m3s, run.powers_kw, run.pressures_m)


def _pressure_columns(problem: Problem, example: Run) -> list[list[tuple[int, int, float]]]:
    network = problem.network
    zone = zone_of_nodes(network, [*network.pumps, *(asset.id for asset in problem.assets)])
    typical_m = np.median(example.pressures_m, axis=0)
    bounds = [
        (sign * (typical_m[network.node_index[name]] - bound_m), name, sign, bound_m)
        for sign, given in ((1, problem.min_pressure_m), (-1, problem.max_pressure_m))
        for name, bound_m in given.items()
    ]
    columns: dict[tuple[int | str, int], list[tuple[int, int, float]]] = defaultdict(list)
    for rank, (room_m, name, sign, bound_m) in enumerate(sorted(bounds)):
        alone = rank < MOST_SINGLE_NODES and room_m < TIGHT_ROOM
        columns[name if alone else zone[name], sign].append(
            (network.node_index[name], sign, bound_m)
        )
    return list(columns.values())


class Probe:
    def __init__(self, problem: Problem, solver: SteadySolver, factors: list[Factor]) -> None:
        self._problem, self._solver, self._factors = problem, solver, factors
        self._tanks = [problem.network.tanks[name] for name in problem.tanks]
        self._links = [k for k, factor in enumerate(factors) if not factor.is_tank]
        self.full_factor = full_factors(problem, factors)
        self._unruled = problem.network.ruled_links | problem.fixed.keys()
        self._unruled -= {factors[k].name for k in self._links}
        self.solves = 0

    def begin(self, outputs: Outputs) -> None:
        released = self._unruled | {self._factors[k].name for k in self._links}
        self._solver.begin(self._problem.conditions, released, ACCURACY)
        self._outputs = outputs
        self._levels = [-1] * len(self._factors)
        self._depths_m = [-1.0] * len(self._tanks)

    def go_to(self, run: Run, second: int) -> None:
        """Links that the table does not vary are as they were in `run` at that time."""
        self._run, self._second, row = run, second, run.row_at(second)
        for name in sorted(self._unruled):
            self._solver.set_state(name, run.state(name, row))

    def solve(self, cases: Sequence[tuple[Sequence[int], Sequence[float]]]) -> Floats:
        """The outputs for each case: a level for each factor, and a water level for each tank."""
        solver, network = self._solver, self._problem.network
        demands, pressures = np.empty((2, len(cases), len(network.node_ids)))
        powers = np.empty((len(cases), len(network.pumps)))
        balanced = np.empty(len(cases), bool)
        for row, (levels, depths_m) in enumerate(cases):
            self._set(levels, depths_m)
            balanced[row] = solver.solve(self._second) or solver.solve(self._second)
            demands[row], pressures[row] = solver.demands_m3s(), solver.pressures_m()
            powers[row] = solver.powers_kw()[self._outputs.pumps]
            if not balanced[row]:
                # A failed solve leaves flows from which the next would fail too.
                self.begin(self._outputs)
                self.go_to(self._run, self._second)
        self.solves += len(cases)
        outputs = self._outputs.of(demands, powers, pressures)
        outputs[~balanced, self._outputs.tanks + self._outputs.channels :] = WORST_ROOM
        return outputs

    def _set(self, levels: Sequence[int], depths_m: Sequence[float]) -> None:
        for k in self._links:
            if levels[k] != self._levels[k]:
                self._solver.set_state(self._factors[k].name, self._factors[k].states[levels[k]])
                self._levels[k] = levels[k]
        for k, (tank, factor) in enumerate(zip(self._tanks, self.full_factor, strict=True)):
            depth_m = tank.max_level_m if factor >= 0 and levels[factor] else depths_m[k]
            if depth_m != self._depths_m[k]:
                self._solver.set_level(tank.id, depth_m)
                self._depths_m[k] = depth_m
