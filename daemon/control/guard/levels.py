"""The guard's last question, for an asset that is worked by its levels: which pairs to write.

Each pair differs from the one before in a single level, and is safe should the next never come.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from daemon.control.guard.situation import Command, Situation, Verdict, WritableLevels
from daemon.control.records.levels import Holding, levels_of, with_level
from daemon.site.derived.limits import Limits
from twin.hydraulics.level_pairs import Pair, SetpointEnvelope

OUT_OF_WRITES = "its levels have been written as often as a day allows"
_CHATTERING = 0.25  # of the least gap: a narrower pair would make the asset chatter


def with_level_moves(verdict: Verdict, situation: Situation, limits: Limits) -> Verdict:
    for name, levels in situation.levels.items():
        command, envelope = verdict.commands.get(name), limits.assets[name].reach
        if command and envelope and situation.states[name].claimed:
            level_m, is_on = situation.levels_m[envelope.tank], situation.states[name].on
            way = write_sequence(_pair_for(command, is_on, level_m, levels.pair, envelope), levels)
            if not way or levels.writes_left > 1:  # the last write is kept for the hand-back
                verdict.moves[name] = way
            else:
                del verdict.commands[name]
                verdict.released[name] = OUT_OF_WRITES
        if name in verdict.released:
            verdict.moves[name] = write_sequence(levels.own, levels)
    return verdict


def waiting_for_level(
    chosen: Mapping[str, Command], situation: Situation, limits: Limits
) -> dict[str, Command]:
    """The switches that no pair makes yet, each with the reason. They hold up no other."""
    found = {}
    for name, command in chosen.items():
        if (envelope := limits.assets[name].reach) and command.on != situation.states[name].on:
            pair, level_m = envelope.pair_for(command.on), situation.levels_m[envelope.tank]
            if pair.runs(level_m, not command.on) != command.on:
                way = f"fall to {pair.start_m:.2f}" if command.on else f"rise to {pair.stop_m:.2f}"
                found[name] = replace(command, note=f"waits for {envelope.tank} to {way} m")
    return found


def _pair_for(
    command: Command, is_on: bool, level_m: float, pair: Pair, envelope: SetpointEnvelope
) -> Pair:
    """An asset that is as it should be needs no write, until its PLC would soon switch it."""
    room_m = pair.stop_m - level_m if is_on else level_m - pair.start_m
    if command.on == is_on and room_m > envelope.gap_m / 2:
        return pair
    return envelope.pair_for(command.on)


def write_sequence(wanted: Pair, levels: WritableLevels) -> tuple[Pair, ...]:
    """The level that widens the pair goes first, so the one between is no narrower than both."""
    pair = levels.pair
    if wanted.stop_m > pair.stop_m:
        between = Pair(pair.start_m, wanted.stop_m)
    else:
        between = Pair(wanted.start_m, pair.stop_m)
    way = [pair]
    for each in (between, wanted):
        way += [each] * (not each.is_near(way[-1], levels.tolerance_m))
    return tuple(way[1:])


def repaired_pair(holding: Holding, envelope: SetpointEnvelope) -> Pair | None:
    """A level of ours must not stay at or beyond one that someone else has set. Theirs stays."""
    pair = holding.pair
    if pair.gap_m > _CHATTERING * holding.least_gap_m or not holding.ours:
        return None
    if holding.is_wide_enough(holding.without_ours):
        return holding.without_ours
    widest = levels_of(Pair(envelope.floor_m, envelope.top_m))
    return with_level(pair, *(level for level in widest if level[0] in holding.ours))


def why_not_resumed(holding: Holding, band_m: tuple[float, float]) -> str:
    own = holding.without_ours
    if holding.ours and not holding.is_wide_enough(own):
        return (
            f"its own levels would be {own.start_m:.2f} and {own.stop_m:.2f} m, which are too close"
        )
    return why_unfit(own, band_m, holding.tolerance_m)


def why_unfit(own: Pair, band_m: tuple[float, float], tolerance_m: float) -> str:
    """Between two writes, one of the site's own levels stands beside one of ours."""
    words = f"its own levels, {own.start_m:.2f} and {own.stop_m:.2f} m,"
    if own.start_m >= own.stop_m:
        return f"{words} do not start it below where they stop it"
    if own.start_m < band_m[0] - tolerance_m or own.stop_m > band_m[1] + tolerance_m:
        return f"{words} are not inside its tank's band of {band_m[0]:g} to {band_m[1]:g} m"
    return ""
