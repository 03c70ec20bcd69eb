"""A network that is open in EPANET, from which every kind of solver starts."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Collection, Mapping
from typing import Self

import epanet
import numpy as np

from twin.hydraulics.codes import (
    CONTINUE_IF_UNBALANCED,
    RESET_FLOWS,
    SET_CLOSED,
    SET_OPEN,
    Count,
    LinkValue,
    NodeValue,
    Option,
    Time,
)
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.controls import FileControls
from twin.hydraulics.demands import Demands, PressureDependence
from twin.hydraulics.network import LinkState, Network
from twin.hydraulics.outages import IN_SERVICE, Isolation
from twin.hydraulics.toolkit import FIRST_ERROR_CODE, Project
from twin.steps import DAY_S

HAZEN_WILLIAMS = 0
NEAR_LIMIT = 1e-7
MORE_TRIALS = 500
# Pumps and valves can chase each other for ever at one rhythm of status checks, and not at another.
OTHER_WAYS: tuple[Mapping[Option, float], ...] = (
    {Option.DAMP_LIMIT: 1.0},
    {Option.CHECK_EVERY: 2, Option.MAX_CHECK: 10, Option.DAMP_LIMIT: 0},
    {Option.CHECK_EVERY: 10, Option.MAX_CHECK: 100, Option.DAMP_LIMIT: 0.01},
)
EXTRA_TRIALS = 50
FLICKER_M = 0.05
CHOKED = 1e-4  # of its bore, for a pipe with a check valve, which EPANET does not let us shut


class OpenModel:
    """Holds a network open in EPANET, and sets it to given conditions."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.project = Project(network.text)
        _wear_pumps(self.project, network)
        _roughen_pipes(self.project, network.roughness_factor)
        self._level_limits: dict[str, tuple[float, float]] = {}
        self._controls = FileControls(self.project, network)
        self._demands = Demands(self.project, network)
        self._demand_model = PressureDependence(self.project)
        self._leak = _first_leak(self.project)
        if network.stops_if_unbalanced:  # `solve_again` needs the chance
            self.project.call("setoption", Option.UNBALANCED, CONTINUE_IF_UNBALANCED)
        self._loaded: tuple[Conditions, frozenset[str]] | None = None
        self.isolation = IN_SERVICE
        """What is out of service at present."""
        self._isolations: list[tuple[int, int, Isolation]] = []
        self._commanded: dict[str, LinkState] = {}  # to which links return after an outage
        self._bores: dict[str, float] = {}  # of the pipes that have been choked
        self.project.call("openH")

    def load(self, conditions: Conditions, released: Collection[str]) -> None:
        """Set all but the initial state, and take the file's controls off `released` links."""
        wanted = conditions, frozenset(released)
        if wanted == self._loaded:
            return
        self._loaded = None
        self._isolate(IN_SERVICE, 0)
        self._isolations = conditions.isolations(self.network)
        project, network = self.project, self.network
        clock_s = (conditions.model_time_s(network) + network.times.start_clock_s) % DAY_S
        project.call("settimeparam", Time.DURATION, conditions.duration_s)
        project.call("settimeparam", Time.START_CLOCK, clock_s)
        self._demand_model.load(conditions.pressure_driven)
        self._demands.load(conditions)
        self._controls.load(conditions, released)
        self._loaded = wanted

    def restart(self, conditions: Conditions) -> None:
        """Go to the initial state. Flows are reset, so that no result depends on the last run."""
        self._isolate(IN_SERVICE, 0)
        for tank in self.network.tanks:
            # An untouched tank keeps the file's exact numbers: some networks feel the last digit.
            if tank in conditions.levels_m or tank in self._level_limits:
                self.set_level(tank, conditions.level_m(self.network, tank))
        self.project.call("initH", RESET_FLOWS)
        if self._leak:  # EPANET resets the flows of leaks only when one of them has changed
            pipe, area = self._leak
            for value in (area + 1, area):
                self.project.call("setlinkvalue", pipe, LinkValue.LEAK_AREA, value)
        for link, state in conditions.states.items():
            self.set_state(link, state)
        self.stage_outages(0)
        # The state of a link that is out, or that controls work, says nothing of its return.
        stale = self.isolation.links | self.network.ruled_links
        self._commanded = {n: s for n, s in conditions.states.items() if n not in stale}

    def stage_outages(self, second: int) -> int:
        """Take out and put back what the outages ask for at `second`. Return until when."""
        k = bisect_right(self._isolations, second, key=lambda span: span[0])
        _, until_s, out = self._isolations[k - 1]
        self._isolate(out, second)
        return until_s

    def _isolate(self, out: Isolation, second: int) -> None:
        if out is self.isolation:
            return
        before, self.isolation = self.isolation.links, out
        self._controls.isolate(out)
        self._demands.withhold(out.junctions)
        for link in sorted(before ^ out.links):
            if self.network.links[link].kind == "check":
                index = self.network.link_index[link] + 1
                bore = self._bores.setdefault(link, self.project.link(index, LinkValue.DIAMETER))
                bore *= CHOKED if link in out.links else 1
                self.project.call("setlinkvalue", index, LinkValue.DIAMETER, bore)
            else:
                is_out = link in out.links
                self._write(link, LinkState(False) if is_out else self._on_return(link, second))

    def _on_return(self, link: str, second: int) -> LinkState:
        """The state in which a link returns: as last set, or else as the file would have it."""
        if link in self._commanded:
            return self._commanded[link]
        order = self._controls.timed_orders(second).get(self.network.link_index[link] + 1)
        if order is None:
            return self.network.links[link].initial
        if order in (SET_OPEN, SET_CLOSED):
            return LinkState(order == SET_OPEN)
        return LinkState(True, order * self.setting_unit(link))

    def level_m(self, tank: str) -> float:
        """Return a tank's level in the last solution."""
        index = self.network.node_index[tank]
        head_m = self.project.node(index + 1, NodeValue.HEAD) * self.project.m_per_unit
        return float(head_m - self.network.elevation_m[index])

    def set_level(self, tank: str, level_m: float) -> None:
        """Set a tank's level, clipped to the tank's limits."""
        if tank not in self._level_limits:
            self._level_limits[tank] = _pin_limits(self.project, self.network, tank)
        low, high = self._level_limits[tank]
        level = min(max(level_m / self.project.m_per_unit, low), high)
        level = low if level < low + NEAR_LIMIT else high if level > high - NEAR_LIMIT else level
        self.project.call("setnodevalue", self.network.node_index[tank] + 1, NodeValue.LEVEL, level)

    def set_state(self, link: str, state: LinkState) -> None:
        """Open, close or set a link. One that is out of service takes the state on its return.

        A pipe with a check valve is left as it is.
        """
        self._commanded[link] = state
        if link not in self.isolation.links:
            self._write(link, state)

    def _write(self, link: str, state: LinkState) -> None:
        kind, index = self.network.links[link].kind, self.network.link_index[link] + 1
        if kind == "check":
            return
        self.project.call("setlinkvalue", index, LinkValue.STATUS, state.open)
        if state.open and state.setting is not None and kind not in ("pipe", "GPV"):
            setting = state.setting / self.setting_unit(link)
            self.project.call("setlinkvalue", index, LinkValue.SETTING, setting)

    @property
    def has_converged(self) -> bool:
        """Whether the flows of the last solve settled, for the statuses that the links then had."""
        return bool(self.project.relative_error() <= self._option(Option.ACCURACY))

    @property
    def is_balanced(self) -> bool:
        """Whether the last solve converged, and EPANET then found every link's status right.

        In the extra trials of UNBALANCED CONTINUE it checks no status, and warns "unstable".
        """
        return self.has_converged and self.project.trials_used() <= self._option(Option.TRIALS)

    def solve_again(self) -> bool:
        """Give a solve that did not balance more trials, and say whether they were enough."""
        trials = {Option.TRIALS: max(self._option(Option.TRIALS), MORE_TRIALS)}
        if self.balances_with(trials):
            return True
        return self.has_converged and (
            self.flickers_harmlessly()
            or any(self.balances_with({**trials, **way}) for way in OTHER_WAYS)
        )

    def balances_with(self, options: Mapping[Option, float]) -> bool:
        """Carry on from the last solve under other options, and say whether it then balances."""
        with self.project.options(options):
            return epanet.EN_runH(self.project.handle)[0] <= FIRST_ERROR_CODE and self.is_balanced

    def flickers_harmlessly(self) -> bool:
        """Whether the statuses that EPANET keeps changing hardly move any consumer's pressure."""
        nodes = [self.network.node_index[name] for name in self.network.consumers]
        pressures_m = [self.project.nodes(NodeValue.PRESSURE)[nodes]]
        # A check comes only once the flows have settled, which may take more than one trial.
        for turn in range(3):
            trials = self.project.trials_used() if turn == 2 else 1
            self.balances_with({Option.TRIALS: trials, Option.UNBALANCED: EXTRA_TRIALS})
            pressures_m.append(self.project.nodes(NodeValue.PRESSURE)[nodes])
        swings_m = np.ptp(np.maximum(pressures_m, 0), axis=0)
        return self.has_converged and bool(np.all(swings_m <= FLICKER_M))

    def _option(self, option: Option) -> float:
        return float(epanet.EN_getoption(self.project.handle, option)[1])

    def shortfall_m3s(self) -> float:
        """The demand that low pressure left unmet in the last solve."""
        lacking = self.project.nodes(NodeValue.DEFICIT)[: len(self.network.junctions)]
        return float(np.maximum(lacking, 0).sum()) * self.project.m3s_per_unit

    def leak_m3s(self) -> float:
        """What emitters and leaking pipes lost in the last solve."""
        lost = self.project.nodes(NodeValue.EMITTED) + self.project.nodes(NodeValue.LEAKED)
        return float(lost[: len(self.network.junctions)].sum()) * self.project.m3s_per_unit

    def setting_unit(self, link: str) -> float:
        """The factor from a link's setting in EPANET to the same setting in SI units."""
        return self.project.m3s_per_unit if self.network.links[link].kind == "FCV" else 1.0

    def close(self) -> None:
        """Free the EPANET project."""
        self.project.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _pin_limits(project: Project, network: Network, name: str) -> tuple[float, float]:
    """Restate a tank's limits as numbers that we can hit exactly.

    EPANET refuses a level a rounding error beyond a limit, and overfills one as little short.
    """
    tank, index = network.tanks[name], network.node_index[name] + 1
    if tank.range_m <= 0:
        level = project.node(index, NodeValue.LEVEL)
        return level, level
    low = tank.min_level_m / project.m_per_unit + NEAR_LIMIT / 10
    high = tank.max_level_m / project.m_per_unit - NEAR_LIMIT / 10
    project.call("setnodevalue", index, NodeValue.LEVEL, (low + high) / 2)
    project.call("setnodevalue", index, NodeValue.MIN_LEVEL, low)
    project.call("setnodevalue", index, NodeValue.MAX_LEVEL, high)
    return low, high


