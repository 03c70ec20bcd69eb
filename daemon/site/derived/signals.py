"""The signals that a site needs or can use, and what a believable reading of each is."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from adapters.signals import LEVELS, WRITTEN, split
from daemon.site.derived.assets import limits_of
from daemon.site.derived.rates import contracts_of
from daemon.site.derived.tags import listed_signals
from daemon.site.model import Site
from twin.estimation.comparison import COMPARED
from twin.estimation.zones import Zone, find_zones
from twin.hydraulics.network import Link
from twin.hydraulics.plausibility import FASTEST_SPEED

OBSERVED = frozenset({"level", "running", "held", "setting", "head", *COMPARED})


_WORST_EFFICIENCY = 0.2  # it also allows for a model whose pump is too small
_OTHER_LOADS = 10  # a meter may also serve the works
_VACUUM_M = -11.0
_DEEPEST_M = 500.0  # a borehole's water, under the network's lowest node
_SURGE_M = 50.0
_BEYOND_THE_CURVE = 3  # times a pump's last flow
_FASTEST_M_PER_S = 20.0


@dataclass(frozen=True)
class PlausibleRange:
    """The range and the rate of change within which a signal's reading is believable."""

    low: float = -math.inf
    high: float = math.inf
    max_change_per_min: float = math.inf
    noise: float = 0.0
    """A change this small is never a spike."""


def signals_of(site: Site) -> tuple[list[str], list[str]]:
    """List the signals that the site's mode needs, and those that are used if they exist."""
    live, assets = site.live, limits_of(site).assets
    required = [f"{tank}.level" for tank in site.network.tanks]
    optional = [f"{pump}.{each}" for pump in site.network.pumps for each in ("running", "power")]
    for name, asset in assets.items():
        observed = ["running", "setting"] if asset.kind != "switch" else ["running"]
        required += [f"{name}.{quantity}" for quantity in observed]
        permissives = [f"{name}.remote", f"{name}.available"]
        optional += [*permissives, f"{name}.starts", f"{name}.held"]
        if name in live.by_levels:
            (required if live.may_command(name) else optional).extend(f"{name}.{q}" for q in LEVELS)
            required += [f"{name}.heartbeat"] * live.has_watchdog(name)
        elif live.may_command(name):
            plc = live.plc_of(name)
            required += [*permissives, f"{name}.claim", f"{name}.command", f"{name}.order"]
            required += [f"{name}.setpoint"] * (asset.kind != "switch")
            required += [f"{plc}.owner", f"{plc}.heartbeat"]
    needed = dict.fromkeys(required)
    extra = dict.fromkeys([*optional, *listed_signals(site)])
    return list(needed), [signal for signal in extra if signal not in needed]


def recorded_signals(site: Site) -> list[str]:
    """List the signals that show the site's past, if they were recorded."""
    required, optional = signals_of(site)
    return [s for s in (*required, *optional) if split(s)[1] in OBSERVED - {"held"}]


def promised_signals(site: Site) -> list[str]:
    """List the recorded signals that a server must have. It is an error if it lacks one."""
    promised = {*signals_of(site)[0], *listed_signals(site)}
    return [signal for signal in recorded_signals(site) if signal in promised]


def owners(site: Site, quantity: str) -> Collection[str]:
    """The ids that can have a quantity."""
    network = site.network
    return {
        "level": network.tanks,
        "running": network.links,
        "setting": (*network.pumps, *network.valves),
        "flow": (*network.links, *network.reservoirs),
        "pressure": network.junctions,
        "power": (*network.pumps, *contracts_of(site)),
        "head": network.reservoirs,
        "price": (*site.tariffs, *network.reservoirs),
    }[quantity]


def zones_of(site: Site, signals: Iterable[str]) -> list[Zone]:
    """Find the site's demand zones, given the signals that are measured."""
    meters = {name for name, quantity in map(split, signals) if quantity == "flow"}
    named = {name: zone.nodes for name, zone in site.zones.items()}
    return find_zones(site.network, meters, site.valves, named)


