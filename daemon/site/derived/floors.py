"""The tank reserves and pressures that plans keep: those stated, or else those kept today.

A plan saves money by giving up reserve or pressure only if the site file asks for that. To state
a design event is to ask for the reserve that it needs, in the tanks on which it bears.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from daemon.site.sections.water import NodePressure, Tank
from twin.hydraulics.lowest import lowest_under_own_rules
from twin.hydraulics.network import Tank as Shape
from twin.reserves.search import Reserves, find_reserves
from twin.reserves.study import Plant, Storage
from twin.reserves.supply import Supply

if TYPE_CHECKING:
    from daemon.site.model import Site

LEAST_RESERVE = 0.1  # of a tank's range
LEVEL_ALLOWANCE_M = 0.01  # the own rules switch on the second, and a plan on the minute
PRESSURE_ALLOWANCE_M = 2.0  # a pump's hours cannot move without moving some friction

_NARROWEST_BAND = 0.05  # of a tank's range
_VACUUM_ALLOWANCE_M = 0.3
_NO_REAL_PRESSURE_M = -8.0  # no main holds such a vacuum, so the junction's elevation is made up
_TAKING_OVER_S = 300  # the least time that local control is given to take over from a dead daemon
_SITES_KEPT = 8


def bands_m(site: Site) -> dict[str, tuple[float, float]]:
    """The lowest and highest level that plans allow, for every tank."""
    return {name: band_m(site, name) for name in site.network.tanks}


def band_m(site: Site, tank: str) -> tuple[float, float]:
    """The lowest and highest level that plans allow a tank at any time of day."""
    low_m, high_m = _band_without_events_m(site, tank)
    return min([low_m, *design_reserves(site).levels_m.get(tank, ())]), high_m


def _band_without_events_m(site: Site, tank: str) -> tuple[float, float]:
    keys, shape = site.tanks.get(tank, Tank()), site.network.tanks[tank]
    high_m = keys.max_level_m or shape.max_level_m
    if keys.min_level_m is not None:
        return keys.min_level_m, high_m
    if keys.max_empty_minutes:
        return shape.min_level_m, high_m
    # A site that lets a plan end lower has asked to spend that water.
    asked_m = math.inf if keys.end_level_m is None else keys.end_level_m
    return min(own_reserve_m(site, tank), max(asked_m, least_reserve_m(shape))), high_m


@dataclass(frozen=True)
class DesignReserves:
    """What each of a site's design events asks of its tanks."""

    by_event: Mapping[str, Reserves]

    @cached_property
    def levels_m(self) -> dict[str, tuple[float, ...]]:
        """By tank: the reserve that serves every event, for each hour from midnight."""
        levels_m: dict[str, tuple[float, ...]] = {}
        for event in self.by_event.values():
            for tank, hourly_m in event.levels_m.items():
                levels_m[tank] = tuple(map(max, hourly_m, levels_m.get(tank, hourly_m)))
        return levels_m


_found: dict[tuple[int, str, float | None], DesignReserves] = {}


def design_reserves(site: Site) -> DesignReserves:
    """Work out the reserves of the site's design events, once in each process."""
    if not site.design_events:
        return DesignReserves({})
    tables = site.model_dump_json(include={"design_events", "tanks", "pressure", "pumps", "valves"})
    if (key := (site.network.identity, tables, site.live.watchdog_s)) not in _found:
        plant, events = plant_of(site), site.design_events.items()
        found = {name: find_reserves(plant, keys.event(site.network)) for name, keys in events}
        if len(_found) >= _SITES_KEPT:
            _found.pop(next(iter(_found)), None)
        _found[key] = DesignReserves(found)
    return _found[key]


def plant_of(site: Site) -> Plant:
    """Describe the site to the search for reserves."""
    network, tanks = site.network, {}
    taking_over_s = max(_TAKING_OVER_S, site.live.watchdog_s or 0)
    scheduled = (*site.pumps.items(), *site.valves.items())
    rests_s = {n: round(max(60 * keys.min_rest_minutes, taking_over_s)) for n, keys in scheduled}
    supply = Supply(network, rests_s)
    struck = {
        t for keys in site.design_events.values() for t in supply.struck_by(keys.event(network))
    }
    for name, shape in network.tanks.items():
        keys, (low_m, high_m) = site.tanks.get(name, Tank()), _band_without_events_m(site, name)
        if name in struck and keys.min_level_m is None:
            low_m = min(low_m, round(least_reserve_m(shape), 2))
        own_m = low_m if keys.max_empty_minutes else own_reserve_m(site, name)
        tanks[name] = Storage(low_m, own_m, high_m, keys.may_fill)
    return Plant(network, tanks, site.pressure.limits_m(network)[0], rests_s)


def own_reserve_m(site: Site, tank: str) -> float:
    """The reserve that the file's own rules keep: at least a tenth, and under the band's top."""
    shape, lowest_m = site.network.tanks[tank], lowest_under_own_rules(site.network).levels_m[tank]
    high_m = site.tanks.get(tank, Tank()).max_level_m or shape.max_level_m
    return min(reserve_under_m(shape, lowest_m), high_m - _NARROWEST_BAND * shape.range_m)


def reserve_under_m(shape: Shape, lowest_m: float) -> float:
    """A reserve just under `lowest_m`, but not under the least reserve."""
    return max(just_under_m(shape, lowest_m), least_reserve_m(shape))


def least_reserve_m(shape: Shape) -> float:
    """The lowest default reserve, which is a tenth of the tank's range."""
    return shape.min_level_m + LEAST_RESERVE * shape.range_m


def just_under_m(shape: Shape, level_m: float) -> float:
    """A level 1 to 2 cm under `level_m`, in whole centimetres, but not under the tank's bottom."""
    return max(math.floor(100 * (level_m - LEVEL_ALLOWANCE_M)) / 100, shape.min_level_m)


def own_pressures_m(site: Site) -> dict[str, float]:
    """The minimum pressures of the junctions for which the site states none.

    A consumer keeps what the file's own rules give it, less an allowance and less any storage that
    the site's reserves give up. Any other junction keeps 0 m, or what those rules give if that is
    less. Where they give an impossible vacuum, it too follows the storage that is given up.
    """
    general, network = site.pressure, site.network
    keeps_consumers = "min_m" not in general.model_fields_set
    if general.allow_vacuum and not keeps_consumers:
        return {}
    lowest = lowest_under_own_rules(network)
    given_up_m = max([0, *(lowest.levels_m[t] - low_m for t, (low_m, _) in bands_m(site).items())])
    allowance_m = PRESSURE_ALLOWANCE_M + given_up_m
    inlets = {network.links[n].start for n, p in site.pumps.items() if p.min_suction_m is not None}
    floors_m = {}
    for name, lowest_m in lowest.pressures_m.items():
        keys = general.nodes.get(name, NodePressure())
        if keys.exempt or keys.min_m is not None:
            continue
        if name in network.consumers:
            if keeps_consumers and lowest_m - allowance_m > general.min_m:
                floors_m[name] = round(lowest_m - allowance_m, 2)
        elif not (general.allow_vacuum or name in inlets):
            lower_m = _VACUUM_ALLOWANCE_M + given_up_m * (lowest_m < _NO_REAL_PRESSURE_M)
            floors_m[name] = min(0.0, round(lowest_m - lower_m, 2))
    return floors_m
