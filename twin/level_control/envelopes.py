"""Find the safe envelopes: how far each asset's levels can be moved and then left for ever.

A daemon that dies leaves its last levels in the PLC. A local search gives the envelopes as much
room as it can while they do no harm in trials of abandonment. They must then pass trials that the
search never met. If they do not, the asset that is most to blame stays on its own levels.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import count, islice

import numpy as np

from twin.formulation.problem import Asset, Problem
from twin.hydraulics.level_pairs import SetpointEnvelope
from twin.hydraulics.run import Run
from twin.level_control.abandonment import Approach, Approaches, ByAsset, Place, Tester, Trial
from twin.level_control.envelope_search import EnvelopeSearch, harm_of, is_cramped
from twin.level_control.slack import TOLERANCE, least_gap_m, worst_travel
from twin.level_control.timetable import LevelSwitch

_GAP_FACTOR = 1.1
_OF_THE_OWN_GAP = 0.7  # so that both pairs can lie inside the asset's own
_FIRST_TRIALS, _NEW_TRIALS, _MOST_NEW_TRIALS = 10, 12, 72  # the second is for each asset
_ROUNDS, _MOST_ROUNDS = (0.6, 0.25, 0.15), 8  # shares of the budget; the last is repeated
_RUNS_FOR_EACH_ASSET, _MOST_NODE_RUNS = 250, 600_000
_CHANCES, _SUSPECTS = 4, 4
_DEEPER = 1.25  # than the own rules' deepest breach, which is one of a few


@dataclass(frozen=True)
class Envelopes:
    """The envelope of each asset that has one, and the reason for each that has none."""

    found: Mapping[str, SetpointEnvelope]
    too_narrow: Mapping[str, float]
    """The gap in metres that an asset needs, where its tank's band is too narrow for it."""
    unsafe: Mapping[str, Place]
    """The limit that an asset broke, where no pair of levels kept it."""


def find_envelopes(
    problem: Problem, widest: ByAsset, switches: Mapping[str, LevelSwitch]
) -> Envelopes:
    """Find safe envelopes inside the `widest` ones, which the tanks' bands allow.

    The horizon of `problem` is the length of one trial. `switches` has each asset's bypasses and
    its own pair.
    """
    assets = {asset.id: asset for asset in problem.assets}
    with ExitStack() as stack:
        tester = Tester(problem, switches, stack)
        extremes, unseen = list(tester.extremes()), tester.at_random()
        full = dict.fromkeys(problem.network.tanks, 1.0)
        # A pump gives most when it runs without the others of its tank.
        alone = [
            replace(extremes[0], plant=0, is_high={n: n == name for n in widest}, fullness=full)
            for name, each in widest.items()
            if sum(other.tank == each.tank for other in widest.values()) > 1
        ]
        runs = [tester.run(trial, widest) for trial in (*extremes, *alone)]
        gaps_m = {
            name: _gaps_m(problem, assets[name], switches[name], envelope, runs)
            for name, envelope in widest.items()
        }
        widest = {name: replace(each, gap_m=gaps_m[name][1]) for name, each in widest.items()}
        too_narrow = {name: each.gap_m for name, each in widest.items() if not each.fits}
        widest = {name: each for name, each in widest.items() if each.fits}
        least_m = {name: each[0] for name, each in gaps_m.items()}
        search = EnvelopeSearch(
            tester, widest, least_m, [*extremes, *islice(unseen, _FIRST_TRIALS)]
        )
        budget = min(
            _RUNS_FOR_EACH_ASSET * len(widest), _MOST_NODE_RUNS / len(problem.network.node_ids)
        )
        unsafe = _search_and_check(search, extremes, unseen, budget)
    return Envelopes(search.envelopes, too_narrow, unsafe)


def _search_and_check(
    search: EnvelopeSearch, extremes: Sequence[Trial], unseen: Iterator[Trial], budget: float
) -> dict[str, Place]:
    """Search and check in turn until a check is passed, and return the assets that had to go.

    The search takes on the trials that a check fails. A limit that it does not mend costs an asset.
    """
    unsafe, warnings = dict[str, Place](), Counter[Place]()
    for number in count():
        search.improve(budget * _ROUNDS[min(number, len(_ROUNDS) - 1)], may_grow=not number)
        envelopes = search.envelopes
        size = _MOST_NEW_TRIALS if number else _NEW_TRIALS * (1 + len(envelopes))
        new = list(islice(unseen, min(size, _MOST_NEW_TRIALS)))
        trials = [*extremes, *new]
        worse = _worse_than_own(search, trials)
        failed = [trial for trial in new if search.harm(trial, envelopes) >= 1]
        if not worse and (not failed or number >= len(_ROUNDS) - 1):
            break
        lasting = [p for p in worse if number >= _MOST_ROUNDS or warnings[p] >= _chances(search, p)]
        # Each limit with assets of its own has its own culprit. Others may mend when those go.
        for place in [each for each in lasting if search.nearby(each)] or lasting[:1]:
            for name in _to_blame(search, place, trials):
                unsafe[name] = place
                search.leave_out(name)
        for place in worse:
            search.stress(place)
            search.add(_worst(search, place, trials)[:3])
        search.add(sorted(failed, key=lambda trial: -search.harm(trial, envelopes))[:2])
        warnings.update(worse)
        if not search.envelopes:
            break
    return unsafe


