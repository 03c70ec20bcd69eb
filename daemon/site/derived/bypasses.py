"""Pumps with a bypass, and the interlocks that they have where the site file states none."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from daemon.site.derived.level_switches import pair_in_model, watched_tank
from daemon.site.sections.assets import Valve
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
    follows: str | None = None
    """Its only pump, if they shut it at that pump's start level and open it at its stop level."""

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
            mirrored = (p for p in apart if min(overlaps_m[p]) > -_SAME_LEVEL_M)
            found[link] = Bypass(
                link, pumps, apart, next(mirrored, None) if len(pumps) == 1 else None
            )
    return list(found.values())


def bypasses_following(site: Site, pump: str) -> tuple[str, ...]:
    """Return the bypasses that the file's controls switch at exactly this pump's levels."""
    return tuple(each.link for each in bypasses_of(site) if each.follows == pump)


def followers_of(site: Site) -> dict[str, str]:
    """Return each bypass that the PLC switches with a pump in `live.by_levels`, with that pump."""
    return {link: pump for pump in site.live.by_levels for link in bypasses_following(site, pump)}


def why_not_by_levels(site: Site, name: str) -> str:
    """Explain why an asset cannot be worked by its levels, or return "" if it can."""
    is_pump = name in site.pumps
    if site.pumps[name].min_speed if is_pump else site.valves[name].regulated:
        return "has a range of speeds or settings, and levels can only switch it; remove the range"
    if name in followers_of(site):
        return ""
    changeover = {name, *bypasses_following(site, name)}
    for interlock, keys in site.interlocks.items():
        is_kept = {*keys.assets} == changeover and not (keys.together or keys.needs)
        if name in (*keys.assets, *keys.needs) and not is_kept:
            return f"is in the interlock {interlock!r}, which start and stop levels cannot keep"
    if watched_tank(site, name) is None:
        key = f"{'pumps' if is_pump else 'valves'}.{name}.level_tank"
        return f"does not fill exactly one tank; if a tank's level switches it, name it in {key}"
    return ""


def with_bypasses(site: Site) -> Site:
    """Complete a site with what it leaves unsaid about its bypasses.

    One that follows a pump's levels is planned with that pump, and is never commanded itself.
    """
    if followers := followers_of(site):
        valves, live = dict(site.valves), site.live
        for link, name in followers.items():
            pump = site.pumps[name]
            keys = {
                "min_run_minutes": pump.min_rest_minutes,
                "min_rest_minutes": pump.min_run_minutes,
            }
            valves.setdefault(
                link, Valve().model_copy(update={"max_starts": pump.max_starts + 1, **keys})
            )
        site = site.model_copy(update={"valves": valves})
        tables = (table.valves for table in (site.allocation, site.rationing) if table)
        every = dict.fromkeys([*site.pumps, *valves, *(name for each in tables for name in each)])
        lists = {
            "control": every if live.control is None else live.control,
            "by_levels": live.by_levels,
            "restores_levels": live.restores_levels,
        }
        without = {
            key: tuple(n for n in names if n not in followers) for key, names in lists.items()
        }
        site = site.model_copy(update={"live": live.model_copy(update=without)})
    return site.model_copy(update={"interlocks": _interlocks_in_force(site)})


def is_commanded(site: Site, bypass: Bypass) -> bool:
    """Whether a plan decides when a bypass and its pumps switch, which an interlock needs."""
    if bypass.follows in site.live.by_levels:
        return True
    valve = site.valves.get(bypass.link)
    can_shut = valve is not None and (valve.may_close or not valve.regulated)
    return can_shut and set(bypass.paths).isdisjoint(site.live.by_levels)


def _interlocks_in_force(site: Site) -> dict[str, Interlock]:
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
