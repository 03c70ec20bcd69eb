"""Valves take time to move. Those that open go before those that close, or pressure would dip."""

from __future__ import annotations

from collections.abc import Mapping

from daemon.control.records.details import Timeline
from daemon.site.derived.limits import Asset
from twin.hydraulics.network import Network
from twin.hydraulics.valve_kinds import OPENS_AS_SETTING_RISES
from twin.steps import Schedule, Steps


def staged(
    network: Network, assets: Mapping[str, Asset], schedule: Schedule, measured: Mapping[str, float]
) -> dict[str, Timeline]:
    def opening_s(valve: str, old: float, new: float) -> float:
        """How long the guard takes over a move that lets more water in; 0 for any other."""
        wider = new - old if network.links[valve].kind in OPENS_AS_SETTING_RISES else old - new
        return max(0.0, 60 * wider / assets[valve].max_change_per_min)

    standing = {name: measured.get(name, steps.values[0]) for name, steps in schedule.items()}
    lines = {
        name: [(0.0, min(max(setting, assets[name].min_setting), assets[name].max_setting))]
        for name, setting in standing.items()
    }
    for second in sorted({s for steps in schedule.values() for s in steps.times_s}):
        wanted = {name: steps.at(second) for name, steps in schedule.items()}
        takes_s = {name: opening_s(name, standing[name], wanted[name]) for name in wanted}
        lead_s = max(takes_s.values())
        for name, line in lines.items():
            at_s = max(0.0, second - lead_s) + (0 if takes_s[name] else lead_s)
            line.append((max(at_s, line[-1][0]), wanted[name]))
        standing = wanted
    return {name: tuple(Steps.of(line)) for name, line in lines.items()}
