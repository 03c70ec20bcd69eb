"""The parts that a network falls into when some links are cut."""

from collections.abc import Collection

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from twin.hydraulics.network import Network


def zone_of_nodes(network: Network, cut: Collection[str]) -> dict[str, int]:
    """A number for each node, shared by the nodes that stay joined without the `cut` links."""
    gone, index = set(cut), network.node_index
    kept = [link for name, link in network.links.items() if name not in gone]
    ends = [index[link.start] for link in kept], [index[link.end] for link in kept]
    graph = coo_array((np.ones(len(kept)), ends), shape=(len(index), len(index)))
    labels = connected_components(graph, directed=False)[1]
    return dict(zip(network.node_ids, labels.tolist(), strict=True))
