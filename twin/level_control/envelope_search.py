"""The local search for envelopes that do no harm in a set of trials, and leave a plan most room."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from random import Random

from twin.formulation.constraint import Remedy
from twin.hydraulics.level_pairs import SetpointEnvelope
from twin.level_control.abandonment import Approach, Approaches, ByAsset, Place, Tester, Trial
from twin.level_control.slack import TOLERANCE

# Harm is counted so that one limit, broken in one trial, outweighs all the room of one asset.
_LITTLE_SLACK, _BROKEN_ANYWAY = 0.05, 0.4
_STRESSED, _BY_CHANCE = 4, 0.25  # the weights of some limits
_HANDED_BACK = 0.2  # the weight of a trial in which some assets do as they always did
_LEAST_ROOM = 0.06  # of the widest envelope's height: with less, a plan has nothing to choose
_STEPS = 0.04, 0.35  # the least and the most, as shares of an envelope's height or gap
_ABOVE_THE_BAND = 0.1  # of the widest height: where a standby pump first catches its tank
_PATIENCE = 4  # trials in which a move must begin to pay
_IN_VAIN = 6  # changes for each asset, after which harmless envelopes are good enough
_TRIES = 50  # to find a move that is new

_Way = tuple[int, int, int]
"""What a move adds to an envelope's floor, its top and its gap."""

_GROWTHS: Sequence[_Way] = (-1, 0, 0), (0, 1, 0), (0, 0, -1)
_NARROWINGS: Mapping[Remedy, _Way] = {
    Remedy.RAISE: (1, 0, 0),
    Remedy.LOWER: (0, -1, 0),
    Remedy.WIDEN: (0, 0, 1),
}
# An envelope with no room left pays for a move with one of its other two measures.
_TRADES: Mapping[Remedy, Sequence[_Way]] = {
    Remedy.RAISE: ((1, 1, 0), (1, 0, -1)),
    Remedy.LOWER: ((-1, -1, 0), (0, -1, -1)),
    Remedy.WIDEN: ((0, 1, 1), (-1, 0, 1), (-1, -1, 0)),
}

# Where a duty pump's floor lies above its own start level, as a share of the height; whether its
# top is the band's and not its own stop level; and its share of its own gap.
_SEEDS = (0, True, 1), (0.1, True, 1), (0.25, True, 0), (0, False, 0.85), (-0.1, False, 1)


def harm_of(ours: Approach, own: Approach | None) -> float:
    """Grade an approach to a limit: 1 or more if it breaks it longer or further than `own`."""
    own = own or Approach(math.inf)
    if ours.slack >= 0:
        return _LITTLE_SLACK * max(0, min(ours.wanted, own.slack) - ours.slack) / ours.wanted
    deeper, longer_h = min(own.slack, 0) - ours.slack, (ours.broken_s - own.broken_s) / 3600
    if deeper <= TOLERANCE and longer_h <= 0 and own.slack < 0:
        return _BROKEN_ANYWAY
    return 1 + (math.log1p(3 * max(deeper, 0)) + math.log1p(max(longer_h, 0))) / 2


def is_cramped(envelope: SetpointEnvelope) -> bool:
    """Tell whether an envelope has too little room left to pay for a remedy."""
    return envelope.room_m < envelope.gap_m / 3


