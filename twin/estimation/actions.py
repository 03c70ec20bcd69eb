"""What pumps and valves were seen to do in an interval, and what they did while nobody saw."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.optimize import lsq_linear

from twin.estimation.measurements import Measurements, ObservedSwitch, Samples
from twin.estimation.zones import Zone
from twin.hydraulics.network import LinkState, Network
from twin.hydraulics.run import Run, value_of
from twin.steps import Floats, Steps

SETTING_STEP_S = 300
WORTH_PLACING_S = 600  # a switch known to within less stays in the middle of its span

_SLIGHT = 0.15  # of a gap: a run or a rest that is shorter may be an error of the demand


@dataclass(frozen=True)
class StateGap:
    """A part of an interval in which a link's state is unknown, and its state on either side."""

    link: str
    from_s: float
    until_s: float
    was_running: bool
    then_running: bool | None  # None if the gap goes on


@dataclass(frozen=True, eq=False)
class Guess:
    """How little is known of what a link did in a gap, and the two extremes that it may have."""

    gap: StateGap
    doubt: float  # the share of the gap by which its running time may be off
    held: Run  # the interval, had the link kept its state
    switched: Run  # and had it spent the whole gap in the other


def state_gaps(
    measured: Measurements, from_s: float, until_s: float, carried: Mapping[str, LinkState]
) -> Iterator[StateGap]:
    """Yield an interval's gaps. `carried` has the states in which the interval before ended."""
    for link, spans_s in measured.unknown_states_s.items():
        samples = measured[f"{link}.running"]
        for begin_s, end_s in spans_s[(spans_s[:, 0] < until_s) & (spans_s[:, 1] > from_s)]:
            if end_s - begin_s > WORTH_PLACING_S / 2:
                held = samples.held(begin_s)
                was = held > 0 if math.isfinite(held) else samples.values[0] > 0
                was = carried[link].open if begin_s < from_s and link in carried else was
                then = samples.held(end_s) > 0 if end_s < until_s else None
                yield StateGap(link, max(begin_s, from_s), min(end_s, until_s), bool(was), then)


def shares_switched(effects: Floats, innovation: Floats) -> tuple[Floats, Floats]:
    """Return the share of each gap that its link spent in the other state, and the doubt of that.

    `innovation` is each zone's unexplained water if no link switched, and `effects` has a column
    for what the whole of each gap would add to it. Both are in units of the demand's uncertainty.
    """
    system = np.vstack([effects, 0.5 * np.eye(effects.shape[1])])  # else, the state is held
    wanted = np.concatenate([-innovation, np.zeros(effects.shape[1])])
    shares = lsq_linear(system, wanted, (0, 1), method="bvls").x
    doubts = 2 * np.sqrt(np.diag(np.linalg.inv(system.T @ system)))
    is_slight = np.abs(shares - shares.round()) < np.minimum(doubts, _SLIGHT)
    shares = np.where(is_slight, shares.round(), shares)
    return shares, np.minimum(doubts, np.maximum(shares, 1 - shares))


