"""The guard's way of acting toward supply, while the plant departs from the twin.

Level control has memory: between its start and stop levels, a pump stays as it was left. So before
a zone that is at risk goes back to its PLC, the guard leaves its supply running.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

from daemon.control.guard.blend import is_undiluted
from daemon.control.guard.situation import Concern, Situation, SupplyNeed
from daemon.site.derived.limits import Asset, Limits

_SURELY_UNDER_M = 0.05  # a level this far under a setpoint is under it by the PLC's reading too


def to_run(need: SupplyNeed, situation: Situation, limits: Limits) -> list[str]:
    """Return the suppliers that must be on: those that are, and as many more as the need asks."""
    running = _running(need, situation)
    idle = sorted(
        _startable(need, situation, limits),
        key=lambda name: bool(obstacle_to(name, situation, limits)),
    )
    return running + idle[: max(0, _lacking(need, running, limits))]


def kept_in_remote(situation: Situation, limits: Limits, fit: Collection[str]) -> set[str]:
    """Return the assets whose hand-back must wait, because it would leave a zone worse supplied.

    `fit` are the assets in remote that can be commanded. Interlocked assets wait together.
    """
    kept, states = set[str](), situation.states
    unsafe = [n for need in situation.supply for n in _unsafe_to_leave(need, situation, limits)]
    for name in fit:
        if name in unsafe or _would_lose_its_path(name, situation, limits):
            members = limits.group_of(name).members
            group = [n for n in members if n not in states or states[n].available]
            kept.update(group if all(member in fit for member in group) else ())
    return kept


def _would_lose_its_path(name: str, situation: Situation, limits: Limits) -> bool:
    """Whether local control might shut a pump's bypass before the pump has finished its rest."""
    asset, state = limits.assets[name], situation.states[name]
    has_a_bypass = any(name in each.members for each in limits.group_of(name).quorums)
    if not (has_a_bypass and asset.is_pump and asset.own_levels) or state.maybe_on:
        return False
    is_resting = state.is_within_minimum_time(asset, situation.now)
    level_m = situation.levels_m.get(asset.level_tank, -math.inf)
    return is_resting and level_m < asset.own_levels.start_m + asset.own_levels.gap_m / 2


def _unsafe_to_leave(need: SupplyNeed, situation: Situation, limits: Limits) -> Iterator[str]:
    states, running = situation.states, _running(need, situation)
    for name in running:
        is_starting = not states[name].usage.running
        if need.concern > Concern.SUSPECTED and is_starting:
            yield name
        elif need.concern >= Concern.WAS_LOW and not _plc_keeps_on(name, need, situation, limits):
            yield from [name] * (need.overrides_band or not _is_full(name, situation, limits))
    is_lacking = _lacking(need, [n for n in running if states[n].usage.running], limits) > 0
    for name in _startable(need, situation, limits) if is_lacking or need.may_grow else ():
        is_due = is_lacking and not obstacle_to(name, situation, limits)
        if is_due or _plc_leaves_off(name, need, situation, limits):
            yield name


def _lacking(need: SupplyNeed, running: Collection[str], limits: Limits) -> int:
    """How many more suppliers must run. More than one would only press against a shut main."""
    if need.concern in (Concern.FALLING, Concern.LOW_PRESSURE):
        return len(need.suppliers) - len(running)
    if need.concern in (Concern.SUSPECTED, Concern.WAS_LOW):
        return 0
    by_level = [n for n in need.suppliers if n in limits.assets and limits.assets[n].own_levels]
    if need.concern is Concern.IN_DOUBT and by_level:  # a timer would soon stop any other
        running = [name for name in running if name in by_level]
    return 1 - len(running)


def _running(need: SupplyNeed, situation: Situation) -> list[str]:
    states = situation.states
    delivering = (n for n in need.suppliers if n in states and n not in situation.starved)
    running = (name for name in delivering if states[name].on and states[name].available)
    return [name for name in running if not _spoils_a_blend(name, need, situation)]


def _spoils_a_blend(name: str, need: SupplyNeed, situation: Situation) -> bool:
    """Whether it may not supply by itself. A real lack of water outranks the blend."""
    return need.concern < Concern.WAS_LOW and is_undiluted(name, situation)