def checks_of(site: Site) -> dict[str, PlausibleRange]:
    """The believable readings of each signal, from the network and from `live.sensors`."""
    checks = {
        f"{name}.level": PlausibleRange(
            low=tank.min_level_m - 0.05 * tank.range_m - 0.05,
            high=tank.max_level_m + 0.05 * tank.range_m + 0.05,
            max_change_per_min=0.05 * tank.range_m,
            noise=0.02 * tank.range_m + 0.02,
        )
        for name, tank in site.network.tanks.items()
    }
    most_kw = {pump: _most_kw(site, pump) for pump in site.network.pumps}
    for unit, (_, pumps) in contracts_of(site).items():
        checks[f"{unit}.power"] = PlausibleRange(
            high=_OTHER_LOADS * sum(map(most_kw.__getitem__, pumps))
        )
    checks |= {f"{pump}.power": PlausibleRange(high=kw) for pump, kw in most_kw.items()}
    checks |= {f"{pump}.setting": PlausibleRange(0, FASTEST_SPEED) for pump in site.network.pumps}
    checks |= {s: each for s in listed_signals(site) if (each := _possible(site, *split(s)))}
    for signal, sensor in site.live.sensors.items():
        usual = checks.get(signal, PlausibleRange())
        checks[signal] = replace(
            usual,
            low=usual.low if sensor.min is None else sensor.min,
            high=usual.high if sensor.max is None else sensor.max,
            max_change_per_min=sensor.max_change_per_min or usual.max_change_per_min,
        )
    return checks


def is_written(site: Site, signal: str) -> bool:
    """Whether the daemon writes this signal, when it commands its asset."""
    (name, quantity), live = split(signal), site.live
    if name in live.restores_levels and quantity == "heartbeat":
        return True
    if name in live.by_levels or quantity in LEVELS:
        return name in live.by_levels and quantity in LEVELS
    return quantity in WRITTEN


def watchdog_s(site: Site) -> float:
    """The shortest time after which a PLC may take control back from a silent daemon."""
    timeout_s = max((server.timeout_s for server in site.opcua.values()), default=0)
    stated_s = site.live.watchdog_s or site.simulation.watchdog_s
    return stated_s or 3 * site.live.dispatch_s + timeout_s


def _possible(site: Site, name: str, quantity: str) -> PlausibleRange | None:
    """The range that the network could give at all, so that a wrong unit or scale shows."""
    network = site.network
    if quantity in ("pressure", "head") and name in network.node_index:
        elevation_m = network.elevation_m[network.node_index[name]] * (quantity == "pressure")
        lowest_m = _VACUUM_M if quantity == "pressure" else network.elevation_m.min() - _DEEPEST_M
        return PlausibleRange(float(lowest_m), float(_highest_head_m(site) - elevation_m))
    if quantity in ("flow", "demand", "capacity"):
        at_node = [link for link in network.links.values() if name in (link.start, link.end)]
        is_link = quantity == "flow" and name in network.links
        links = [network.links[name]] if is_link else at_node
        most_m3s = sum(_most_m3s(site, link) for link in links) or math.inf
        return PlausibleRange(-most_m3s, most_m3s)
    return None


def _highest_head_m(site: Site) -> float:
    """A head well above the highest water surface plus the two strongest pumps in series."""
    network = site.network
    tops_m = (
        network.elevation_m[network.node_index[n]] + t.max_level_m for n, t in network.tanks.items()
    )
    lifts_m = sorted(
        max((h for _, h in p.head_curve), default=math.inf) for p in network.pumps.values()
    )
    return float(max([*tops_m, *network.reservoirs.values()]) + 2 * sum(lifts_m[-2:]) + _SURGE_M)


def _most_m3s(site: Site, link: Link) -> float:
    if link.kind == "pump":
        return _BEYOND_THE_CURVE * site.network.pumps[link.id].curve_end_m3s
    return _FASTEST_M_PER_S * math.pi * link.diameter_m**2 / 4


def _most_kw(site: Site, pump: str) -> float:
    curve, speed = site.network.pumps[pump].head_curve, site.network.pumps[pump].speeds[-1]
    speed = max(speed, site.pumps[pump].max_speed if pump in site.pumps else 1)
    water_kw = max((9.81 * flow * head for flow, head in curve), default=math.inf)
    return water_kw * speed**3 / _WORST_EFFICIENCY
