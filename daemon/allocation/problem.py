"""A site as an allocation problem."""

from __future__ import annotations

import math
from dataclasses import replace
from datetime import datetime

from daemon.planning.problem import offline_problem
from daemon.site.allocation import Allocation, InletValve
from daemon.site.assets import si_per_setting_unit
from daemon.site.model import Site
from daemon.site.water import Source as SourceKeys
from twin.allocate.problem import AllocationProblem, Inlet, Source, breaker_valves
from twin.schedule.problem import Problem
from twin.steps import DAY_S, HOUR_S, Steps

GRID_STEP_M = 0.05
GRID_STEPS = 100  # across the range of a valve whose setting is not in metres


def allocation_problem(
    site: Site, start: datetime | None = None, day: bool = False
) -> AllocationProblem:
    """One moment, or each period of the site's horizon. By default the network file's start."""
    problem = over_horizon(site, offline_problem(site, start))
    return problem if day else replace(problem, period_s=None, max_moves=None, volumes=())


def over_horizon(site: Site, shared: Problem) -> AllocationProblem:
    """Prices, pressures and daily volumes are those that a pump schedule would keep."""
    keys, network = site.allocation or Allocation(), site.network
    valves = {name: _inlet(each, network.links[name].kind) for name, each in keys.valves.items()}
    days = range(math.ceil(shared.horizon_s / DAY_S))
    return AllocationProblem(
        network=shared.network,
        conditions=shared.conditions,
        sources={
            name: _source(site.sources.get(name, SourceKeys()), prices)
            for name, prices in shared.rates.water_per_m3.items()
        },
        valves=valves or breaker_valves(network),
        min_pressure_m=shared.min_pressure_m,
        max_pressure_m=shared.max_pressure_m,
        period_s=keys.period_minutes * 60,
        max_moves=None
        if keys.max_moves is None
        else Steps.of((k * DAY_S, (k + 1) * keys.max_moves) for k in days),
        volumes=shared.volumes,
    )


def on_grid(problem: AllocationProblem, step: float | None) -> AllocationProblem:
    """With `step`, in the site file's units, as each valve's resolution; or a usual one."""
    valves = {}
    for name, valve in problem.valves.items():
        kind, span = problem.network.links[name].kind, valve.max_setting - valve.min_setting
        wanted = GRID_STEP_M if kind in ("PBV", "PRV") else span / GRID_STEPS
        wanted = step * si_per_setting_unit(kind) if step else wanted
        if valve.resolution:  # the grid keeps to settings that the valve can take
            wanted = max(1, round(wanted / valve.resolution)) * valve.resolution
        valves[name] = replace(valve, resolution=wanted)
    return replace(problem, valves=valves)


def _inlet(keys: InletValve, kind: str) -> Inlet:
    given = keys.min_setting, keys.max_setting, keys.resolution or 0.0, keys.max_move or math.inf
    return Inlet(*(value * si_per_setting_unit(kind) for value in given))


def _source(keys: SourceKeys, prices: Steps) -> Source:
    return Source(
        prices,
        capacity_m3s=math.inf if keys.capacity_m3h is None else keys.capacity_m3h / HOUR_S,
        min_take_m3s=keys.min_take_m3h / HOUR_S,
        fixed_charge_per_h=keys.fixed_charge_per_day / 24,
        running_charge_per_h=keys.running_charge_per_hour,
    )
