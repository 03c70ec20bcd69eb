"""Compare the tanks' step response to a switch, on the twin and in the record.

An estimated demand can hide any steady error of a pump or a tank. But consumers do not know when a
pump starts, so if their demand seems to jump just then, the twin has the step wrong.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from twin.estimation.measurements import LONGEST_GAP_S, Measurements, ObservedSwitch
from twin.estimation.zones import Zone
from twin.hydraulics.run import Run
from twin.steps import HOUR_S, Floats

_SWING = 0.1  # of a zone's typical demand: by how much it changes in an hour, beyond its pattern
_LEAST_S = 900  # over which a level's slope is taken
_CLEAR = 0.03  # of a tank's range: nearer its top or floor, a valve may hold it


@dataclass(frozen=True)
class StepResponse:
    """Sums over the switches of one link at one zone. Those of several periods can be added."""

    link: str
    zone: str
    typical_m3s: float
    count: int = 0
    steps: float = 0.0  # squares of the twin's step in the zone's supply
    products: float = 0.0  # of that step and the jump in demand that the levels then imply
    jumps: float = 0.0

    def __add__(self, other: StepResponse) -> StepResponse:
        sums = ("count", "steps", "products", "jumps")
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in sums})

    @property
    def error(self) -> float:
        """The share of the twin's step that the tanks do not show.

        It is negative if they show more.
        """
        return self.products / self.steps

    @property
    def doubt(self) -> float:
        """The uncertainty of `error`: two standard errors, plus an hour's usual change of demand.

        That change does not average out if a timer switches the link at the same time every day.
        """
        swing_m3s = _SWING * self.typical_m3s
        scatter = (max(self.jumps - self.error * self.products, 0) + swing_m3s**2) / self.count
        return 2 * math.sqrt(scatter / self.steps) + swing_m3s / math.sqrt(self.steps / self.count)


def responses(run: Run, zone: Zone, measured: Measurements) -> Iterator[StepResponse]:
    """Yield the step response of each link at a zone.

    `run` is the twin under the recorded actions.
    """
    network, begins_s = run.network, run.conditions.start.timestamp()
    balance = _Balance(run, zone, measured)
    switches = _events(zone, measured)
    times_s = (
        measured[f"{zone.tanks[0]}.level"].between(begins_s, begins_s + run.times_s[-1]).times_s
    )
    found: dict[str, StepResponse] = {}
    for k, (_, link) in enumerate(switches):
        if not (
            sides := _either_side(
                [each for each, _ in switches[max(k - 1, 0) : k + 2]], k > 0, times_s
            )
        ):
            continue
        before, after = (balance.over(*side) for side in sides)
        step_m3s, jump_m3s = after - before
        if math.isfinite(jump_m3s) and abs(step_m3s) > 1e-6:
            one = StepResponse(
                link,
                zone.name,
                zone.typical_m3s(network),
                1,
                step_m3s**2,
                step_m3s * jump_m3s,
                jump_m3s**2,
            )
            found[link] = found[link] + one if link in found else one
    yield from found.values()


def _events(zone: Zone, measured: Measurements) -> list[tuple[ObservedSwitch, str]]:
    """List a zone's switches. Those too close to tell apart count as one, of the first link."""
    switches = ((each, link) for link in zone.inlets for each in measured.switches.get(link, ()))
    events: list[tuple[ObservedSwitch, str]] = []
    for switch, link in sorted(switches, key=lambda each: each[0].earliest_s):
        if events and switch.earliest_s - events[-1][0].latest_s < _LEAST_S:
            first, link = events.pop()
            switch = replace(first, latest_s=max(first.latest_s, switch.latest_s))
        events.append((switch, link))
    return events


def _either_side(
    near: Sequence[ObservedSwitch], has_earlier: bool, times_s: Floats
) -> list[tuple[float, float]] | None:
    """Find about an hour of samples on each side of a switch, in which nothing else switched."""
    switch, later = near[has_earlier], near[has_earlier + 1 :]
    from_s, until_s = (
        near[0].latest_s if has_earlier else 0,
        later[0].earliest_s if later else math.inf,
    )
    before = times_s[(from_s <= times_s) & (times_s <= switch.earliest_s)][::-1]
    after = times_s[(switch.latest_s <= times_s) & (times_s <= until_s)]
    sides = []
    for side in (before, after):
        if len(side) < 2:
            return None
        far = side[max(1, int(np.searchsorted(np.abs(side - side[0]), HOUR_S, "right")) - 1)]
        if not _LEAST_S <= abs(far - side[0]) <= LONGEST_GAP_S:
            return None
        sides.append((min(far, side[0]), max(far, side[0])))
    return sides


class _Balance:
    def __init__(self, run: Run, zone: Zone, measured: Measurements) -> None:
        network, self._measured = run.network, measured
        self._tanks = [network.tanks[name] for name in zone.tanks]
        self._begins_s = run.conditions.start.timestamp()
        used, stored = (
            run.demands_m3s[:-1, [network.node_index[n] for n in nodes]].sum(axis=1)
            for nodes in (zone.consumers, zone.tanks)
        )
        lengths_s = np.diff(run.times_s)
        modelled = zone.modelled_m3s(network, run.conditions, run.times_s)
        patterned = modelled * (used @ lengths_s) / max(modelled @ lengths_s, 1e-9)
        self._times_s = run.times_s
        self._supplied_m3, self._patterned_m3 = (
            np.concatenate(([0.0], np.cumsum(each * lengths_s)))
            for each in (used + stored, patterned)
        )

    def over(self, from_s: float, until_s: float) -> Floats:
        """Return the twin's mean supply, and the demand beyond the usual that the levels imply."""
        seconds = np.array([from_s, until_s]) - self._begins_s
        supplied_m3, patterned_m3 = (
            float(np.diff(np.interp(seconds, self._times_s, each))[0])
            for each in (self._supplied_m3, self._patterned_m3)
        )
        gained_m3 = 0.0
        for tank in self._tanks:
            levels_m = np.array(
                [self._measured[f"{tank.id}.level"].at(s) for s in (from_s, until_s)]
            )
            shares = (levels_m - tank.min_level_m) / tank.range_m
            is_free = ((shares > _CLEAR) & (shares < 1 - _CLEAR)).all()
            gained_m3 += float(np.diff(tank.volume_m3(levels_m))[0]) if is_free else math.nan
        volumes_m3 = [supplied_m3, supplied_m3 - gained_m3 - patterned_m3]
        return np.array([each / (until_s - from_s) for each in volumes_m3])
