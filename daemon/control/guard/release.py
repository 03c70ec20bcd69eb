"""The guard's first question: which assets must be left to their PLC, and why?"""

from collections.abc import Mapping, Sequence
from datetime import datetime

from daemon.control.guard.blend import to_stop_first
from daemon.control.guard.situation import AssetState, Command, Situation, Verdict
from daemon.control.guard.supply import kept_in_remote, obstacle_to
from daemon.site.derived.interlocks import Group, Rule
from daemon.site.derived.limits import Asset, Limits

_SIGNALS_BAD = "its signals are bad"
_AT_LOCAL = "its switch is at local"
_NO_SPARE_START = (
    "it has no start to spare in these 24 h, and its zone has no tank, so its remaining starts "
    "are kept for local control"
)
NOT_ENABLED = "control of it is not enabled"
NOT_PLANNED = "the plan leaves it on its own rules"
ROUTINE_RELEASES = (_SIGNALS_BAD, _AT_LOCAL, NOT_PLANNED)
"""The reasons for a release that need no alarm, or that have an alarm of their own."""


def releases(wanted: Mapping[str, float], situation: Situation, limits: Limits) -> Verdict:
    """Return a verdict that releases each asset that may not be commanded, with the reason.

    Interlocked assets are released together, and no asset before its zone is safe to leave. The
    verdict's only commands are switches that must come before a hand-back, since local control
    would leave an interlock broken.
    """
    own = {
        name: reason
        for name, asset in limits.assets.items()
        if (reason := _reason_to_release(asset, wanted.get(name), situation, limits))
    }
    fit = [n for n, asset in limits.assets.items() if _may_stay_in_remote(asset, situation, limits)]
    for name in kept_in_remote(situation, limits, fit):
        own.pop(name, None)
    verdict = Verdict(released=dict(own))
    # Local control would let a dry pump run on. One that feeds consumers may have a bad meter.
    dry = (n for n in situation.starved & own.keys() if limits.fills_a_tank(n))
    dry = (name for name in dry if _has_a_stand_in(name, situation, limits))
    running_in_remote = {
        name for name, state in situation.states.items() if state.claimed and state.on
    }
    verdict.stopped_first.update(running_in_remote.intersection(dry) if not situation.veto else ())
    for group in () if situation.veto else limits.groups:
        named = {n: own[n] for n in group.members if own.get(n, NOT_PLANNED) != NOT_PLANNED}
        # An asset in its takeover back-off does not count as healthy while a partner has a fault.
        faults = {n: why for n, why in named.items() if why != situation.waiting.get(n)}
        if reason := _reason_to_release_all(group, faults or own, situation, limits):
            ours = [n for n in group.members if n in limits.assets]
            ours = [
                n
                for n in ours
                if own.get(n, NOT_PLANNED) == NOT_PLANNED or (faults and n not in faults)
            ]
            verdict.released.update(dict.fromkeys(ours, reason))
            for name, note in _stranded(group, ours, situation, limits).items():
                del verdict.released[name]
                verdict.commands[name] = Command(False, note=note)
            for name, command in _changeover_ended(group, verdict, situation, limits).items():
                del verdict.released[name]
                verdict.commands[name] = command
            for name in verdict.released.keys() & {*ours} - own.keys():
                if _stays_barred(name, group, situation, limits):
                    del verdict.released[name]
                    verdict.commands[name] = Command(False)
    leaving = running_in_remote & verdict.released.keys()
    verdict.stopped_first.update(to_stop_first(leaving, situation, limits))
    return verdict


def unswitchable(
    group: Group, states: Mapping[str, AssetState], assets: Mapping[str, Asset], now: datetime
) -> dict[str, bool]:
    """Return the members of a group that not even an interlock can switch now, with their states.

    An interlock may cut a minimum run short, but only once the group is in remote, since a takeover
    can wait.
    """
    is_ours = any(states[name].claimed for name in group.members if states[name].available)
    found = {}
    for name in group.members:
        state = states[name]
        if not state.available:
            found[name] = state.usage.running
            continue
        asset = assets[name]
        must_wait = state.obstacle_to_switching(asset, now) and not (is_ours and state.on)
        if must_wait or (is_ours and not state.claimed) or (state.on and not asset.can_be_off):
            found[name] = state.on
    return found