class EnvelopeSearch:
    """Keeps the best envelopes so far, and tries small changes to them as an engineer would."""

    def __init__(
        self,
        tester: Tester,
        widest: ByAsset,
        least_gaps_m: Mapping[str, float],
        trials: Sequence[Trial],
    ) -> None:
        """Begin from the widest envelopes if they do little harm, and else from the best seed."""
        self.tester, self._widest, self._trials = tester, widest, list(trials)
        self._least_gaps_m, self._random = least_gaps_m, Random(0)
        self._seen: dict[tuple[Trial, object], Approaches] = {}
        self._seeds: list[dict[str, SetpointEnvelope]] = []
        self._stressed = set[Place]()
        broken = Counter(p for t in trials for p, each in tester.own(t).items() if each.slack < 0)
        self._usual = {place for place, count in broken.items() if count > len(trials) / 10}
        self.envelopes = dict(widest)
        harmed = (
            any(
                harm >= 1 and p.remedy is not Remedy.WIDEN
                for p, harm in self.harms(t, widest).items()
            )
            for t in trials
        )
        if sum(harmed) > len(trials) / 4:
            self._seeds = list(self._from_own_levels())
            self.envelopes = min([self.envelopes, *self._seeds], key=self.fitness)

    def seen(self, trial: Trial, envelopes: ByAsset) -> Approaches:
        """Return how near a trial comes to each limit. No run is made twice."""
        pairs = tuple(
            (name, each.pair_for(trial.is_high[name]) if name in trial.is_high else None)
            for name, each in envelopes.items()
        )
        if (
            key := (trial, (pairs, *self.tester.first_levels_m(trial, envelopes).values()))
        ) not in self._seen:
            self._seen[key] = self.tester.ours(trial, envelopes)
        return self._seen[key]

    def harm(self, trial: Trial, envelopes: ByAsset) -> float:
        """Grade a trial. Further limits count for less, since one cause often breaks many."""
        harms = sorted(self.harms(trial, envelopes).values(), reverse=True)
        weight = 1 if trial.is_high.keys() >= envelopes.keys() else _HANDED_BACK
        return weight * sum(harm / (1 + k / 2) for k, harm in enumerate(harms))

    def add(self, trials: Iterable[Trial]) -> None:
        """Hold the envelopes to these trials too."""
        self._trials = list(dict.fromkeys([*self._trials, *trials]))

    def stress(self, place: Place) -> None:
        """Count the harm to one limit for more, since it may cost an asset."""
        self._stressed.add(place)

    def is_mended(self, place: Place) -> bool:
        """Return whether no trial of the search harms a limit."""
        harms = (self.harms(trial, self.envelopes).get(place, 0) for trial in self._trials)
        return max(harms) < self._weight(place)

    def leave_out(self, name: str) -> None:
        """Leave an asset on the file's own controls."""
        self.envelopes = {n: each for n, each in self.envelopes.items() if n != name}

    def sharing_a_tank(self, name: str) -> tuple[str, ...]:
        """Return an asset and the others that its tank's level switches."""
        return tuple(n for n, e in self.envelopes.items() if e.tank == self.envelopes[name].tank)

    def nearby(self, place: Place) -> tuple[str, ...]:
        """Return the assets of the tank that a limit is on, or that switches the asset it is on."""
        switches = self.tester.switches.values()
        tank = next((each.tank for each in switches if place.name in each.links), place.name)
        return tuple(name for name, each in self.envelopes.items() if each.tank == tank)

    def improve(self, runs: float, may_grow: bool) -> None:
        """Try changes until this many trials have been run, or there is little left to gain.

        Growth ends just short of harm in these trials, so it must stop before the last checks.
        """
        until, tried, in_vain = self.tester.runs + runs, {tuple(self.envelopes.values())}, 0
        while self.envelopes and self.tester.runs < until:
            is_harmless = all(self.harm(trial, self.envelopes) < 1 for trial in self._trials)
            if is_harmless and in_vain >= _IN_VAIN * len(self.envelopes):
                return
            moves = (self._move(may_grow) for _ in range(_TRIES))
            new = (move for move in moves if tuple(move[0].values()) not in tried)
            if (move := next(new, None)) is None:
                return
            tried.add(tuple(move[0].values()))
            in_vain += 1
            if self._is_better(*move):
                self.envelopes, in_vain = move[0], 0

    def harms(self, trial: Trial, envelopes: ByAsset) -> dict[Place, float]:
        """Grade a trial at each limit that it breaks or comes near."""
        own, ours = self.tester.own(trial), self.seen(trial, envelopes)
        return {p: self._weight(p) * harm_of(each, own.get(p)) for p, each in ours.items()}

    def room(self, envelopes: ByAsset) -> float:
        """Value the room that envelopes leave. The first of each asset's is worth most."""
        return sum(math.sqrt(max(e.room_m, 0) / self._height_m(n)) for n, e in envelopes.items())

    def fitness(self, envelopes: ByAsset) -> float:
        """Return the harm in all trials, less the value of the room."""
        return sum(self.harm(trial, envelopes) for trial in self._trials) - self.room(envelopes)

    def _weight(self, place: Place) -> float:
        """A limit that the own rules break too, far from any envelope, is mostly up to chance."""
        if place in self._stressed:
            return _STRESSED
        return _BY_CHANCE if place in self._usual and not self.nearby(place) else 1

    def _is_better(self, other: ByAsset, aim: Place | None) -> bool:
        """Race other envelopes against the best, first in the trials that they should mend."""
        best, gain = self.envelopes, self.room(other) - self.room(self.envelopes)
        aimed = [t for t in self._trials if aim and self.harms(t, best).get(aim, 0) > 0]
        aimed.sort(key=lambda trial: -self.harms(trial, best)[aim] if aim else 0)
        mended = 0.0
        for count, trial in enumerate(dict.fromkeys([*aimed, *self._trials]), 1):
            mended += self.harm(trial, best) - self.harm(trial, other)
            if count >= min(len(aimed), _PATIENCE) and mended + max(gain, 0) <= 0:
                if count > len(aimed):  # it is likely to stop the next change too
                    self._trials.sort(key=lambda each: each is not trial)
                return False
        return gain + mended > 0

    def _from_own_levels(self) -> Iterator[dict[str, SetpointEnvelope]]:
        """Yield envelopes that begin at the PLC's own levels. Most only ever add water to those.

        A standby pump, whose own start level lies under the band, just catches its tank.
        """
        for duty_share, is_tall, of_gap in _SEEDS:
            seed = {}
            for name, widest in self._widest.items():
                height_m, own = self._height_m(name), self.tester.switches[name].own_pair
                first = max(e.top_m for e in self._widest.values() if e.tank == widest.tank)
                is_standby = widest.top_m < first and not (own and own.start_m > widest.floor_m)
                if is_standby:
                    floor_m = widest.floor_m + _ABOVE_THE_BAND * height_m
                    seed[name] = self._bounded(name, floor_m, 0, max(widest.gap_m, 0.3 * height_m))
                else:
                    floor_m = max(widest.floor_m, own.start_m if own else 0) + duty_share * height_m
                    top_m = own.stop_m if own and not is_tall else widest.top_m
                    seed[name] = self._bounded(
                        name, floor_m, top_m, of_gap * own.gap_m if own else 0
                    )
            yield seed

    def _move(self, may_grow: bool) -> tuple[dict[str, SetpointEnvelope], Place | None]:
        """Draw a change that may mend a limit, which is returned too, or that gives more room."""
        random, best = self._random, self.envelopes
        harms = [item for trial in self._trials for item in self.harms(trial, best).items()]
        weights = [harm**2 for _, harm in harms]
        aim, name = None, random.choice(list(best))
        if random.random() < min(0.8, sum(weights)) or (any(weights) and not may_grow):
            aim, remedy = random.choices(harms, weights)[0][0], random.choice(list(_NARROWINGS))
            if (nearby := self.nearby(aim)) and random.random() < 0.8:
                name = random.choice([*nearby, *[aim.name] * (aim.name in best)])
                remedy = aim.remedy if aim.remedy in _NARROWINGS else remedy
            way = _NARROWINGS[remedy]
            if is_cramped(best[name]) and random.random() < 0.7:
                way = random.choice(_TRADES[remedy])
            if may_grow and self._seeds and random.random() < 0.2:  # each tank suits another seed
                seed = random.choice(self._seeds)
                return best | {each: seed[each] for each in self.sharing_a_tank(name)}, aim
        elif may_grow:
            way = random.choice(_GROWTHS)
        else:
            return best, None
        share = math.exp(random.uniform(math.log(_STEPS[0]), math.log(_STEPS[1])))
        span_m = best[name].gap_m if way[2] > 0 else best[name].top_m - best[name].floor_m
        step_m, moved = share * span_m, dict(best)
        for each in self.sharing_a_tank(name) if random.random() < 0.25 else (name,):
            ends_m = best[each].floor_m, best[each].top_m, best[each].gap_m
            floor_m, top_m, gap_m = (m + step_m * k for m, k in zip(ends_m, way, strict=True))
            if aim is None:  # only a limit is a reason for less than the first gap
                gap_m = max(gap_m, min(best[each].gap_m, self._widest[each].gap_m))
            moved[each] = self._bounded(each, floor_m, top_m, gap_m)
        return moved, aim

    def _bounded(self, name: str, floor_m: float, top_m: float, gap_m: float) -> SetpointEnvelope:
        """Make the nearest envelope, in centimetres, that has room and lies in the widest one."""
        widest = self._widest[name]
        room_m = min(_LEAST_ROOM * self._height_m(name), widest.gap_m / 6, widest.room_m)
        gap_m = round(max(self._least_gaps_m[name], min(gap_m, self._height_m(name) - room_m)), 2)
        floor_m = round(max(widest.floor_m, min(floor_m, widest.top_m - gap_m - room_m)), 2)
        top_m = round(min(widest.top_m, max(top_m, floor_m + gap_m + room_m)), 2)
        return SetpointEnvelope(widest.tank, floor_m, top_m, gap_m)

    def _height_m(self, name: str) -> float:
        return self._widest[name].top_m - self._widest[name].floor_m
