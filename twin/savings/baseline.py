"""Whether the file's own rules give a cost that a saving can be measured against."""

from collections.abc import Collection

from twin.hydraulics.lowest import CUT_OFF_M
from twin.hydraulics.run import Run


def why_no_baseline(own: Run, assets: Collection[str]) -> str:
    """Empty if they do. `assets` are what the other side works differently."""
    network = own.network
    pumps = [name for name in assets if name in network.pumps]
    if pumps and network.tanks and network.ruled_links.isdisjoint(pumps):
        return "the network file has no rules for these pumps, so it does not say how they are run"
    if not own.complete:
        return "the own rules' run breaks off, so their cost is unknown"
    if own.unbalanced_at_s is not None:
        return "the own rules' run does not balance, so their cost is unknown"
    consumers = [network.node_index[name] for name in network.consumers]
    if (own.pressures_m[:, consumers] < CUT_OFF_M).any():
        return "the own rules leave consumers without water, so they do not do the same work"
    return ""
