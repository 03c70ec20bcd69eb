"""Find how far each asset's levels can be moved and then left for ever.

The textbook gives the least gap. Trials on EPANET then show what the other assets and the peak of
demand add, and the levels move inward until no trial breaks a limit.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from twin.formulation.margin import Margin
from twin.formulation.problem import Asset, Problem
from twin.hydraulics.level_pairs import SetpointEnvelope
from twin.hydraulics.simulator import Simulator
from twin.level_control.envelope_trials import OF_SWITCHING, Breach, Trials
from twin.steps import DAY_S, HOUR_S

_ROUNDS = 10
_TO_SPARE, _WIDER = 1.1, 1.15
_PROBE, _LONGEST_STEP = 0.1, 0.25  # of a reach
_OVER_M = 0.03
_TOO_LOW = (
    "minimum level",
    "minimum pressure",
    "suction pressure",
    "time without flow",
    "time empty",
)
_TOO_HIGH = ("maximum level", "maximum pressure", "spill")
_LIMITS = (*OF_SWITCHING, *_TOO_LOW, *_TOO_HIGH, "power cap", "source capacity")


@dataclass(frozen=True)
class Envelopes:
    found: Mapping[str, SetpointEnvelope]
    too_narrow: Mapping[str, float]
    """The assets whose band has no room for the gap that they need, which is given."""
    unsafe: Mapping[str, Margin]
    """Those for which no pair kept this limit."""


def find_envelopes(problem: Problem, widest: Mapping[str, SetpointEnvelope]) -> Envelopes:
    """`problem` spans the days of one trial, and `widest` has what the bands alone allow."""
    assets = {asset.id: asset for asset in problem.assets}
    reaches, too_narrow, unsafe = dict(widest), dict[str, float](), dict[str, Margin]()
    with Simulator(problem.network) as simulator:
        trials, rounds = Trials(problem, simulator), 0
        while reaches:
            flows_m3s, breaches = trials.run(reaches, _LIMITS)
            moved = {
                name: _wide_enough(problem, assets[name], reach, *flows_m3s[name])
                for name, reach in reaches.items()
            }
            if moved == reaches:
                if not breaches:
                    break
                rounds += 1
                for breach in breaches:
                    remedy = _remedy(trials, breach, reaches) if rounds < _ROUNDS else {}
                    moved |= {name: _narrower(moved[name], each) for name, each in remedy.items()}
                    if not remedy:
                        unsafe |= dict.fromkeys(_to_blame(trials, breach, reaches), breach.margin)
                        break
            too_narrow |= {n: r.gap_m for n, r in moved.items() if not (r.fits or n in unsafe)}
            reaches = {n: r for n, r in moved.items() if n not in (*too_narrow, *unsafe)}
            if len(reaches) < len(moved):  # the others may have been moved for their sake
                reaches, rounds = {name: widest[name] for name in reaches}, 0
    return Envelopes(reaches, too_narrow, unsafe)


def _wide_enough(
    problem: Problem, asset: Asset, reach: SetpointEnvelope, flow_m3s: float, draw_m3s: float
) -> SetpointEnvelope:
    """An asset of flow Q cycles fastest against a draw of Q / 2: once in 4 V / Q."""
    per_hour = asset.max_starts_per_hour or math.inf
    cycle_s = max(DAY_S / max(asset.max_starts, 1e-3), HOUR_S / per_hour)
    volume_m3 = max(flow_m3s * max(cycle_s / 4, asset.min_run_s), draw_m3s * asset.min_rest_s)
    levels_m = np.linspace(reach.floor_m, reach.top_m, 20)
    volumes_m3 = problem.network.tanks[reach.tank].volume_m3(levels_m)
    gap_m = volume_m3 / max(float(np.min(np.diff(volumes_m3) / np.diff(levels_m))), 1e-6)
    return reach if gap_m <= reach.gap_m else replace(reach, gap_m=_up(_TO_SPARE * gap_m))


def _remedy(
    trials: Trials, breach: Breach, reaches: Mapping[str, SetpointEnvelope]
) -> dict[str, SetpointEnvelope]:
    """Move inward the levels of the tank that can best afford it, which may lie upstream."""
    limit, place = breach.margin.limit, breach.margin.place
    if limit in OF_SWITCHING:
        return {place: replace(reaches[place], gap_m=_up(_WIDER * reaches[place].gap_m))}
    remedies = []
    for group in _by_tank(reaches) if limit in (*_TOO_LOW, *_TOO_HIGH) else ():
        span_m = min(reach.top_m - reach.floor_m for reach in group.values())
        room_m = min(reach.top_m - reach.floor_m - reach.gap_m for reach in group.values())
        if (probe_m := min(_PROBE * span_m, room_m - 0.02)) >= _OVER_M:
            tried = {**reaches, **_inward(group, probe_m, limit)}
            if (gain := trials.room(breach, tried) - breach.margin.room) > 0:
                needed_m = probe_m * breach.excess / gain + _OVER_M
                by_m = min(needed_m, _LONGEST_STEP * span_m, room_m - 0.02)
                remedies.append((needed_m / room_m, _inward(group, by_m, limit)))
    share, remedy = min(remedies, key=lambda each: each[0], default=(math.inf, {}))
    return remedy if share < len(remedies) + 1 else {}


def _to_blame(
    trials: Trials, breach: Breach, reaches: Mapping[str, SetpointEnvelope]
) -> Collection[str]:
    """The assets of the tank that mends it most by going back to its own rules."""
    if breach.margin.limit in OF_SWITCHING:
        return [breach.margin.place]
    return max(
        _by_tank(reaches),
        key=lambda group: trials.room(breach, {n: r for n, r in reaches.items() if n not in group}),
    )


def _by_tank(reaches: Mapping[str, SetpointEnvelope]) -> list[dict[str, SetpointEnvelope]]:
    tanks = dict.fromkeys(reach.tank for reach in reaches.values())
    return [{name: r for name, r in reaches.items() if r.tank == tank} for tank in tanks]


def _inward(
    group: Mapping[str, SetpointEnvelope], by_m: float, limit: str
) -> dict[str, SetpointEnvelope]:
    if limit in _TOO_HIGH:
        return {name: replace(r, top_m=-_up(by_m - r.top_m)) for name, r in group.items()}
    return {name: replace(r, floor_m=_up(r.floor_m + by_m)) for name, r in group.items()}


def _narrower(one: SetpointEnvelope, other: SetpointEnvelope) -> SetpointEnvelope:
    ends_m = max(one.floor_m, other.floor_m), min(one.top_m, other.top_m)
    return SetpointEnvelope(one.tank, *ends_m, max(one.gap_m, other.gap_m))


def _up(metres: float) -> float:
    """To the centimetre, as an operator would type it."""
    return math.ceil(round(100 * metres, 6)) / 100
