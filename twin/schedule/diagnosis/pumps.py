"""Pumps that can never run within their limits, and forced runs that cannot be kept."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from twin.formulation.constraints.catalogue import constraints_of
from twin.formulation.constraints.switching import ForcedRun
from twin.formulation.rows import (
    AT_LEAST,
    AT_MOST,
    ChannelBound,
    FlowBound,
    Power,
    Row,
    SuctionBound,
    Supply,
)
from twin.hydraulics.topology import Zones
from twin.schedule.diagnosis.allowed import Allowed
from twin.schedule.diagnosis.cause import Cause, UnusablePump
from twin.schedule.diagnosis.extremes import SLACK, Extremes, Trail, UnsettledError
from twin.steps import HOUR_S

SLACK_M = 0.05


def bars_of(extremes: Extremes) -> Iterator[UnusablePump]:
    problem = extremes.problem
    stated = [each for each in reversed(constraints_of(problem)) if each.limit]
    for pump in (asset.id for asset in problem.assets if asset.id in problem.network.pumps):
        with suppress(UnsettledError):
            flow, running = extremes.flow(pump), extremes.any_time.running(pump)
            least_m3s = extremes.no_flow_m3s(pump)
            if (most_m3s := extremes.most(flow, running, least_m3s)) < least_m3s:
                yield UnusablePump(pump, None, most_m3s * HOUR_S)
                continue
            for constraint in stated:
                for row in constraint.rows():
                    if (nearest := _beyond(extremes, pump, row)) is not None:
                        yield UnusablePump(pump, constraint.limit, nearest)


def forced_run(extremes: Extremes, allowed: Allowed, pump: str) -> Cause | None:
    flow, least_m3s, trail = extremes.flow(pump), extremes.no_flow_m3s(pump), Trail()
    for period in (each for each in allowed.periods if pump in each.forced):
        if (
            pump in allowed.barred
            or extremes.most(flow, period.choices, least_m3s, trail) < least_m3s
        ):
            return Cause(ForcedRun.kind.in_diagnosis, (pump,), period.from_s)
    return None


def _beyond(extremes: Extremes, pump: str, row: Row) -> float | None:
    """Return the nearest that a running pump comes to a bound, if it never keeps it."""
    network, running = extremes.problem.network, extremes.any_time.running(pump)
    match row:
        case FlowBound() if row.pump == pump and row.sense == AT_LEAST:
            enough = row.bound_m3s * (1 - SLACK)
            most = extremes.most(extremes.flow(pump), running, enough)
            return most * HOUR_S if most < enough else None
        case SuctionBound() if row.pump == pump:
            inlet, enough = network.node_index[network.links[pump].start], row.least_m - SLACK_M
            most = extremes.most(lambda solved: float(solved.pressures_m[inlet]), running, enough)
            return most if most < enough else None
        case FlowBound() if row.pump == pump:
            measure, bound, unit = extremes.flow(pump), row.bound_m3s, HOUR_S
        case ChannelBound(Power(_, pumps), sense, bound) if pump in pumps and sense == AT_MOST:
            measure, unit = extremes.power(pump), 1
        case ChannelBound(Supply(source), sense, bound) if sense == AT_MOST:
            if source not in Zones.between_pumps(network).sources_before(pump):
                return None
            measure, unit = extremes.inflow(source, -1), HOUR_S
        case _:
            return None
    enough = bound * (1 + SLACK)
    least = extremes.least_running(measure, pump, enough)
    return least * unit if least > enough else None