def interlock_in_the_way(
    group: Group, states: Mapping[str, AssetState], assets: Mapping[str, Asset], now: datetime
) -> str:
    """Name an interlock that the assets cannot be brought to keep now, or return "".

    Too few running is no such case: the guard starts one as soon as it may, and a PLC might not.
    """
    fixed = unswitchable(group, states, assets, now)
    group = group.within_reach(fixed)
    return "" if group.allows(fixed) else group.in_the_way(fixed)


def can_stand_in(name: str, situation: Situation, limits: Limits) -> bool:
    """Return whether a shut valve may be opened in spite of its limits, to keep a path open."""
    is_barred = name in situation.barred | situation.outages
    return (
        _is_in_hand(name, situation, limits)
        and not (is_barred or situation.states[name].maybe_on)
        and not limits.assets[name].is_pump
    )


def _has_a_stand_in(name: str, situation: Situation, limits: Limits) -> bool:
    """Return whether we could keep a path open without it. If not, its PLC must change over."""
    quorums = (each for each in limits.group_of(name).quorums if name in each.members)
    return all(
        any(_is_in_hand(other, situation, limits) for other in each.members if other != name)
        for each in quorums
    )


def _is_in_hand(name: str, situation: Situation, limits: Limits) -> bool:
    """Return whether an asset is in remote, and can be expected to follow a command."""
    state = situation.states.get(name)
    is_ours = name in limits.assets and name not in situation.inhibited
    return bool(is_ours and state and state.claimed and state.remote and state.available)


def _reason_to_release_all(
    group: Group, own: Mapping[str, str], situation: Situation, limits: Limits
) -> str:
    """Return why a whole interlocked group must be released, or "".

    Local control may switch a released partner at any time. Only an unavailable one stays as it is.
    """
    states = situation.states
    reasons = {
        name: own.get(name, "") if name in limits.assets else NOT_ENABLED
        for name in group.members
        if name not in states or states[name].available
    }
    for name, reason in reasons.items():
        if reason not in ("", NOT_PLANNED):
            return f"an interlock ties it to {name}, which is left to its PLC ({reason})"
    if rule := interlock_in_the_way(group, states, limits.assets, situation.now):
        return f"{rule} cannot be kept, given how the assets are running now"
    return NOT_PLANNED if NOT_PLANNED in reasons.values() else ""


def _stays_barred(name: str, group: Group, situation: Situation, limits: Limits) -> bool:
    """Return whether we keep an asset off for an operator, while its partners are released."""
    state = situation.states[name]
    must_run = state.on and state.obstacle_to_switching(limits.assets[name], situation.now)
    return name in situation.barred and state.claimed and not (must_run or group.relies_on(name))


def _stranded(
    group: Group, ours: list[str], situation: Situation, limits: Limits
) -> dict[str, str]:
    """Return the assets that we run without a partner they need.

    Local control would not stop them.
    """
    states, notes = situation.states, dict[str, str]()
    supplying = {n for n in group.members if n not in states or states[n].surely_on}
    ours = [n for n in ours if states[n].claimed and states[n].maybe_on]
    left = [n for n in group.needs if n.asset in ours and limits.assets[n.asset].can_be_off]
    while unmet := next((need for need in left if not supplying & set(need.suppliers)), None):
        notes[unmet.asset] = f"it must not run without {' or '.join(unmet.suppliers)}"
        supplying.discard(unmet.asset)
        left.remove(unmet)
    return notes


def _changeover_ended(
    group: Group, verdict: Verdict, situation: Situation, limits: Limits
) -> dict[str, Command]:
    """Return the switches that leave a released group with neither too few running nor too many."""
    states, commands = situation.states, dict[str, Command]()
    if not all(name in states for name in group.members):
        return commands
    stopped = verdict.stopped_first | verdict.commands.keys()
    running = {n for n in group.members if states[n].usage.running} - stopped
    told = {n for n in group.members if states[n].on and states[n].available} - stopped
    on = {n for n in group.members if n in (running if n in situation.inhibited else told)}
    ours = [n for n in group.members if n not in stopped and _is_in_hand(n, situation, limits)]
    mended: Sequence[Rule]
    # A start that is not confirmed yet is withdrawn. Otherwise the older path is shut.
    for name in sorted(ours, key=lambda name: (name in running, states[name].usage.since)):
        asset, after = limits.assets[name], on ^ {name}
        if name in on:
            mended = [cap for cap in group.caps if cap.make_before_break and asset.can_be_off]
        else:
            is_free = not states[name].obstacle_to_switching(asset, situation.now)
            is_free &= name not in situation.barred | situation.outages
            mended = group.quorums if is_free or can_stand_in(name, situation, limits) else []
        rule = next((r for r in mended if name in r.members and r.is_broken(on)), None)
        if rule and not any(r.is_broken(after) and not r.is_broken(on) for r in group.rules):
            note = f"the interlock {rule.name!r} must hold when it is handed back"
            commands[name], on = Command(name in after, note=note), after
    return commands


