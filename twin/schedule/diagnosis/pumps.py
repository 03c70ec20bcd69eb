"""Pumps that can never run within their limits, and forced runs that cannot be kept."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from twin.hydraulics.zones import zone_of_nodes
from twin.schedule.diagnosis.allowed import Allowed
from twin.schedule.diagnosis.cause import Cause, Limit, UnusablePump
from twin.schedule.diagnosis.extremes import SLACK, Extremes, Trail, UnsettledError
from twin.schedule.diagnosis.lifting import limits_of
from twin.steps import HOUR_S

SLACK_M = 0.05


def bars_of(extremes: Extremes) -> Iterator[UnusablePump]:
    problem = extremes.problem
    network, limits = problem.network, limits_of(problem)
    zone = zone_of_nodes(network, network.pumps)
    for pump in (asset.id for asset in problem.assets if asset.id in network.pumps):
        meters = [meter.name for meter in problem.rates.meters if pump in meter.pumps]
        sources = [n for n in network.reservoirs if zone[n] == zone[network.links[pump].start]]
        places = {"power cap": meters, "source capacity": sources}
        with suppress(UnsettledError):
            flow, running = extremes.flow(pump), extremes.any_time.running(pump)
            least_m3s = extremes.no_flow_m3s(pump)
            if (most_m3s := extremes.most(flow, running, least_m3s)) < least_m3s:
                yield UnusablePump(pump, None, most_m3s * HOUR_S)
                continue
            for limit in (each for each in limits if each.place in places.get(each.kind, [pump])):
                if (nearest := _beyond(extremes, pump, limit)) is not None:
                    yield UnusablePump(pump, limit, nearest)


def forced_run(extremes: Extremes, allowed: Allowed, pump: str) -> Cause | None:
    flow, least_m3s, trail = extremes.flow(pump), extremes.no_flow_m3s(pump), Trail()
    for period in (each for each in allowed.periods if pump in each.forced):
        if (
            pump in allowed.barred
            or extremes.most(flow, period.choices, least_m3s, trail) < least_m3s
        ):
            return Cause("forced run", (pump,), period.from_s)
    return None


def _beyond(extremes: Extremes, pump: str, limit: Limit) -> float | None:
    """The nearest that the running pump comes to a limit, if it never keeps it."""
    network, running = extremes.problem.network, extremes.any_time.running(pump)
    match limit.kind:
        case "least pump flow":
            enough = limit.bound / HOUR_S * (1 - SLACK)
            most = extremes.most(extremes.flow(pump), running, enough)
            return most * HOUR_S if most < enough else None
        case "suction pressure":
            inlet, enough = network.node_index[network.links[pump].start], limit.bound - SLACK_M
            most = extremes.most(lambda solved: float(solved.pressures_m[inlet]), running, enough)
            return most if most < enough else None
        case "power cap":
            measure, unit = extremes.power(pump), 1
        case "most pump flow":
            measure, unit = extremes.flow(pump), HOUR_S
        case "source capacity":
            measure, unit = extremes.inflow(limit.place, -1), HOUR_S
        case _:
            return None
    enough = limit.bound / unit * (1 + SLACK)
    least = extremes.least_running(measure, pump, enough)
    return least * unit if least > enough else None
