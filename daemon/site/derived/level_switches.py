"""The tank by whose level a PLC switches each asset, and the levels that the model gives it."""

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
    """By the site file, else by the network file's controls, else by the layout."""
    keys = site.pumps[name] if name in site.pumps else site.valves[name]
    started_by = {rule.tank for rule in _filling_rules(site, name) if rule.state.open}
    tanks = started_by or served_tanks(site.network, site.valves)[name].fills
    return keys.level_tank or (next(iter(tanks)) if len(tanks) == 1 else None)


def pair_in_model(site: Site, name: str) -> Pair | None:
    tank = watched_tank(site, name)
    rules = [rule for rule in _filling_rules(site, name) if rule.tank == tank]
    starts_m, stops_m = ([r.level_m for r in rules if r.above == above] for above in (False, True))
    if not (starts_m and stops_m):
        return None
    return Pair(round(max(starts_m), 6), round(min(stops_m), 6))


def level_step_m(site: Site, name: str) -> float:
    """Where the PLC holds an asset's levels as scaled integers."""
    return max(resolution(site, name, quantity) for quantity in LEVELS)


def level_tolerance_m(site: Site, name: str) -> float:
    """How far one may read back from what was written."""
    return max(0.51 * level_step_m(site, name), 0.001)


def why_not_by_levels(site: Site, name: str) -> str:
    is_pump = name in site.pumps
    if site.pumps[name].min_speed if is_pump else site.valves[name].regulated:
        return "has a range of speeds or settings, and levels can only switch it; remove the range"
    if tie := next((t for t, k in site.interlocks.items() if name in (*k.assets, *k.needs)), None):
        return f"is in the interlock {tie!r}, which levels that are left alone would not keep"
    if watched_tank(site, name) is None:
        key = f"{'pumps' if is_pump else 'valves'}.{name}.level_tank"
        return f"fills no one tank; if its PLC fills one by level, name that in {key}"
    return ""


def _filling_rules(site: Site, name: str) -> list[LevelRule]:
    return [r for r in site.network.level_rules if r.link == name and r.above != r.state.open]
