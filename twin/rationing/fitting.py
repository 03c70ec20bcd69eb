"""Fit a network for rationing: valves at consumers, sectors and sources, and no tanks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from twin.hydraulics.editing import Editor
from twin.hydraulics.network import Network

DESIGN_SPEED_M_S = 1.0
PUMP_BORE_M = 0.3


@dataclass(frozen=True, eq=False)
class Fitted:
    """The original ids all stand. Each mapping gives the id of the valve that was inserted."""

    network: Network
    at_consumers: Mapping[str, str]  # TCVs
    on_links: Mapping[str, str]  # TCVs
    at_sources: Mapping[str, str]  # FCVs, behind a check valve


@lru_cache(maxsize=4)
def fit(
    network: Network,
    consumers: tuple[str, ...],
    links: tuple[str, ...],
    sources: tuple[str, ...],
    is_capped: bool,
) -> Fitted:
    editor = Editor(network)
    if is_capped:  # a source's cap throttles the pumps that draw on it
        editor.extend_pump_curves()
    at_sources = {name: editor.add_inlet(name, "FCV") for name in sources}
    on_links = {
        name: editor.add_valve_after(name, "TCV", network.links[name].diameter_m or PUMP_BORE_M)
        for name in links
    }
    # The main moves to a new junction, so that the consumer keeps its id and its demands.
    at_consumers = {
        name: editor.add_valve("TCV", editor.take_links_of(name), name, _bore_m(network, name))
        for name in consumers
    }
    for tank in network.tanks:  # water still passes where an empty one stands
        editor.add_pipe(editor.take_links_of(tank), tank, "CLOSED")
    return Fitted(editor.edited(), at_consumers, on_links, at_sources)


def _bore_m(network: Network, consumer: str) -> float:
    return max(math.sqrt(4 * network.consumers[consumer] / (math.pi * DESIGN_SPEED_M_S)), 0.01)
