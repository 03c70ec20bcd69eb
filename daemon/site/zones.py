"""Demand zones, their forecast, and how closely the twin must follow the network."""

from daemon.site.section import Section


class Zone(Section):
    """Names a demand zone. Zones are found by themselves: they end at flow meters."""

    nodes: tuple[str, ...]
    """Any nodes in it. Nodes on both sides of a meter join the two sides into one zone."""


class Forecast(Section):
    """The demand forecast."""


class Tracking(Section):
    """How closely the twin must follow the network."""
