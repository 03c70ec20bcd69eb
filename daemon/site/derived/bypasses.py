"""Pumps with a bypass, and the interlocks that they have where the site file states none."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from daemon.site.derived.level_switches import pair_in_model, watched_tank
from daemon.site.sections.interlocks import Interlock
from twin.hydraulics.topology import Zones

if TYPE_CHECKING:
    from daemon.site.model import Site

_SAME_LEVEL_M = 0.01


@dataclass(frozen=True)
class Bypass:
    """A link beside scheduled pumps, which the file's controls never shut while those all rest."""

    link: str
    pumps: tuple[str, ...]
    kept_apart: tuple[str, ...]
    """The pumps that those controls never run while it is open."""

    @property
    def paths(self) -> tuple[str, ...]:
        """The pumps and the link."""
        return *self.pumps, self.link


def bypasses_of(site: Site) -> list[Bypass]:
    """Find the bypasses from the layout and from the levels in the network file's controls."""
    network, found = site.network, {}
    rules = [rule for rule in network.level_rules if rule.link not in network.pumps]
    for opening in (rule for rule in rules if rule.above and rule.state.open):
        link, tank = opening.link, opening.tank
        shutting = (r for r in rules if (r.link, r.tank) == (link, tank) and not r.state.open)
        if (shut_m := max((r.level_m for r in shutting if not r.above), default=None)) is None:
            continue
        zones = Zones.between_pumps(network, [link])
        ends = set(zones.ends(link))
        pumps = tuple(p for p in site.pumps if len(ends) == 2 and set(zones.ends(p)) == ends)
        # How far each pump's run reaches into the time for which the link is open, at either end.
        overlaps_m = {
            pump: (pair.start_m - shut_m, pair.stop_m - opening.level_m)
            for pump in pumps
            if watched_tank(site, pump) == tank and (pair := pair_in_model(site, pump))
        }
        if any(min(each) > -_SAME_LEVEL_M for each in overlaps_m.values()):
            apart = tuple(pump for pump, each in overlaps_m.items() if max(each) < _SAME_LEVEL_M)
            found[link] = Bypass(link, pumps, apart)
    return list(found.values())


def is_commanded(site: Site, bypass: Bypass) -> bool:
    """Whether the daemon can switch a bypass and its pumps at will, which an interlock needs."""
    valve = site.valves.get(bypass.link)
    can_shut = valve is not None and (valve.may_close or not valve.regulated)
    return can_shut and set(bypass.paths).isdisjoint(site.live.by_levels)


def interlocks_in_force(site: Site) -> dict[str, Interlock]:
    """Return the site's interlocks, with what they leave unsaid about a pump and its bypass."""
    tables = dict(site.interlocks)
    for bypass in (each for each in bypasses_of(site) if is_commanded(site, each)):
        link = bypass.link
        stated = [t for t in site.interlocks.values() if link in (*t.assets, *t.needs)]
        stated = [t for t in stated if {*t.assets, *t.needs} & {*bypass.pumps}]
        if any(table.together or table.needs or table.min_running == 0 for table in stated):
            continue
        if not any(table.min_running for table in stated):
            one_open = Interlock(assets=bypass.paths, min_running=1)
            tables.setdefault(f"{' or '.join(bypass.paths)}, by default", one_open)
        for pump in bypass.kept_apart:
            if not any(table.max_running and pump in table.assets for table in stated):
                apart = Interlock(assets=(pump, link), max_running=1, make_before_break=True)
                tables.setdefault(f"{pump} apart from {link}, by default", apart)
    return tables
