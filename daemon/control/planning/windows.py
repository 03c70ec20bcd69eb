"""Outages and orders as the guard will carry them out, so that a plan can keep them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import pairwise

from daemon.control.records.orders import Override
from daemon.site.derived.interlocks import Group
from twin.formulation.problem import Asset, Problem, Window
from twin.schedule.search.grid_refinement import with_values
from twin.steps import DAY_S, HOUR_S


def window_of(asset: Asset, order: Override, now: datetime, horizon_s: int) -> Iterator[Window]:
    from_s, until_s = (round(min(second, horizon_s)) for second in order.span_s(now))
    if from_s < until_s:
        yield Window(from_s, until_s, asset.is_running(order.value))


def pinned(asset: Asset, order: Override, now: datetime, horizon_s: int) -> Asset:
    """With the order's speed or setting, for as much of its time as the asset may run."""
    if len(asset.values) <= 2 or not asset.is_running(order.value):
        return asset
    spans = (
        (max(run.from_s, ordered.from_s), min(run.until_s, ordered.until_s))
        for ordered in window_of(asset, order, now, horizon_s)
        for run in asset.windows
        if run.running
    )
    pins = (
        Window(from_s, until_s, True, order.value) for from_s, until_s in spans if from_s < until_s
    )
    return with_values(replace(asset, windows=(*asset.windows, *pins)), asset.values[1:])


def reconciled(
    problem: Problem, group: Group, assets: Sequence[Asset], held: Mapping[str, bool]
) -> Iterator[Asset]:
    """The assets of one group, whose other members are `held`, with windows that agree."""
    free_s = {asset.id: _free_from_s(asset, problem.grid_s) for asset in assets}
    edges_s = {edge for asset in assets for w in asset.windows for edge in (w.from_s, w.until_s)}
    edges_s |= {0, problem.horizon_s, *(min(each, problem.horizon_s) for each in free_s.values())}
    windows: dict[str, list[Window]] = {asset.id: [] for asset in assets}
    for from_s, until_s in pairwise(sorted(edges_s)):
        locked = [asset for asset in assets if from_s < free_s[asset.id]]
        for name, running in _imposed(group, assets, locked, held, from_s).items():
            own = windows[name]
            goes_on = own and (own[-1].until_s, own[-1].running) == (from_s, running)
            own.append(Window(own.pop().from_s if goes_on else from_s, until_s, running))
    return (replace(asset, windows=tuple(windows[asset.id])) for asset in assets)


def _imposed(
    group: Group,
    assets: Sequence[Asset],
    locked: Sequence[Asset],
    held: Mapping[str, bool],
    second: int,
) -> dict[str, bool]:
    """Off wins, and stops what cannot run without it. A forced run waits until it can be made."""
    asked = [(a.id, w.running) for a in assets for w in a.windows if w.from_s <= second < w.until_s]
    given = {**held, **{name: False for name, running in asked if not running}}
    if group.allows(given):
        given |= {a.id: False for a in assets if not group.allows({a.id: True, **given})}
    waiting = {a.id: a.is_running(a.past.value) for a in locked if a.past}
    for name, _ in asked:
        is_free = name not in given and waiting.get(name, True)
        if is_free and group.allows({**waiting, **given, name: True}):
            given[name] = True
    return {name: running for name, running in given.items() if name not in held}


def _free_from_s(asset: Asset, grid_s: int) -> int:
    """When the guard will first let it switch: after its run or its rest, and with a start left."""
    if (past := asset.past) is None:
        return 0
    if asset.is_running(past.value):
        waits_s = [asset.min_run_s - past.held_s]
    else:
        waits_s, ages_s = [asset.min_rest_s - past.held_s], sorted(past.start_ages_s)
        for span_s, most in ((DAY_S, asset.max_starts), (HOUR_S, asset.max_starts_per_hour)):
            if most and len(ages_s) >= most:
                waits_s.append(span_s - ages_s[most - 1])
    return math.ceil(max(0.0, *waits_s) / grid_s) * grid_s
