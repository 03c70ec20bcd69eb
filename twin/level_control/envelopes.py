"""Find the safe envelopes: how far each asset's levels can be moved and then left for ever.

A daemon that dies leaves its last levels in the PLC. Stress tests on EPANET therefore leave the
outermost levels alone for days, under heavy and light demand. The gap is widened, and the envelope
narrowed, until no test breaks a limit.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from random import Random

import numpy as np

from twin.formulation.constraint import Quantity, Remedy
from twin.formulation.constraints.catalogue import kind_of
from twin.formulation.evaluate import Outcome, evaluate, own_rules
from twin.formulation.margin import Margin
from twin.formulation.problem import Asset, Problem
from twin.hydraulics.level_pairs import SetpointEnvelope
from twin.hydraulics.simulator import Simulator
from twin.level_control.slack import (
    TOLERANCE,
    Slack,
    least_gap_m,
    with_pressure_slack,
    worst_travel,
)
from twin.level_control.timetable import LevelSwitch, Timetable, simulate
from twin.level_control.trial_days import trial_day
from twin.steps import DAY_S, Steps

_HEAVY, _USUAL, _LIGHT = 1.15, 1.05, 0.7  # times the model's demand
_RANDOM_TESTS = 4
_ROUNDS = 10
_GAP_FACTOR, _WIDENING = 1.1, 1.15
_PROBE, _LONGEST_STEP = 0.1, 0.25  # as shares of an envelope's height
_OVERSHOOT_M = 0.03

_ByAsset = Mapping[str, SetpointEnvelope]


@dataclass(frozen=True)
class Envelopes:
    """The envelope of each asset that has one, and the reason for each that has none."""

    found: Mapping[str, SetpointEnvelope]
    too_narrow: Mapping[str, float]
    """The gap in metres that an asset needs, where its tank's band is too narrow for it."""
    unsafe: Mapping[str, Margin]
    """The limit that an asset broke, where no pair of levels kept it."""


def find_envelopes(problem: Problem, widest: Mapping[str, SetpointEnvelope]) -> Envelopes:
    """Narrow the `widest` envelopes, which the tanks' bands allow, until they pass every test.

    The horizon of `problem` is the length of one test.
    """
    assets = {asset.id: asset for asset in problem.assets}
    envelopes, too_narrow, unsafe = dict(widest), dict[str, float](), dict[str, Margin]()
    with Simulator(problem.network) as simulator:
        tester, rounds = _Tester(problem, simulator), 0
        while envelopes:
            flows_m3s, failures = tester.run(envelopes)
            moved = {
                name: _with_least_gap(problem, assets[name], envelope, *flows_m3s[name])
                for name, envelope in envelopes.items()
            }
            if moved == envelopes:
                if not failures:
                    break
                rounds += 1
                for failure in failures:
                    remedy = _remedy(tester, failure, envelopes) if rounds < _ROUNDS else {}
                    moved |= {name: _narrower(moved[name], each) for name, each in remedy.items()}
                    if not remedy:
                        blamed = _to_blame(tester, failure, envelopes)
                        unsafe |= dict.fromkeys(blamed, failure.margin)
                        break
            too_narrow |= {n: e.gap_m for n, e in moved.items() if not (e.fits or n in unsafe)}
            envelopes = {n: e for n, e in moved.items() if n not in (*too_narrow, *unsafe)}
            if len(envelopes) < len(moved):  # the others may have been narrowed for their sake
                envelopes, rounds = {name: widest[name] for name in envelopes}, 0
    return Envelopes(envelopes, too_narrow, unsafe)


@dataclass(frozen=True)
class _StressTest:
    demand: float
    is_high: Mapping[str, bool]
    """Which pair each asset is on. One that is left out is on the file's own controls."""
    hours_to_peak: int = 0


@dataclass(frozen=True)
class _Failure:
    margin: Margin
    missing_slack: float
    test: _StressTest