def _first_leak(project: Project) -> tuple[int, float] | None:
    """A pipe that leaks, and its leak area."""
    areas = project.links(LinkValue.LEAK_AREA)
    leaking = np.flatnonzero(areas + project.links(LinkValue.LEAK_EXPANSION))
    return (int(leaking[0]) + 1, float(areas[leaking[0]])) if len(leaking) else None


def _wear_pumps(project: Project, network: Network) -> None:
    for name in {**network.pump_head_factors, **network.main_loss_factors}:
        link, factor = network.link_index[name] + 1, network.delivered_share(name)
        curve = int(project.link(link, LinkValue.HEAD_CURVE))
        if not curve:
            power = project.link(link, LinkValue.RATED_POWER)
            project.call("setlinkvalue", link, LinkValue.RATED_POWER, power * factor)
            continue
        flows, heads = project.call("getcurve", curve)
        project.call("addcurve", f"hydrohelm~{link}")  # other pumps may share the file's curve
        worn = project.count(Count.CURVES)
        project.call("setcurve", worn, flows, [head * factor for head in heads], len(flows))
        project.call("setlinkvalue", link, LinkValue.HEAD_CURVE, worn)


def _roughen_pipes(project: Project, factor: float) -> None:
    if factor == 1:
        return
    if project.call("getoption", Option.HEAD_LOSS_FORMULA) == HAZEN_WILLIAMS:
        factor = 1 / factor
    for index, roughness in enumerate(project.links(LinkValue.ROUGHNESS), 1):
        if roughness:
            project.call("setlinkvalue", index, LinkValue.ROUGHNESS, roughness * factor)
