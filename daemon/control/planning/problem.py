"""A request of the live loop, as a scheduling problem."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime

from daemon.control.conditions import conditions_of, rates_of
from daemon.control.planning.envelopes import within_envelopes
from daemon.control.planning.output_limits import with_past_outputs
from daemon.control.planning.storage import free_to_finish, horizon_until
from daemon.control.planning.windows import pinned, reconciled, window_of
from daemon.control.records.cycle import PlanRequest, ValvePlan
from daemon.control.records.usage import Usage
from daemon.problems.schedule.problem import live_problem
from daemon.site.derived.assets import duty_assets, limits_of
from daemon.site.derived.interlocks import Group
from daemon.site.derived.limits import Limits
from daemon.site.model import Site
from twin.formulation.constraints.interlocks import is_on
from twin.formulation.problem import Asset, Past, Problem, TankLimits
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.network import LinkState
from twin.hydraulics.run import value_of
from twin.steps import Steps


def problem_of(site: Site, request: PlanRequest, duties: Mapping[str, ValvePlan]) -> Problem:
    """What is left to decide once the duties have set their valves."""
    limits, others = limits_of(site), duty_assets(site)
    given = {name: line for duty in duties.values() for name, line in duty.schedule.items()}
    conditions = horizon_until(request.finish, conditions_of(site, request))
    conditions = replace(conditions, regulated=conditions.regulated | given.keys())
    problem = live_problem(
        site, conditions, rates_of(site, request, conditions), request.supplied_m3
    )
    left_out = {*request.local, *request.unavailable, *others}
    assets = tuple(
        _as_it_is(a, request, conditions) for a in problem.assets if a.id not in left_out
    )
    held = {name: _present_value(site, name, conditions) for name in request.unavailable}
    fixed = {name: Steps.constant(value) for name, value in held.items() if value is not None}
    # A tank that only local control can move is not the plan's to keep.
    theirs = {tank for name in request.local for tank in limits.assets[name].fills}
    theirs -= {tank for asset in assets for tank in limits.assets[asset.id].fills}
    theirs |= request.assumed_levels_m.keys()
    previous = {
        a.id: steps_of(a, request.previous[a.id]) for a in assets if a.id in request.previous
    }
    problem = replace(
        problem,
        network=site.network.adjusted(request.outlook.pump_wear),
        assets=assets,
        fixed=fixed | {name: Steps.of(line) for name, line in given.items()},
        tanks={
            n: _with_reserve(n, t, request) for n, t in problem.tanks.items() if n not in theirs
        },
        previous=previous if previous and len(previous) == len(assets) else None,
    )
    problem, orders = _interlocked(problem, limits), request.orders.overrides
    problem = free_to_finish(within_envelopes(site, problem, request.reaches), request.finish)
    assets = tuple(
        pinned(a, orders[a.id], request.snapshot.at, problem.horizon_s) if a.id in orders else a
        for a in problem.assets
    )
    return with_past_outputs(replace(problem, assets=assets), request.outputs_m3s)


def _present_value(site: Site, link: str, conditions: Conditions) -> float | None:
    state, kind = conditions.states.get(link), site.network.links[link].kind
    return None if state is None else value_of(state, kind, link in conditions.regulated)


def _with_reserve(name: str, tank: TankLimits, request: PlanRequest) -> TankLimits:
    if extra_m := request.outlook.reserve_m.get(name):
        tank = replace(tank, extra_reserve_m=Steps.constant(extra_m))
    if order := request.orders.reserves.get(name):
        tank = replace(tank, min_level_m=max(tank.min_level_m, order.level_m))
    return tank


def _as_it_is(asset: Asset, request: PlanRequest, conditions: Conditions) -> Asset:
    usage, now = request.usage.get(asset.id), request.snapshot.at
    past = _past(asset, usage, now, conditions.states.get(asset.id)) if usage else None
    windows = list(asset.windows)
    if override := request.orders.overrides.get(asset.id):
        windows += window_of(asset, override, now, conditions.duration_s)
    return replace(asset, past=past, windows=tuple(windows))


def _past(asset: Asset, usage: Usage, now: datetime, state: LinkState | None) -> Past:
    setting = state.setting if state and state.setting is not None else asset.values[-1]
    held_s = (now - usage.since).total_seconds()
    return Past(
        value=_running_at(asset, setting) if usage.running else asset.values[0],
        held_s=held_s,
        start_ages_s=tuple((now - start).total_seconds() for start in usage.starts),
        run_s=usage.run_s,
    )


def _running_at(asset: Asset, value: float) -> float:
    """The nearest that it can run at. So a fixed-speed pump's "1" is that speed."""
    if asset.continuous:
        return min(max(value, asset.values[1]), asset.values[-1])
    return min(asset.values[1:], key=lambda choice: abs(choice - value))


def steps_of(asset: Asset, line: Iterable[tuple[float, float]]) -> Steps:
    """What a live plan commands, in the values of the twin."""
    return Steps.of((s, _running_at(asset, v) if asset.is_running(v) else v) for s, v in line)


def _interlocked(problem: Problem, limits: Limits) -> Problem:
    """With the interlocks that are ours to keep, and windows that agree with them."""
    ours = {asset.id: asset for asset in problem.assets}
    held = {name: is_on(problem, name, steps.at(0)) for name, steps in problem.fixed.items()}
    kept = set()
    for group in dict.fromkeys(map(limits.group_of, ours)):
        members = [ours[name] for name in group.members if name in ours]
        if not all(name in ours or name in held for name in group.members):
            group = Group(group.members)  # a request from before the site had this interlock
        ours |= {asset.id: asset for asset in reconciled(problem, group, members, held)}
        kept |= {rule.name for rule in group.rules}
    interlocks = tuple(each for each in problem.interlocks if each.name in kept)
    return replace(problem, assets=tuple(ours.values()), interlocks=interlocks)
