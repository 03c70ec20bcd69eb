"""The reserves that change with the time of day: those stated, and those of the design events."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from daemon.site.derived.conditions import conditions_at
from daemon.site.derived.floors import band_m, design_reserves
from daemon.site.model import Site
from daemon.site.sections.calendar import Horizon
from daemon.site.sections.water import Tank
from twin.formulation.constraints.reserves import DesignReserve
from twin.hydraulics.conditions import Conditions
from twin.steps import HOUR_S, Steps


def design_constraints(site: Site, conditions: Conditions) -> Iterator[DesignReserve]:
    """Yield a constraint for each tank in which the design events need more than its band keeps."""
    clock = conditions.local()
    hours_s = range(-60 * clock.minute - clock.second, conditions.duration_s, HOUR_S)
    for tank, hourly_m in design_reserves(site).levels_m.items():
        if max(hourly_m) > band_m(site, tank)[0]:
            levels_m = ((s, hourly_m[conditions.local(s).hour]) for s in hours_s)
            yield DesignReserve(tank, Steps.of(levels_m))


def reserves_in_force_m(site: Site, now: datetime) -> dict[str, float]:
    """The level that each tank with a timed reserve must hold at an instant."""
    moment = replace(conditions_at(site, now.replace(microsecond=0)), duration_s=1)
    levels_m = {each.place: each.least_m.at(0) for each in design_constraints(site, moment)}
    for tank, keys in site.tanks.items():
        for each in keys.reserves:
            if Horizon(moment, site.holidays.calendar()).spans_s(each.start, each.until, each.days):
                levels_m[tank] = max(each.least_level_m(site.network, tank), levels_m.get(tank, 0))
    return levels_m


def highest_reserve_m(site: Site, tank: str) -> float:
    """The highest level that a tank must hold at any time of the week."""
    stated = site.tanks.get(tank, Tank()).reserves
    levels_m = [reserve.least_level_m(site.network, tank) for reserve in stated]
    return max([band_m(site, tank)[0], *levels_m, *design_reserves(site).levels_m.get(tank, ())])
