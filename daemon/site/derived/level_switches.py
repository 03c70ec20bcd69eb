"""The tank by whose level a PLC switches each asset, and the levels that it uses."""

from __future__ import annotations

from typing import TYPE_CHECKING

from adapters.signals import LEVELS
from daemon.site.derived.tags import resolution
from twin.hydraulics.level_pairs import Pair
from twin.hydraulics.network import LevelRule
from twin.hydraulics.topology import served_tanks

if TYPE_CHECKING:
    from daemon.site.model import Site


def watched_tank(site: Site, name: str) -> str | None:
    """The tank whose level switches an asset, or None if there is not exactly one.

    The site file decides, or else the network file's controls, or else the layout.
    """
    keys = site.pumps[name] if name in site.pumps else site.valves[name]
    started_by = {rule.tank for rule in _filling_rules(site, name) if rule.state.open}
    tanks = started_by or served_tanks(site.network, site.valves)[name].fills
    return keys.level_tank or (next(iter(tanks)) if len(tanks) == 1 else None)


def pair_in_model(site: Site, name: str) -> Pair | None:
    """The asset's start and stop levels in the network file, or None if either is missing."""
    tank = watched_tank(site, name)
    rules = [rule for rule in _filling_rules(site, name) if rule.tank == tank]
    starts_m, stops_m = ([r.level_m for r in rules if r.above == above] for above in (False, True))
    if not (starts_m and stops_m):
        return None
    return Pair(round(max(starts_m), 6), round(min(stops_m), 6))


def level_step_m(site: Site, name: str) -> float:
    """The step of an asset's levels if the PLC holds them as scaled integers, and else 0."""
    return max(resolution(site, name, quantity) for quantity in LEVELS)


def level_tolerance_m(site: Site, name: str) -> float:
    """How far a level that is read back may differ from the level that was written."""
    return max(0.51 * level_step_m(site, name), 0.001)


def _filling_rules(site: Site, name: str) -> list[LevelRule]:
    return [r for r in site.network.level_rules if r.link == name and r.above != r.state.open]