def _chances(search: EnvelopeSearch, place: Place) -> int:
    """Return how many checks a limit may fail. It is fewer if the search could not mend it."""
    if search.is_mended(place):
        return _CHANCES
    nearby = [search.envelopes[name] for name in search.nearby(place)]
    return 0 if nearby and all(map(is_cramped, nearby)) else 1


def _worse_than_own(search: EnvelopeSearch, trials: Sequence[Trial]) -> list[Place]:
    """List the limits that the envelopes break more often, longer or further than the own rules.

    Where those break a limit, any shift in the pumps' hours changes the days on which they do. So
    the two sides are compared over all trials, allowing for chance. A limit that the own rules
    always keep must always be kept.
    """
    ours = _breaches([search.seen(trial, search.envelopes) for trial in trials])
    own = _breaches([search.tester.own(trial) for trial in trials])
    ever = _breaches(search.tester.all_own())

    def is_worse(place: Place) -> bool:
        if place not in ever:
            return True
        mine, theirs = ours[place], own.get(place, [])
        chance = 1 + 2 * math.sqrt(len(theirs))  # in breaches
        deepest = min(each.slack for each in ever[place])
        usual_s = np.mean([each.broken_s for each in theirs or ever[place]])
        pairs = [
            (search.seen(trial, search.envelopes).get(place), search.tester.own(trial).get(place))
            for trial in trials
        ]
        lost = sum(bool(one and harm_of(one, other) >= 1) for one, other in pairs)
        won = sum(bool(other and harm_of(other, one) >= 1) for one, other in pairs)
        return bool(
            lost > won + 1 + 2 * math.sqrt(lost + won)
            or sum(each.broken_s for each in mine) > (len(theirs) + chance) * usual_s
            or min(each.slack + each.wanted / 2 for each in mine) < _DEEPER * deepest - TOLERANCE
        )

    return sorted(filter(is_worse, ours), key=lambda place: -len(ours[place]))


def _breaches(seen: Sequence[Approaches]) -> dict[Place, list[Approach]]:
    found: dict[Place, list[Approach]] = {}
    for place, approach in (item for each in seen for item in each.items()):
        if approach.slack < 0:
            found.setdefault(place, []).append(approach)
    return found


def _worst(search: EnvelopeSearch, place: Place, trials: Sequence[Trial]) -> list[Trial]:
    """List the trials that harm a limit, from the worst."""
    harms = {trial: search.harms(trial, search.envelopes).get(place, 0) for trial in trials}
    return sorted((trial for trial in trials if harms[trial]), key=lambda trial: -harms[trial])


def _to_blame(search: EnvelopeSearch, place: Place, trials: Sequence[Trial]) -> Sequence[str]:
    """Return the asset, or the assets of one tank, that help most by keeping their own levels."""
    envelopes, worst = search.envelopes, _worst(search, place, trials)[:4]
    if not (worst and envelopes):  # it went with the culprit of another limit
        return ()
    names = search.nearby(place) or tuple(envelopes)
    groups = [*((name,) for name in names), *map(search.sharing_a_tank, names)]

    def without(group: Sequence[str]) -> ByAsset:
        return {name: each for name, each in envelopes.items() if name not in group}

    def harm_left(group: Sequence[str]) -> float:
        return sum(search.harms(trial, without(group)).get(place, 0) for trial in worst)

    # Any change may mend a few trials by luck, so the suspects are then judged on all others too.
    suspects = sorted(dict.fromkeys(groups), key=lambda g: (harm_left(g), len(g)))[:_SUSPECTS]
    return min(suspects, key=lambda g: search.fitness(without(g)) + 2 * harm_left(g) + len(g))


def _gaps_m(
    problem: Problem,
    asset: Asset,
    switch: LevelSwitch,
    envelope: SetpointEnvelope,
    runs: Sequence[Run],
) -> tuple[float, float]:
    """Return the least gap that the search may try, and the gap that it begins with.

    It begins with the textbook's gap for the asset's whole flow, or with the asset's own if that is
    narrower. The least is the textbook's for what it adds to its tank, or most of its own.
    """
    draw_m3s = max(float(np.nan_to_num(run.supply_m3s(envelope.tank)).max()) for run in runs)
    most_m3s = max(float(np.abs(np.nan_to_num(run.flow_m3s(asset.id))).max()) for run in runs)
    own_m = switch.own_pair.gap_m if switch.own_pair else math.inf

    def gap_m(flow_m3s: float, at_most_m: float) -> float:
        travel_m = worst_travel(problem, envelope, flow_m3s, draw_m3s)
        found_m = min(_GAP_FACTOR * least_gap_m([asset], travel_m, limit_starts=True), at_most_m)
        return max(envelope.gap_m, math.ceil(round(100 * found_m, 6)) / 100)

    added_m3s = min(most_m3s, _added_m3s(asset.id, envelope.tank, runs))
    return gap_m(added_m3s, _OF_THE_OWN_GAP * own_m), gap_m(most_m3s, own_m)


def _added_m3s(asset: str, tank: str, runs: Sequence[Run]) -> float:
    """Measure what an asset adds to its tank's inflow, by the jumps in that when it switches.

    It is less than the asset's flow where other tanks take a share, or other pumps give way.
    """
    jumps_m3s = list[float]()
    for run in runs:
        flows_m3s = np.abs(np.nan_to_num(run.flow_m3s(asset)))
        switched = np.diff(flows_m3s > flows_m3s.max() / 10)
        jumps_m3s += np.abs(np.diff(np.nan_to_num(run.supply_m3s(tank))))[switched].tolist()
    return float(np.quantile(jumps_m3s, 0.9)) if jumps_m3s else math.inf
