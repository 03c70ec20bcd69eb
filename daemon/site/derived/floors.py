"""The tank reserves and pressures that plans keep: those stated, or else those kept today.

A plan saves money by giving up reserve or pressure only if the site file asks for that.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from daemon.site.sections.water import NodePressure, Tank
from twin.hydraulics.lowest import lowest_under_own_rules
from twin.hydraulics.network import Tank as Shape

if TYPE_CHECKING:
    from daemon.site.model import Site

LEAST_RESERVE = 0.1  # of a tank's range
LEVEL_ALLOWANCE_M = 0.01  # the own rules switch on the second, and a plan on the minute
PRESSURE_ALLOWANCE_M = 2.0  # a pump's hours cannot move without moving some friction

_NARROWEST_BAND = 0.05  # of a tank's range
_VACUUM_ALLOWANCE_M = 0.3


def bands_m(site: Site) -> dict[str, tuple[float, float]]:
    """The lowest and highest level that plans allow, for every tank."""
    return {name: band_m(site, name) for name in site.network.tanks}


def band_m(site: Site, tank: str) -> tuple[float, float]:
    """The lowest and highest level that plans allow a tank."""
    keys, shape = site.tanks.get(tank, Tank()), site.network.tanks[tank]
    high_m = keys.max_level_m or shape.max_level_m
    if keys.min_level_m is not None:
        return keys.min_level_m, high_m
    if keys.max_empty_minutes:
        return shape.min_level_m, high_m
    # A site that lets a plan end lower has asked to spend that water.
    asked_m = math.inf if keys.end_level_m is None else keys.end_level_m
    return min(own_reserve_m(site, tank), max(asked_m, least_reserve_m(shape))), high_m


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
    less.
    """
    general, network = site.pressure, site.network
    keeps_consumers = "min_m" not in general.model_fields_set
    if general.allow_vacuum and not keeps_consumers:
        return {}
    lowest = lowest_under_own_rules(network)
    given_up_m = [lowest.levels_m[tank] - low_m for tank, (low_m, _) in bands_m(site).items()]
    allowance_m = PRESSURE_ALLOWANCE_M + max([0, *given_up_m])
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
            floors_m[name] = min(0.0, round(lowest_m - _VACUUM_ALLOWANCE_M, 2))
    return floors_m