def _stress_tests(envelopes: _ByAsset) -> Iterator[_StressTest]:
    low, high = dict.fromkeys(envelopes, False), dict.fromkeys(envelopes, True)
    for demand, hours in ((_HEAVY, 3), (_HEAVY, 0), (_USUAL, 3), (_USUAL, 0), (_LIGHT, 0)):
        yield from (_StressTest(demand, low, hours), _StressTest(demand, high, hours))
    tanks = dict.fromkeys(envelope.tank for envelope in envelopes.values())
    for tank in tanks if len(tanks) > 1 else ():  # what fills it waits, and what drains it runs
        others = {name: envelope.tank != tank for name, envelope in envelopes.items()}
        for demand, hours in ((_HEAVY, 0), (_HEAVY, 3), (_USUAL, 0)):
            yield _StressTest(demand, others, hours)
    random = Random(0)
    for _ in range(_RANDOM_TESTS * (len(envelopes) > 1)):
        mix = {name: random.choice((False, True, None)) for name in envelopes}
        yield _StressTest(_USUAL, {n: is_high for n, is_high in mix.items() if is_high is not None})


class _Tester:
    """Runs stress tests, and compares each with the baseline on the same days."""

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        self._problem, self._simulator = problem, simulator
        self._baselines: dict[tuple[float, int, bool], Outcome] = {}
        run = simulator.run(replace(problem.conditions, duration_s=7 * DAY_S))
        self._lowest_m = {tank: float(run.level_m(tank).min()) for tank in problem.network.tanks}
        use_m3s = run.demands_m3s[:, : len(problem.network.junctions)].sum(axis=1)
        peak_s = int(run.times_s[use_m3s.argmax()])
        self._peak = problem.conditions.start + timedelta(seconds=peak_s)

    def run(self, envelopes: _ByAsset) -> tuple[dict[str, tuple[float, float]], list[_Failure]]:
        """Run every test, and return the largest flows and each limit's worst failure.

        The flows are by asset: its own, and the draw on its tank.
        """
        flows_m3s, worst = dict.fromkeys(envelopes, (0.0, 0.0)), dict[tuple[str, str], _Failure]()
        controlled = {envelope.tank for envelope in envelopes.values()}
        slack = Slack.for_envelopes(self._problem, controlled)
        for test in _stress_tests(envelopes):
            outcome = self._outcome(test, envelopes)
            run = outcome.run
            for name, envelope in envelopes.items():
                seen = np.abs(run.flow_m3s(name)).max(), run.supply_m3s(envelope.tank).max()
                most = np.maximum(flows_m3s[name], np.nan_to_num(seen))
                flows_m3s[name] = float(most[0]), float(most[1])
            for margin in (m for m in outcome.margins if kind_of(m).remedy):
                known = worst.get((margin.limit, margin.place))
                least = self._least_slack(margin, slack.wanted(margin), test, controlled)
                if (missing := least - margin.room) > (known.missing_slack if known else 0):
                    worst[margin.limit, margin.place] = _Failure(margin, missing, test)
        return flows_m3s, list(worst.values())

    def retry(self, failure: _Failure, envelopes: _ByAsset) -> float:
        """Repeat a failed test with other envelopes, and return the slack on its limit.

        For a pressure that is the slack at the worst node, wherever it now is.
        """
        limit, place = failure.margin.limit, failure.margin.place
        margins = (m for m in self._outcome(failure.test, envelopes).margins if m.limit == limit)
        is_pressure = kind_of(failure.margin).quantity is Quantity.PRESSURE
        slacks = (m.room for m in margins if m.place == place or is_pressure)
        return min(slacks, default=math.inf)

    def _least_slack(
        self, margin: Margin, wanted: float, test: _StressTest, controlled: Collection[str]
    ) -> float:
        """Return the least slack that passes: the wanted one, or the baseline's if that is less."""
        if kind_of(margin).remedy is Remedy.WIDEN:
            return 0.0 if margin.place in test.is_high else -math.inf
        own = self._baseline(test, from_low=margin.place not in controlled)
        same = (m.room for m in own.margins if (m.limit, m.place) == (margin.limit, margin.place))
        return min([wanted, *same]) - TOLERANCE if wanted or margin.broken else -math.inf

    def _baseline(self, test: _StressTest, from_low: bool = True) -> Outcome:
        """Run the file's controls from each tank's lowest usual level, or from the file's level."""
        if (key := (test.demand, test.hours_to_peak, from_low)) not in self._baselines:
            day = trial_day(
                self._problem,
                self._lowest_m if from_low else {},
                {"all": tuple(self._problem.network.consumers)},
                {"all": Steps.constant(test.demand)},
                start=self._peak - timedelta(hours=test.hours_to_peak),
            )
            self._baselines[key] = with_pressure_slack(own_rules(day, self._simulator))
        return self._baselines[key]

    def _outcome(self, test: _StressTest, envelopes: _ByAsset) -> Outcome:
        """Run one test from the lowest levels that a plan may reach, with its assets stopped."""
        problem, floors_m = self._baseline(test).problem, dict[str, float]()
        for each in envelopes.values():
            floors_m[each.tank] = max(each.floor_m, floors_m.get(each.tank, each.floor_m))
        timetables = [
            Timetable.constant(
                LevelSwitch(envelopes[asset.id].tank, (asset.id,)),
                {asset.id: asset.values[-1]} if asset.id in problem.network.pumps else {},
                envelopes[asset.id].pair_for(test.is_high[asset.id]),
            )
            for asset in problem.assets
            if asset.id in envelopes and asset.id in test.is_high
        ]
        states = {n: state for each in timetables for n, state in each.states(False).items()}
        conditions = replace(problem.conditions, levels_m=self._lowest_m | floors_m, states=states)
        return evaluate(problem, {}, simulate(self._simulator, conditions, timetables))


