"""A site's zones, its observer, and the signals that they use."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime

from adapters.plc.signals import split
from daemon.control.plans.problem import link_states
from daemon.control.records import Snapshot
from daemon.control.safety.assets import signals_of
from daemon.planning.problem import conditions_at
from daemon.site.model import Site
from daemon.site.tags import listed_signals
from twin.state.comparison import COMPARED
from twin.state.observer import Observer
from twin.state.zones import Zone, find_zones

OBSERVED = frozenset({"level", "running", "held", "setting", "head", *COMPARED})
_STEP_S = 900


def zones_of(site: Site, signals: Iterable[str]) -> list[Zone]:
    meters = {name for name, quantity in map(split, signals) if quantity == "flow"}
    named = {name: zone.nodes for name, zone in site.zones.items()}
    return find_zones(site.network, meters, site.valves, named)


def observer_for(site: Site, zones: Sequence[Zone], start: datetime) -> Observer:
    network, conditions = site.network, conditions_at(site, start)
    conditions = replace(conditions, step_s=min(_STEP_S, conditions.hydraulic_step_s(network)))
    running = {f"{link}.running": 1.0 for link in (*network.pumps, *network.valves)}
    usual = {link: s.setting for link, s in link_states(site, Snapshot(start, running)).items()}
    return Observer(network, zones, conditions, usual)


def recorded_signals(site: Site) -> list[str]:
    """All that shows the site's past, if it was recorded."""
    required, optional = signals_of(site)
    return [s for s in (*required, *optional) if split(s)[1] in OBSERVED - {"held"}]


def promised_signals(site: Site) -> list[str]:
    """Those of them that a server must have. Asking for one that it lacks is an error."""
    promised = {*signals_of(site)[0], *listed_signals(site)}
    return [signal for signal in recorded_signals(site) if signal in promised]
