"""The guard: a pure function between plan and wire. It trusts the plan in nothing."""

import math
from collections.abc import Mapping
from dataclasses import replace

from daemon.control.guard.choice import choose
from daemon.control.guard.levels import waiting_for_level, with_level_moves
from daemon.control.guard.release import releases
from daemon.control.guard.sequence import in_sequence
from daemon.control.guard.situation import AssetState, Situation, Verdict
from daemon.site.derived.limits import Asset, Limits


def guard(wanted: Mapping[str, float], situation: Situation, limits: Limits) -> Verdict:
    """What may be commanded of `wanted`. Every allowed asset is commanded or released."""
    verdict = releases(wanted, situation, limits)
    settled = {*verdict.commands, *verdict.released}
    ours = {name: wanted[name] for name in limits.assets if name not in settled}
    chosen = choose(ours, situation, limits)
    later = waiting_for_level(chosen, situation, limits)
    due = {name: command for name, command in chosen.items() if name not in later}
    for name, command in (in_sequence(due, situation, limits) | later).items():
        asset, state = limits.assets[name], situation.states[name]
        if command.on and asset.kind != "switch":
            command = replace(command, setpoint=_setpoint(asset, ours[name], state, situation))
        verdict.commands[name] = command
    return with_level_moves(verdict, situation, limits)


def _setpoint(asset: Asset, value: float, state: AssetState, situation: Situation) -> float:
    present = state.aim
    if not (state.claimed and asset.is_on(value)):
        value = present if state.maybe_on else asset.max_setting
    if state.maybe_on and math.isfinite(asset.max_change_per_min):
        step = asset.max_change_per_min * situation.ramp_s / 60
        value = min(max(value, present - step), present + step)
    return min(max(value, asset.min_setting), asset.max_setting)
