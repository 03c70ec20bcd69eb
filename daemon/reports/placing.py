"""Where each node is drawn, also when the network file gives it no coordinates."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from twin.hydraulics.network import Link, Network
from twin.steps import Floats

_PIVOTS = 30


@lru_cache(maxsize=2)
def positions(network: Network) -> Floats:
    """By node, x and y."""
    nowhere = (np.nan, np.nan)
    places = np.array([network.coordinates.get(name, nowhere) for name in network.node_ids])
    ends = np.array(
        [[network.node_index[n] for n in (k.start, k.end)] for k in network.links.values()]
    )
    if len(set(network.coordinates.values())) < max(2, len(places) / 2):
        return _from_topology(ends, len(places))
    while True:  # beside a neighbour that has a place
        lost = np.isnan(places[:, 0])
        both_ways = np.concatenate([ends, ends[:, ::-1]])
        found = both_ways[lost[both_ways[:, 0]] & ~lost[both_ways[:, 1]]]
        if not len(found):
            return np.where(np.isnan(places), np.nanmin(places, axis=0), places)
        places[found[:, 0]] = places[found[:, 1]] + 0.01 * np.ptp(places[~lost], axis=0)


def _from_topology(ends: Floats, count: int) -> Floats:
    """Pivot MDS: distances on the page follow the number of links between nodes."""
    graph = coo_array((np.ones(len(ends)), ends.T), shape=(count, count)).tocsr()
    pivots = np.unique(np.linspace(0, count - 1, _PIVOTS).astype(int))
    hops = shortest_path(graph, directed=False, unweighted=True, indices=pivots).T
    squares = np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() + 1) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    axes, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    return np.asarray(axes[:, :2] * np.sqrt(sizes[:2]))


def trails(links: Iterable[Link]) -> Iterator[list[str]]:
    """Walks from node to node that use each link once. A browser pays by the stroke."""
    neighbours = defaultdict(list)
    for link in links:
        neighbours[link.start].append(link.end)
        neighbours[link.end].append(link.start)
    for start in sorted(neighbours, key=lambda node: len(neighbours[node]) % 2 == 0):
        while neighbours[start]:
            trail = [start]
            while neighbours[trail[-1]]:
                trail.append(neighbours[trail[-1]].pop())
                neighbours[trail[-1]].remove(trail[-2])
            yield trail
