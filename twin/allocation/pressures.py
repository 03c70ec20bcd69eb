"""The pressure limits, as the few numbers that a search can afford to follow."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from twin.allocation.problem import AllocationProblem
from twin.hydraulics.network import Network
from twin.steps import Floats, Ints

CUSHION_M = 0.0005  # so that the answer holds on a solver with other rounding
NEIGHBOURHOODS = 32
FAR_M = 200.0  # EPANET gives consumers without water absurd pressures


class PressureLimits:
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
