"""The guard: a pure function between plan and wire. It trusts the plan in nothing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from daemon.control.safety.limits import Asset, Limits
from daemon.control.safety.usage import DAY, Usage

_SIGNALS_BAD = "its signals are bad"
_AT_LOCAL = "its switch is at local"
NOT_PLANNED = "the plan leaves it on its own rules"
ROUTINE_RELEASES = (_SIGNALS_BAD, _AT_LOCAL, NOT_PLANNED)
"""Reasons that need no alarm, or have one of their own."""

_HOUR = timedelta(hours=1)


@dataclass(frozen=True)
class AssetState:
    """An asset as read from its PLC."""

    usage: Usage
    remote: bool = True
    available: bool = True
    claimed: bool = True
    command: bool = False
    setpoint: float = 0.0
    setting: float = 0.0

    @property
    def on(self) -> bool:
        """Where it is, or is going."""
        return self.command if self.claimed else self.usage.running


@dataclass(frozen=True)
class Situation:
    now: datetime
    states: Mapping[str, AssetState]
    """Only the assets whose every signal is good."""
    levels_m: Mapping[str, float]
    """Only the tanks whose level is known."""
    ramp_s: float
    """The time over which a setpoint may move in this tick."""
    barred: frozenset[str] = frozenset()
    """Assets that are to stay off even if a tank is low."""


@dataclass(frozen=True)
class Command:
    on: bool
    setpoint: float | None = None
    note: str = ""
    """Why this is not what the plan wanted."""


@dataclass(frozen=True)
class Verdict:
    commands: dict[str, Command] = field(default_factory=dict)
    released: dict[str, str] = field(default_factory=dict)
    """Why each other asset is left to its PLC."""


def guard(wanted: Mapping[str, float], situation: Situation, limits: Limits) -> Verdict:
    """What may be commanded of `wanted`. Every allowed asset is commanded or released."""
    verdict = Verdict()
    may_start_a_pump = not _a_pump_just_started(situation, limits)
    # What the plan wants on comes first, so that the guard adds a pump only where it has none.
    for asset in sorted(limits.assets.values(), key=lambda a: not a.is_on(wanted.get(a.id, 0))):
        name = asset.id
        if reason := _reason_to_release(asset, wanted.get(name), situation, limits):
            verdict.released[name] = reason
            continue
        state = situation.states[name]
        on, note = _switch(asset, wanted[name], situation, limits, verdict)
        if on and not state.on and asset.is_pump and limits.stagger_s:
            if not may_start_a_pump:
                on, note = False, "waits for another pump to finish starting"
            may_start_a_pump = False
        setpoint = _setpoint(asset, wanted[name], state, on, situation.ramp_s)
        verdict.commands[name] = Command(on, setpoint, note)
    return verdict


def _reason_to_release(
    asset: Asset, value: float | None, situation: Situation, limits: Limits
) -> str:
    state = situation.states.get(asset.id)
    if state is None:
        return _SIGNALS_BAD
    if not state.available:
        return "it is not available"
    if not state.remote:
        return _AT_LOCAL
    if reason := _tank_out_of_hand(asset, state, situation, limits):
        return reason
    if value is None:
        return NOT_PLANNED
    if not asset.can_take(value):
        return f"the plan asks for {value:g}, which is outside its range"
    present = state.setpoint if state.claimed else state.setting
    if _is_regulating(asset, state) and not asset.is_in_range(present):
        return f"it stands at {present:g}, which is outside its range"
    return ""


def _tank_out_of_hand(asset: Asset, state: AssetState, situation: Situation, limits: Limits) -> str:
    for name in asset.touches:
        level_m, tank = situation.levels_m.get(name), limits.tanks[name]
        if level_m is None:
            return f"the level of {name} is unknown"
        slack_m = 0.0 if state.claimed else tank.hysteresis_m
        if level_m < tank.give_up_low_m + slack_m:
            return f"{name} is far below its band"
        if level_m > tank.give_up_high_m - slack_m:
            return f"{name} is far above its band"
    return ""


def _is_regulating(asset: Asset, state: AssetState) -> bool:
    return asset.kind != "switch" and (state.on or state.usage.running)


def _switch(
    asset: Asset, value: float, situation: Situation, limits: Limits, so_far: Verdict
) -> tuple[bool, str]:
    state = situation.states[asset.id]
    if not state.claimed:
        return state.on, ""  # a takeover changes nothing
    on, note = _mind_the_tanks(asset, asset.is_on(value), situation, limits, so_far)
    if on != state.on and (obstacle := _obstacle_to_switching(asset, state, situation.now)):
        return state.on, obstacle
    return on, note


def _mind_the_tanks(
    asset: Asset, on: bool, situation: Situation, limits: Limits, so_far: Verdict
) -> tuple[bool, str]:
    was_on, levels_m = situation.states[asset.id].on, situation.levels_m

    def is_low(name: str, wary: bool) -> bool:
        return levels_m[name] <= limits.tanks[name].low_m + wary * limits.tanks[name].hysteresis_m

    def is_high(name: str, wary: bool) -> bool:
        return levels_m[name] >= limits.tanks[name].high_m - wary * limits.tanks[name].hysteresis_m

    if not asset.can_take(asset.off_value):
        return on, ""
    if full := next((name for name in asset.fills if is_high(name, not was_on)), None):
        return False, f"{full} is at the top of its band" if on else ""
    if low := next((name for name in asset.fills if is_low(name, was_on)), None):
        # One pump is tried first. If the level goes on falling, it was not enough.
        is_lower = levels_m[low] <= limits.tanks[low].low_m - limits.tanks[low].hysteresis_m / 2
        is_needed = was_on or is_lower or not _is_being_filled(low, situation, limits, so_far)
        if not on and is_needed and asset.id not in situation.barred:
            return True, f"{low} is at the bottom of its band"
        return on, ""
    source = next((name for name in asset.drains if is_low(name, not was_on)), None)
    if on and source and asset.fills:  # one that fills no tank feeds consumers, and must go on
        return False, f"{source}, which it draws on, is at the bottom of its band"
    return on, ""


def _is_being_filled(tank: str, situation: Situation, limits: Limits, so_far: Verdict) -> bool:
    for name, state in situation.states.items():
        if name in limits.assets and tank in limits.assets[name].fills:
            command = so_far.commands.get(name)
            if command.on if command else state.on:
                return True
    return False


def _obstacle_to_switching(asset: Asset, state: AssetState, now: datetime) -> str:
    usage = state.usage
    held_s = (now - usage.since).total_seconds()
    if state.command != usage.running:
        return "has not yet followed its last command"
    if usage.running:
        return "has not run its minimum time" if held_s < asset.min_run_s else ""
    if held_s < asset.min_rest_s:
        return "has not rested its minimum time"
    if usage.starts_within(_HOUR, now) >= asset.max_starts_per_hour:
        return "has used its starts for this hour"
    if usage.starts_within(DAY, now) >= asset.max_starts_per_day:
        return "has used its starts for these 24 h"
    return ""


def _a_pump_just_started(situation: Situation, limits: Limits) -> bool:
    stagger = timedelta(seconds=limits.stagger_s)
    return any(
        (state.on and not state.usage.running) or state.usage.starts_within(stagger, situation.now)
        for name, state in situation.states.items()
        if (limits.assets[name].is_pump if name in limits.assets else name in limits.other_pumps)
    )


def _setpoint(
    asset: Asset, value: float, state: AssetState, on: bool, ramp_s: float
) -> float | None:
    if asset.kind == "switch" or not on:
        return None
    present = state.setpoint if state.claimed else state.setting
    if not (state.claimed and asset.is_on(value)):
        value = present if _is_regulating(asset, state) else asset.max_setting
    if _is_regulating(asset, state) and math.isfinite(asset.max_change_per_min):
        step = asset.max_change_per_min * ramp_s / 60
        value = min(max(value, present - step), present + step)
    return min(max(value, asset.min_setting), asset.max_setting)