def _startable(need: SupplyNeed, situation: Situation, limits: Limits) -> Iterator[str]:
    """Yield the idle suppliers that we may start for this need, now or after their rest."""
    states, kept_off = situation.states, situation.barred | situation.outages
    running = dict.fromkeys(_running(need, situation), True)
    for name in (n for n in need.suppliers if n in limits.assets and n in states):
        state, group = states[name], limits.group_of(name)
        is_ours = state.claimed and state.available and name not in situation.inhibited
        others = running | dict.fromkeys(kept_off, False)
        if state.on or not is_ours or name in kept_off or not group.allows({**others, name: True}):
            continue
        if _spoils_a_blend(name, need, situation):
            continue
        if need.concern >= Concern.FALLING:
            yield name
        elif _plc_keeps_on(name, need, situation, limits) and not _is_full(name, situation, limits):
            is_late = need.concern is Concern.NO_PLAN and obstacle_to(name, situation, limits)
            drawn = limits.assets[name].drains
            if not is_late and all(_can_spare(tank, need, situation, limits) for tank in drawn):
                yield name


def _can_spare(tank: str, need: SupplyNeed, situation: Situation, limits: Limits) -> bool:
    """Whether a tank may be drawn on for another zone's precaution."""
    if any(tank in each.tanks and each.concern >= Concern.FALLING for each in situation.supply):
        return False
    band = limits.tanks[tank]
    is_slight = need.concern is Concern.NO_PLAN
    room_m = (band.high_m - band.low_m) / 2 if is_slight else band.hysteresis_m
    return situation.levels_m.get(tank, 0.0) > band.low_m + room_m


def obstacle_to(name: str, situation: Situation, limits: Limits) -> str:
    """Return why an asset, or the partner that must change places with it, may not switch now."""
    asset = limits.assets[name]
    own = situation.states[name].obstacle_to_switching(asset, situation.now)
    return own or _obstacle_to_changeover(asset, situation, limits)


def _obstacle_to_changeover(asset: Asset, situation: Situation, limits: Limits) -> str:
    """Return why no partner can change places with an asset now, or "" if none is in the way."""
    group, states = limits.group_of(asset.id), situation.states
    partners = [n for n in group.members if n != asset.id and n in states and n in limits.assets]
    if not group.quorums or any(states[n].on != states[n].usage.running for n in partners):
        return ""
    held = {
        name: states[name].on
        for name in partners
        if not states[name].available
        or states[name].obstacle_to_switching(limits.assets[name], situation.now)
    }
    switched = {**held, asset.id: not states[asset.id].on}
    if not held or group.allows(switched):
        return ""
    return f"{group.in_the_way(switched)} ties it to {' and '.join(held)}, which cannot switch now"


def _is_full(name: str, situation: Situation, limits: Limits) -> bool:
    tanks = ((limits.tanks[t], situation.levels_m.get(t)) for t in limits.assets[name].fills)
    return any(m is not None and m >= tank.high_m - tank.hysteresis_m for tank, m in tanks)


def _own_levels(
    name: str, need: SupplyNeed, situation: Situation, limits: Limits
) -> tuple[float, float, float] | None:
    """The level of the tank that switches an asset, and its own start and stop levels."""
    asset = limits.assets.get(name)
    if asset is None or (level_m := need.levels_m.get(asset.level_tank)) is None:
        return None
    own = situation.levels[name].own if name in situation.levels else asset.own_levels
    return (level_m, own.start_m, own.stop_m) if own else None


def _plc_keeps_on(name: str, need: SupplyNeed, situation: Situation, limits: Limits) -> bool:
    """Whether local control would let it run on. A mere precaution must be worth a start."""
    if not (own := _own_levels(name, need, situation, limits)):
        return True
    level_m, start_m, stop_m = own
    room_m = (stop_m - start_m) / 2 if need.concern is Concern.NO_PLAN else _SURELY_UNDER_M
    return level_m < stop_m - room_m


def _plc_leaves_off(name: str, need: SupplyNeed, situation: Situation, limits: Limits) -> bool:
    own = _own_levels(name, need, situation, limits)
    return bool(own and own[0] > own[1])
