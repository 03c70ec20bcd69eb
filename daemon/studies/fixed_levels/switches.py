"""Which of a site's assets a tank's level can switch, and which go by the same levels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from daemon.site.derived.level_switches import pair_in_model, watched_tank
from daemon.site.model import Site
from twin.formulation.problem import Problem
from twin.level_control.filling import tanks_filled
from twin.level_control.timetable import LevelSwitch

_SAME_LEVEL_M = 0.01


@dataclass(frozen=True)
class Switching:
    switches: tuple[LevelSwitch, ...]
    guessed: Mapping[str, str]  # assets whose tank was found by trial
    left_alone: Mapping[str, str]  # and why


def switching_of(site: Site, week: Problem) -> Switching:
    never_shut = [n for n, valve in site.valves.items() if valve.regulated and not valve.may_close]
    names = [name for name in (*site.pumps, *site.valves) if name not in never_shut]
    pumps_of = {name: pump for name in site.valves if (pump := _bypassed_pump(site, name))}
    tanks = {n: tank for n in names if n not in pumps_of and (tank := watched_tank(site, n))}
    unknown = [name for name in names if name not in tanks and name not in pumps_of]
    guessed = tanks_filled(week, unknown, pumps_of) if unknown else {}
    switches = []
    for group in _groups(site, [name for name in names if name not in pumps_of]):
        known = [each[name] for each in (tanks, guessed) for name in group if name in each]
        pairs = (pair_in_model(site, n) for n in group if known and tanks.get(n) == known[0])
        bypasses = tuple(name for name in names if pumps_of.get(name) in group)
        if known:
            switches.append(LevelSwitch(known[0], group, bypasses, next(filter(None, pairs), None)))
    switched = {link: switch.tank for switch in switches for link in switch.links}
    left_alone = dict.fromkeys(never_shut, "it holds a setting, and may not close")
    left_alone |= {name: "it fills no tank" for name in names if name not in switched}
    guessed = {name: tank for name, tank in guessed.items() if switched[name] == tank}
    return Switching(tuple(switches), guessed, left_alone)


def _groups(site: Site, names: list[str]) -> list[tuple[str, ...]]:
    """Assets that must run together share one pair of levels."""
    groups = {name: {name} for name in names}
    for tie in (tie for tie in site.interlocks.values() if tie.together):
        joined = set[str]().union(*(groups.get(name, ()) for name in tie.assets))
        groups |= dict.fromkeys(joined, joined)
    return list(dict.fromkeys(tuple(n for n in names if n in groups[name]) for name in names))


def _bypassed_pump(site: Site, valve: str) -> str | None:
    """One with which it may not be open, or at whose stop level the file's controls open it."""
    if watched_tank(site, valve) or site.valves[valve].regulated:
        return None
    for tie in (each for each in site.interlocks.values() if each.max_running == 1):
        others = [name for name in tie.assets if name != valve]
        if len(others) == 1 and others[0] in site.pumps:
            return others[0]
    for rule in (
        r for r in site.network.level_rules if r.link == valve and r.above and r.state.open
    ):
        for pump in site.pumps:
            pair = pair_in_model(site, pump)
            is_mirrored = pair and abs(pair.stop_m - rule.level_m) < _SAME_LEVEL_M
            if is_mirrored and watched_tank(site, pump) == rule.tank:
                return pump
    return None