def _with_least_gap(
    problem: Problem, asset: Asset, envelope: SetpointEnvelope, flow_m3s: float, draw_m3s: float
) -> SetpointEnvelope:
    travel_m = worst_travel(problem, envelope, flow_m3s, draw_m3s)
    if (gap_m := least_gap_m([asset], travel_m, limit_starts=True)) <= envelope.gap_m:
        return envelope
    return replace(envelope, gap_m=_rounded_up(_GAP_FACTOR * gap_m))


def _remedy(tester: _Tester, failure: _Failure, envelopes: _ByAsset) -> _ByAsset:
    """Widen a gap, or narrow the envelopes of the tank that can best afford it, even upstream."""
    way, place = kind_of(failure.margin).remedy, failure.margin.place
    if way is Remedy.WIDEN:
        gap_m = _rounded_up(_WIDENING * envelopes[place].gap_m)
        return {place: replace(envelopes[place], gap_m=gap_m)}
    remedies = []
    for group in _by_tank(envelopes) if way in (Remedy.RAISE, Remedy.LOWER) else ():
        height_m = min(each.top_m - each.floor_m for each in group.values())
        free_m = min(each.top_m - each.floor_m - each.gap_m for each in group.values())
        if (probe_m := min(_PROBE * height_m, free_m - 0.02)) >= _OVERSHOOT_M:
            tried = {**envelopes, **_moved_inward(group, probe_m, way)}
            if (gain := tester.retry(failure, tried) - failure.margin.room) > 0:
                needed_m = probe_m * failure.missing_slack / gain + _OVERSHOOT_M
                by_m = min(needed_m, _LONGEST_STEP * height_m, free_m - 0.02)
                remedies.append((needed_m / free_m, _moved_inward(group, by_m, way)))
    share, remedy = min(remedies, key=lambda each: each[0], default=(math.inf, {}))
    return remedy if share < len(remedies) + 1 else {}


def _to_blame(tester: _Tester, failure: _Failure, envelopes: _ByAsset) -> Collection[str]:
    """Return the assets of the tank that helps most by going back to the file's controls."""
    if kind_of(failure.margin).remedy is Remedy.WIDEN:
        return [failure.margin.place]

    def slack_without(group: _ByAsset) -> float:
        return tester.retry(failure, {n: e for n, e in envelopes.items() if n not in group})

    return max(_by_tank(envelopes), key=slack_without)


def _by_tank(envelopes: _ByAsset) -> list[_ByAsset]:
    tanks = dict.fromkeys(envelope.tank for envelope in envelopes.values())
    return [{name: e for name, e in envelopes.items() if e.tank == tank} for tank in tanks]


def _moved_inward(group: _ByAsset, by_m: float, way: Remedy | None) -> dict[str, SetpointEnvelope]:
    if way is Remedy.LOWER:
        return {name: replace(e, top_m=-_rounded_up(by_m - e.top_m)) for name, e in group.items()}
    return {name: replace(e, floor_m=_rounded_up(e.floor_m + by_m)) for name, e in group.items()}


def _narrower(one: SetpointEnvelope, other: SetpointEnvelope) -> SetpointEnvelope:
    ends_m = max(one.floor_m, other.floor_m), min(one.top_m, other.top_m)
    return SetpointEnvelope(one.tank, *ends_m, max(one.gap_m, other.gap_m))


def _rounded_up(metres: float) -> float:
    """Round up to the centimetre, as an operator would type it."""
    return math.ceil(round(100 * metres, 6)) / 100
