"""What settings cost, and how near they come to the limits: the searches' view of the water."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from twin.allocate.problem import AllocationProblem
from twin.hydraulics.codes import PRESSURE_DRIVEN, NodeValue
from twin.hydraulics.network import LinkState, Network
from twin.hydraulics.simulator import Simulator
from twin.hydraulics.valve_solver import ValveSolver
from twin.search.descent import Descent
from twin.search.minimise import Assessment, SearchProblem
from twin.search.space import Space
from twin.steps import HOUR_S, Floats, Ints

CUSHION_M = 0.0005  # so that the answer holds on a solver with other rounding
TRICKLE_M3S = 0.01 / HOUR_S  # what seeps past a shut check valve in EPANET
NEIGHBOURHOODS = 32
FAR_M = 200.0  # EPANET gives consumers without water absurd pressures
PROVEN = 1e-5  # this near the lowest conceivable cost, a search is over
REMEMBERED_SOLVES = 4096


@dataclass(frozen=True, eq=False)
class State:
    """One slice of time under one set of settings."""

    taken_m3: Floats  # by source
    shares: Floats  # by source, in percent of the demand
    water_cost: float
    charges: float
    rooms: Floats  # pressures in m, and flows in percent of the demand


class Model:
    def __init__(self, problem: AllocationProblem) -> None:
        self.problem = problem
        network, sources = problem.network, problem.every_source.values()
        valves = [(v.min_setting, v.max_setting, v.resolution) for v in problem.valves.values()]
        self.space = Space.of(*np.transpose(valves))
        self.demand_m3s = sum(network.consumers.values()) or 1.0
        self._prices = np.array(
            [
                [source.price_per_m3.at(each.start_s) for source in sources]
                for each in problem.slices
            ]
        )
        self._flow_limits = [
            *((k, s.capacity_m3s, -1) for k, s in enumerate(sources) if s.capacity_m3s < math.inf),
            *((k, s.min_take_m3s, 1) for k, s in enumerate(sources) if s.min_take_m3s),
        ]
        self._running = np.array([source.running_charge_per_h for source in sources])
        self._fixed = sum(source.fixed_charge_per_h for source in sources)
        self._pressures = _PressureLimits(problem)
        self._others = _other_links(problem)
        self._solver = ValveSolver(network, list(problem.valves))
        self._solver.prepare(problem.conditions, self._others[0])
        self.state = lru_cache(REMEMBERED_SOLVES)(self._solve)
        hours = sum(each.length_s for each in problem.slices) / HOUR_S
        dearest = np.abs(self._prices).max() * self.demand_m3s * HOUR_S
        self.dearest_bill = float(hours * (dearest + self._running.sum() + self._fixed)) or 1.0
        self.too_dear = 50 * self.dearest_bill  # only a broken limit makes a fitness this high

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._solver.close()

    def judge(self, states: Sequence[State], *more_rooms: Floats) -> Assessment:
        """Whatever breaks a limit is worse than all that does not, and the more so the further."""
        rooms = np.concatenate([*(state.rooms for state in states), *more_rooms])
        water_cost = sum(state.water_cost for state in states)
        fitness = water_cost + sum(state.charges for state in states)
        if broken := -float(np.minimum(rooms, 0).sum()):
            fitness += self.too_dear * (2 + broken)
        response = np.concatenate([state.shares for state in states])
        return Assessment(fitness, water_cost, rooms, response)

    def holding(self, slices: Sequence[int], starts: Sequence[Floats]) -> SearchProblem:
        """The search for one set of settings that holds through `slices`."""

        def assess(settings: Floats) -> Assessment:
            return self.judge([self.state(k, tuple(settings.tolist())) for k in slices])

        search = SearchProblem.assessed(
            self.space, assess, [*starts, np.array(self.problem.widest)]
        )
        return replace(search, good_enough=sum(map(self._lowest_cost, slices)) * (1 + PROVEN))

    def descent(self, patience: int) -> Descent:
        links, space = self.problem.network.links, self.space
        logarithmic = tuple(links[name].kind == "TCV" for name in self.problem.valves)
        tightest = space.lower + space.upper - self.problem.widest
        return Descent(patience, logarithmic, tuple(tightest))

    def _lowest_cost(self, number: int) -> float:
        """No settings can beat buying all the demand at the lowest price."""
        piece, project = self.problem.slices[number], self._solver.project
        price = self._prices[number].min()
        if price < 0 or project.call("getdemandmodel")[0] == PRESSURE_DRIVEN:
            return -math.inf
        self._solver.solve_with(self.problem.widest, piece.start_s, self._others[number])
        demand_m3s = project.nodes(NodeValue.WANTED)[: len(self.problem.network.junctions)].sum()
        hourly = price * demand_m3s * project.m3s_per_unit * HOUR_S + self._fixed
        return float(hourly * piece.length_s / HOUR_S)

    def _solve(self, number: int, settings: tuple[float, ...]) -> State:
        piece, solver = self.problem.slices[number], self._solver
        balanced = solver.solve_with(settings, piece.start_s, self._others[number])
        flows_m3s = np.maximum(solver.supplies_m3s(), 0)  # backflow earns nothing
        rooms = self._pressures.rooms(solver.pressures_m())
        if self._flow_limits:
            spare = [sign * (flows_m3s[k] - bound) for k, bound, sign in self._flow_limits]
            rooms = np.append(rooms, (np.array(spare) + TRICKLE_M3S / 2) * 100 / self.demand_m3s)
        taken_m3 = flows_m3s * piece.length_s
        cost = float(self._prices[number] @ taken_m3)
        if not (balanced and math.isfinite(cost)):
            nothing = np.zeros_like(flows_m3s)
            return State(nothing, nothing, 0.0, 0.0, np.full_like(rooms, -FAR_M))
        hourly = self._fixed + float(self._running @ (flows_m3s > TRICKLE_M3S))
        shares = flows_m3s * (100 / self.demand_m3s)
        return State(taken_m3, shares, cost, hourly * piece.length_s / HOUR_S, rooms)


class _PressureLimits:
    """Thousands of nodes would slow the search, so each neighbourhood is its worst node."""

    def __init__(self, problem: AllocationProblem) -> None:
        index, rank = problem.network.node_index, _walking_order(problem.network)
        limits: list[tuple[int, float, int]] = []
        firsts: list[int] = []
        for bounds_m, sign in ((problem.min_pressure_m, 1), (problem.max_pressure_m, -1)):
            names = sorted(bounds_m, key=lambda name: rank[index[name]])
            count = min(NEIGHBOURHOODS, len(names))
            firsts += [len(limits) + k * len(names) // count for k in range(count)]
            limits += [(index[name], bounds_m[name], sign) for name in names]
        nodes, self._bounds_m, self._signs = np.reshape(limits, (-1, 3)).T.copy()
        self._nodes, self._firsts = nodes.astype(int), np.array(firsts, dtype=int)

    def rooms(self, pressures_m: Floats) -> Floats:
        rooms_m = self._signs * (pressures_m[self._nodes] - self._bounds_m)
        worst_m = np.minimum.reduceat(rooms_m, self._firsts) - CUSHION_M
        return np.maximum(worst_m, 1e-6 * worst_m - FAR_M)  # far out, only the direction matters


def _walking_order(network: Network) -> Ints:
    """Each node's place on a walk through the pipes, on which neighbours mostly stay together."""
    index, count = network.node_index, len(network.node_ids)
    ends = np.array([(index[link.start], index[link.end]) for link in network.links.values()]).T
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(count, count)).tocsr()
    order = depth_first_order(graph, count - 1, directed=False, return_predecessors=False)
    rank = np.full(count, count)
    rank[order] = np.arange(len(order))
    return rank


def _other_links(problem: AllocationProblem) -> list[dict[str, LinkState]]:
    """For each slice, what the file's own controls make of the links that are not ours."""
    ruled = sorted(problem.network.ruled_links - problem.valves.keys())
    if not ruled:
        return [{} for _ in problem.slices]
    with Simulator(problem.network) as simulator:
        run = simulator.run(problem.conditions)
    rows = (run.row_at(each.start_s) for each in problem.slices)
    return [{link: run.state(link, row) for link in ruled} for row in rows]
