"""What both valve controllers read from a plan request."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from daemon.control.conditions import conditions_of
from daemon.control.records.cycle import PlanRequest
from daemon.site.model import Site
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.run import state_of


def free_valves(
    site: Site, request: PlanRequest, valves: Iterable[str]
) -> tuple[list[str], Conditions]:
    """Return the valves that may be set, and the twin's conditions with the others held."""
    conditions, now = conditions_of(site, request), request.snapshot.at
    free, states = [], dict(conditions.states)
    for name in valves:
        if order := request.orders.in_force(now).get(name):
            states[name] = state_of(order.value, site.network.links[name].kind, regulated=True)
        elif name not in (*request.local, *request.unavailable):
            free.append(name)
    return free, replace(conditions, states=states)


def measured_settings(request: PlanRequest, valves: Iterable[str]) -> dict[str, float]:
    """Return the setting of each of these valves for which it is known."""
    values = request.snapshot.values
    return {name: values[f"{name}.setting"] for name in valves if f"{name}.setting" in values}


def measured_pressures_m(request: PlanRequest, nodes: Iterable[str]) -> dict[str, float]:
    """Return the pressure at each of these nodes that has a good reading."""
    measured = request.snapshot.measured
    return {node: measured[f"{node}.pressure"] for node in nodes if f"{node}.pressure" in measured}
