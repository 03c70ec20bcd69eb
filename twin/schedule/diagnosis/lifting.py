"""A problem's limits one by one, and the problem without some of them."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from twin.formulation.margin import Margin
from twin.formulation.problem import Asset, Problem, Window
from twin.schedule.diagnosis.cause import Limit, LimitKind
from twin.steps import HOUR_S

# A search needs some bound on switching, so these stand for none.
MOST_SWITCHES, SHORTEST_SPELL_S = 48, 300

_ASSET_WITHOUT: dict[LimitKind, dict[str, Any]] = {
    "least pump flow": {"min_flow_m3s": None},
    "most pump flow": {"max_flow_m3s": None},
    "suction pressure": {"min_suction_m": None},
    "changes of setting": {"max_changes": MOST_SWITCHES, "max_step": math.inf},
    "starts": {"max_starts": MOST_SWITCHES},
    "starts in an hour": {"max_starts_per_hour": None},
    "minimum run": {"min_run_s": SHORTEST_SPELL_S},
    "minimum rest": {"min_rest_s": SHORTEST_SPELL_S},
}
_KIND_OF_MARGIN = {
    "time run when forbidden": "off window",
    "time off in a forced run": "forced run",
    "time against an interlock": "interlock",
    "changes of output in 24 h": "changes of output",
    "change of setting": "changes of setting",
    "starts in 24 h": "starts",
}


def limits_of(problem: Problem) -> list[Limit]:
    """Those on the plant come before those on the water."""
    of_assets = (limit for asset in problem.assets for limit in _of_asset(asset))
    ties = (Limit("interlock", each.name) for each in problem.interlocks)
    return list(dict.fromkeys((*of_assets, *ties, *_of_supplies(problem), *_of_water(problem))))


def is_broken_by(limit: Limit, margin: Margin) -> bool:
    kind = _KIND_OF_MARGIN.get(margin.limit, margin.limit)
    is_then = not limit.until_s or limit.from_s <= margin.at_s <= limit.until_s
    return margin.broken and kind == limit.kind and limit.place in ("", margin.place) and is_then


def lifted(problem: Problem, limits: Collection[Limit]) -> Problem:
    for limit in limits:
        problem = replace(problem, **_without(problem, limit))
    return problem


def _of_asset(asset: Asset) -> Iterator[Limit]:
    name = asset.id
    yield from (_of_window(name, window) for window in asset.windows)
    if asset.min_flow_m3s:
        yield Limit("least pump flow", name, asset.min_flow_m3s * HOUR_S)
    if asset.max_flow_m3s:
        yield Limit("most pump flow", name, asset.max_flow_m3s * HOUR_S)
    if asset.min_suction_m is not None:
        yield Limit("suction pressure", name, asset.min_suction_m)
    if len(asset.values) > 2:
        yield Limit("changes of setting", name, asset.max_changes)
    yield Limit("starts", name, asset.max_starts)
    if asset.max_starts_per_hour:
        yield Limit("starts in an hour", name, asset.max_starts_per_hour)
    if asset.min_run_s > SHORTEST_SPELL_S:
        yield Limit("minimum run", name, asset.min_run_s / 60)
    if asset.min_rest_s > SHORTEST_SPELL_S:
        yield Limit("minimum rest", name, asset.min_rest_s / 60)


def _of_window(asset: str, window: Window) -> Limit:
    kind: LimitKind = "forced run" if window.running else "off window"
    return Limit(kind, asset, 0, window.from_s, window.until_s)


def _of_supplies(problem: Problem) -> Iterator[Limit]:
    yield from (Limit("power cap", name, kw) for name, kw in problem.max_power_kw.items())
    for name, most_m3s in problem.max_supply_m3s.items():
        yield Limit("source capacity", name, most_m3s * HOUR_S)
    for each in problem.volumes:
        if each.max_m3 < math.inf:
            yield Limit("daily volume", each.source, each.max_m3, each.from_s, each.until_s)
        if each.min_m3:
            yield Limit("minimum take", each.source, each.min_m3, each.from_s, each.until_s)
    for output in problem.outputs:
        if output.max_change_m3s < math.inf:
            yield Limit("change of output", output.source, output.max_change_m3s * HOUR_S)
        if output.max_changes is not None:
            yield Limit("changes of output", output.source, output.max_changes)


def _of_water(problem: Problem) -> Iterator[Limit]:
    for name, tank in problem.tanks.items():
        if tank.min_turnover:
            yield Limit("daily turnover", name, 100 * tank.min_turnover)
        yield from (Limit("target level", name, m, s, s) for s, m in tank.targets_m)
        yield Limit("end level", name, problem.end_level_m(name))
    if problem.max_pressure_m:
        yield Limit("maximum pressure", "")
    if any(floor_m > 0 for floor_m in problem.pressure_floors_m.values()):
        yield Limit("minimum pressure", "")


def _without(problem: Problem, limit: Limit) -> dict[str, Any]:
    """The fields of the problem that change."""
    place = limit.place

    def but(by_name: Mapping[str, float]) -> dict[str, float]:
        return {name: value for name, value in by_name.items() if name != place}

    def tank(**changes: Any) -> dict[str, Any]:
        return {"tanks": {**problem.tanks, place: replace(problem.tanks[place], **changes)}}

    def volume(**changes: Any) -> dict[str, Any]:
        volumes = [
            replace(each, **changes)
            if (each.source, each.from_s, each.until_s) == (place, limit.from_s, limit.until_s)
            else each
            for each in problem.volumes
        ]
        return {"volumes": tuple(v for v in volumes if v.min_m3 or v.max_m3 < math.inf)}

    def output(**changes: Any) -> dict[str, Any]:
        outputs = [replace(o, **changes) if o.source == place else o for o in problem.outputs]
        kept = (o for o in outputs if o.max_changes is not None or o.max_change_m3s < math.inf)
        return {"outputs": tuple(kept)}

    match limit.kind:
        case "power cap":
            return {"max_power_kw": but(problem.max_power_kw)}
        case "source capacity":
            return {"max_supply_m3s": but(problem.max_supply_m3s)}
        case "daily volume":
            return volume(max_m3=math.inf)
        case "minimum take":
            return volume(min_m3=0.0)
        case "change of output":
            return output(max_change_m3s=math.inf)
        case "changes of output":
            return output(max_changes=None)
        case "interlock":
            return {"interlocks": tuple(each for each in problem.interlocks if each.name != place)}
        case "daily turnover":
            return tank(min_turnover=0.0)
        case "target level":
            targets_m = problem.tanks[place].targets_m
            return tank(targets_m=tuple(each for each in targets_m if each[0] != limit.from_s))
        case "end level":
            return tank(end_level_m=problem.network.tanks[place].min_level_m)
        case "maximum pressure":
            return {"max_pressure_m": {}}
        case "minimum pressure":  # consumers must still have water
            wet_m = {node: min(floor_m, 0.0) for node, floor_m in problem.min_pressure_m.items()}
            return {"min_pressure_m": wet_m, "own_pressure_m": {}}
    return {"assets": tuple(_freed(a, limit) if a.id == place else a for a in problem.assets)}


def _freed(asset: Asset, limit: Limit) -> Asset:
    windows = tuple(w for w in asset.windows if _of_window(asset.id, w) != limit)
    return replace(asset, windows=windows, **_ASSET_WITHOUT.get(limit.kind, {}))
