"""What pumps and valves were seen to do, as a schedule that the twin can follow."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.optimize import lsq_linear

from twin.estimation.measurements import Measurements, Samples, Switch
from twin.estimation.zones import Zone
from twin.hydraulics.network import LinkState, Network
from twin.hydraulics.run import Run, value_of
from twin.steps import Floats, Steps

SETTING_STEP_S = 300
WORTH_PLACING_S = 600  # a switch known to within less stays in the middle of its span


@dataclass(frozen=True)
class Actions:
    """Over one interval. Links that were not seen are left out, and follow their own rules."""

    from_s: float
    until_s: float
    first: Mapping[str, bool]
    switches: Mapping[str, Sequence[Switch]]

    @classmethod
    def seen(
        cls, network: Network, measured: Measurements, from_s: float, until_s: float
    ) -> "Actions":
        first, within = {}, {}
        for link, switches in measured.switches.items():
            if link in network.links and math.isfinite(measured[f"{link}.running"].held(from_s)):
                a, b = (bisect_right(switches, t, key=lambda s: s.at_s) for t in (from_s, until_s))
                before = switches[a - 1].running if a else measured[f"{link}.running"].values[0]
                first[link], within[link] = bool(before), switches[a:b]
        return cls(from_s, until_s, first, within)

    def schedule(
        self, network: Network, measured: Measurements, usual: Mapping[str, float | None]
    ) -> tuple[dict[str, Steps], frozenset[str]]:
        """The schedule, and the valves in it whose value is a setting."""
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
        self, run: Run, zones: Sequence[Zone], surprise_m3: Floats, doubt_m3: Floats
    ) -> "Actions | None":
        """Move loosely timed switches to where the zones' demand surprises least, if there are any.

        With hourly samples, a pump assumed to start half an hour early would show as demand.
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
        reach_s = np.array([(s.latest_s - s.earliest_s) / 2 for _, _, s in loose])
        later_m3s = [
            _running_flow_m3s(run, link) * (-1 if s.running else 1) for link, _, s in loose
        ]
        sides = np.array([[zone.inlets.get(link, 0) for link, _, _ in loose] for zone in zones])
        effect = sides * later_m3s * reach_s / doubt_m3[:, None]
        anywhere = np.sqrt(3) * np.eye(len(loose))  # the spread of a time that is equally likely
        wanted = np.concatenate([-surprise_m3 / doubt_m3, np.zeros(len(loose))])
        moves = lsq_linear(np.vstack([effect, anywhere]), wanted, (-1, 1), method="bvls").x
        switches = {link: list(each) for link, each in self.switches.items()}
        for (link, k, switch), move_s in zip(loose, moves * reach_s, strict=True):
            switches[link][k] = replace(switch, at_s=switch.at_s + move_s)
        return replace(self, switches=switches)


def _running_flow_m3s(run: Run, link: str) -> float:
    flows_m3s = run.flow_m3s(link)
    return float(flows_m3s[np.abs(flows_m3s).argmax()])