@dataclass(frozen=True)
class ObservedActions:
    """What pumps and valves were seen to do in one interval.

    Links that were not observed are left out, and follow the file's own rules.
    """

    from_s: float
    until_s: float
    first: Mapping[str, bool]
    switches: Mapping[str, Sequence[ObservedSwitch]]

    @classmethod
    def seen(
        cls, network: Network, measured: Measurements, from_s: float, until_s: float
    ) -> ObservedActions:
        """Collect each link's first state and its switches from the measurements."""
        first, within = {}, {}
        for link, switches in measured.switches.items():
            state = measured[f"{link}.running"]
            if link in network.links and (
                math.isfinite(state.held(from_s)) or state.in_gap(from_s)
            ):
                a, b = (bisect_right(switches, t, key=lambda s: s.at_s) for t in (from_s, until_s))
                before = switches[a - 1].running if a else state.values[0]
                first[link], within[link] = bool(before), switches[a:b]
        return cls(from_s, until_s, first, within)

    def filling(self, gaps: Sequence[StateGap], shares: Iterable[float]) -> ObservedActions:
        """Let each gap begin in the state before it, and end with this share in the other."""
        switches = dict(self.switches)
        for gap, share in zip(gaps, shares, strict=True):
            states = {gap.from_s: gap.was_running}
            if share:
                states[gap.until_s - share * (gap.until_s - gap.from_s)] = not gap.was_running
            if gap.then_running is not None:
                states[gap.until_s] = gap.then_running
            made = [ObservedSwitch(at_s, at_s, at_s, running) for at_s, running in states.items()]
            seen = [s for s in switches[gap.link] if not gap.from_s <= s.at_s <= gap.until_s]
            switches[gap.link] = sorted([*seen, *made], key=lambda switch: switch.at_s)
        return replace(self, switches=switches)

    def without(self, links: Collection[str]) -> ObservedActions:
        """Leave some links to the file's own rules."""
        first = {link: running for link, running in self.first.items() if link not in links}
        return replace(self, first=first, switches={link: self.switches[link] for link in first})

    def schedule(
        self, network: Network, measured: Measurements, usual: Mapping[str, float | None]
    ) -> tuple[dict[str, Steps], frozenset[str]]:
        """Return the actions as a schedule, and the valves in it whose value is a setting."""
        schedule, regulated = {}, set()
        for link in self.first:
            kind, settings = network.links[link].kind, measured[f"{link}.setting"]
            has_setting = len(settings.values) or usual.get(link) is not None
            if network.links[link].is_valve and has_setting:
                regulated.add(link)
            states = self._states(link, kind, settings, usual.get(link))
            schedule[link] = Steps.of((s, value_of(x, kind, link in regulated)) for s, x in states)
        return schedule, frozenset(regulated)

    def _states(
        self, link: str, kind: str, settings: Samples, usual: float | None
    ) -> Iterator[tuple[float, LinkState]]:
        running = self.first[link]
        changes = {self.from_s: running} | {s.at_s: s.running for s in self.switches[link]}
        marks = np.arange(self.from_s, self.until_s, SETTING_STEP_S) if len(settings.values) else ()
        for begin_s, end_s in pairwise([*sorted({*changes, *marks}), self.until_s]):
            running, setting = changes.get(begin_s, running), usual
            if len(settings.values):
                seen = settings.nearest((begin_s + end_s) / 2)
                setting = usual if kind == "pump" and seen <= 0 else seen
            yield begin_s - self.from_s, LinkState(bool(running), setting if running else None)

    def placed(
        self, run: Run, zones: Sequence[Zone], innovation_m3: Floats, uncertainty_m3: Floats
    ) -> ObservedActions | None:
        """Move switches of uncertain time to where they best explain each zone's water balance.

        With hourly samples, a pump that is assumed to start half an hour early would show as
        demand. Returns None if no switch is that uncertain.
        """
        loose = [
            (link, k, switch)
            for link, switches in self.switches.items()
            for k, switch in enumerate(switches)
            if self.from_s <= switch.earliest_s < switch.latest_s - WORTH_PLACING_S
            and switch.latest_s <= self.until_s
        ]
        if not loose or not zones:
            return None
        half_span_s = np.array([(s.latest_s - s.earliest_s) / 2 for _, _, s in loose])
        later_m3s = [
            _running_flow_m3s(run, link) * (-1 if s.running else 1) for link, _, s in loose
        ]
        sides = np.array([[zone.inlets.get(link, 0) for link, _, _ in loose] for zone in zones])
        effect = sides * later_m3s * half_span_s / uncertainty_m3[:, None]
        anywhere = np.sqrt(3) * np.eye(len(loose))  # the spread of a time that is equally likely
        wanted = np.concatenate([-innovation_m3 / uncertainty_m3, np.zeros(len(loose))])
        moves = lsq_linear(np.vstack([effect, anywhere]), wanted, (-1, 1), method="bvls").x
        switches = {link: list(each) for link, each in self.switches.items()}
        for (link, k, switch), move_s in zip(loose, moves * half_span_s, strict=True):
            switches[link][k] = replace(switch, at_s=switch.at_s + move_s)
        return replace(self, switches=switches)


def _running_flow_m3s(run: Run, link: str) -> float:
    flows_m3s = run.flow_m3s(link)
    return float(flows_m3s[np.abs(flows_m3s).argmax()])