def _may_stay_in_remote(asset: Asset, situation: Situation, limits: Limits) -> bool:
    """Return whether we hold an asset and can command it, whatever else is wrong with its zone."""
    if not _is_in_hand(asset.id, situation, limits):
        return False
    state, levels_m = situation.states[asset.id], situation.levels_m
    is_in_range = asset.kind == "switch" or not state.maybe_on or asset.is_in_range(state.aim)
    may_spill = any(levels_m.get(t, 0) > limits.tanks[t].give_up_high_m for t in asset.fills)
    return is_in_range and not (may_spill or situation.veto)


def _reason_to_release(
    asset: Asset, value: float | None, situation: Situation, limits: Limits
) -> str:
    """Return the first reason for which this asset must be left to its PLC, or ""."""
    state = situation.states.get(asset.id)
    if state is None:
        return _SIGNALS_BAD
    if not state.available:
        return "it is not available, according to its PLC"
    if not state.remote:
        return _AT_LOCAL
    if reason := _tank_out_of_control(asset, state, situation, limits):
        return reason
    if reason := {**situation.doubted, **situation.inhibited}.get(asset.id, situation.veto):
        return reason
    if reason := situation.waiting.get(asset.id, ""):
        return reason
    # After a hand-back local control starts what we stopped, so each takeover can cost a start.
    is_exposed = asset.is_pump and asset.feeds_only_consumers
    if is_exposed and not (state.claimed or state.has_start_to_spare(asset, situation.now)):
        return _NO_SPARE_START
    if value is None:
        return NOT_PLANNED
    if not asset.can_take(value):
        return f"the plan asks for {asset.unit.brief(value)}, which is outside its range"
    present = state.aim
    if asset.kind != "switch" and state.maybe_on and not asset.is_in_range(present):
        return (
            f"its {asset.kind} stands at {asset.unit.brief(present)}, which is outside its "
            f"range of {asset.unit.span(asset.min_setting, asset.max_setting)}"
        )
    return ""


def _tank_out_of_control(
    asset: Asset, state: AssetState, situation: Situation, limits: Limits
) -> str:
    for name in asset.touches:
        level_m, tank = situation.levels_m.get(name), limits.tanks[name]
        if level_m is None:
            return f"the level of {name} is unknown"
        slack_m = 0.0 if state.claimed else tank.hysteresis_m
        if level_m < tank.give_up_low_m + slack_m:
            return f"the level of {name} is far below its band"
        if level_m > tank.give_up_high_m - slack_m:
            return f"the level of {name} is far above its band"
    if conflict := _in_conflict(asset, state, situation, limits):
        return conflict
    return _cannot_help(asset, state, situation, limits)


def _in_conflict(asset: Asset, state: AssetState, situation: Situation, limits: Limits) -> str:
    """Return a reason if one tank needs the asset on and another needs it off."""
    low = full = ""
    for name in asset.fills:
        level_m, tank = situation.levels_m[name], limits.tanks[name]
        if level_m <= tank.low_m + tank.hysteresis_m * (not state.claimed):
            low = name
        elif level_m >= tank.high_m - tank.hysteresis_m:
            full = name
    if not (low and full) or asset.id in situation.barred | situation.outages:
        return ""
    return f"{low} is at the bottom of its band, while {full} is at the top of its own"


def _cannot_help(asset: Asset, state: AssetState, situation: Situation, limits: Limits) -> str:
    """Return a reason if a tank needs a switch that our limits forbid and local control allows."""
    is_barred = asset.id in situation.barred | situation.outages
    if is_barred or not state.claimed or state.on != state.usage.running:
        return ""
    obstacle = obstacle_to(asset.id, situation, limits)
    for name in asset.fills if obstacle and not limits.is_bypass(asset.id) else ():
        level_m, tank = situation.levels_m[name], limits.tanks[name]
        if state.on and level_m >= tank.high_m:
            return f"{name} is at the top of its band, and {asset.id} may not stop: {obstacle}"
        if not state.on and level_m <= tank.low_m - tank.hysteresis_m / 2:
            return f"{name} is at the bottom of its band, and {asset.id} may not start: {obstacle}"
    return ""
