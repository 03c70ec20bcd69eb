"""Solve many unrelated steady states, each with its own levels, link states and demand."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from twin.hydraulics.codes import Count, LinkValue, NodeValue, Option, Time
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.model import OTHER_WAYS
from twin.hydraulics.network import LinkState, Network
from twin.hydraulics.steady import SteadySolver
from twin.hydraulics.toolkit import Project
from twin.hydraulics.valve_solver import ACCURACY
from twin.steps import Floats, Ints

Flags = NDArray[np.bool_]

NEAR_ENOUGH = 10 * ACCURACY
ABSURD = 1e10  # as a flow, in any unit


@dataclass(frozen=True)
class DemandCategory:
    """One demand category of one junction."""

    node: str
    category: int
    pattern: int  # an index of Network.patterns
    base_m3s: float


@dataclass(frozen=True, eq=False)
class Moments:
    """The inputs of many steady solves, with a row for each moment."""

    periods: Ints  # of the file's patterns
    levels_m: Floats  # by tank
    states: Sequence[Mapping[str, LinkState]]
    heads_m: Mapping[str, Floats]  # of the sources that do not follow the file
    multipliers: Floats  # by group of draws, in place of their pattern


@dataclass(frozen=True, eq=False)
class SolvedMoments:
    """The results of many steady solves, with a row for each moment. Unbalanced rows are zero."""

    balanced: Flags
    heads_m: Floats  # by node
    wanted_m3s: Floats
    delivered_m3s: Floats
    escaping_m3s: Floats  # through emitters and leaks
    flows_m3s: Floats  # by link
    powers_kw: Floats
    state_codes: Floats
    settings: Floats


def read_draws(network: Network) -> list[DemandCategory]:
    """List the consumers' demand categories, leaving out inflows given as negative demand."""
    draws = []
    with Project(network.text) as project:
        default = int(project.call("getoption", Option.DEMAND_PATTERN))
        unit = project.m3s_per_unit * project.call("getoption", Option.DEMAND_MULTIPLIER)
        for name in network.consumers:
            node = network.node_index[name] + 1
            for category in range(1, project.call("getnumdemands", node) + 1):
                if (base := project.call("getbasedemand", node, category)) > 0:
                    pattern = project.call("getdemandpattern", node, category) or default
                    draws.append(DemandCategory(name, category, pattern, base * unit))
    return draws


class MomentSolver(SteadySolver):
    """Solves many moments, with the demand of each group of draws scaled separately.

    No control or rule acts. Each moment is one period of patterns that are written for the purpose.
    """

    def __init__(self, network: Network, groups: Sequence[Sequence[DemandCategory]]) -> None:
        super().__init__(network)
        project, self._blank = self.project, Conditions.of_model(network)
        self.begin(self._blank, network.links, ACCURACY)
        project.call("settimeparam", Time.PATTERN_START, 0)
        self._first_group = project.count(Count.PATTERNS) + 1
        for pattern, draws in enumerate(groups, self._first_group):
            project.call("addpattern", f"hydrohelm~{pattern}")
            for draw in draws:
                node = network.node_index[draw.node] + 1
                project.call("setdemandpattern", node, draw.category, pattern)
        self._states: Mapping[str, LinkState] = {}

    def solve_each(self, moments: Moments) -> SolvedMoments:
        """Solve every moment, and return the results in SI units."""
        project, count = self.project, len(moments.periods)
        own = (np.take(each, moments.periods, mode="wrap") for each in self.network.patterns[1:])
        for index, factors in (
            *enumerate(own, 1),
            *enumerate(moments.multipliers.T, self._first_group),
        ):
            project.call("setpattern", index, factors.tolist(), count)
        of_nodes = ("HEAD", "WANTED", "DELIVERED", "EMITTED", "LEAKED")
        of_links = ("FLOW", "POWER", "STATE", "SETTING")
        balanced, nodes, links = [], [], []
        for row in range(count):
            balanced.append(self._balances(moments, row))
            nodes.append([project.nodes(NodeValue[what]) for what in of_nodes])
            links.append([project.links(LinkValue[what]) for what in of_links])
        by_node, by_link = np.stack(nodes, axis=1), np.stack(links, axis=1)
        is_sound = np.array(balanced) & (np.abs(by_link[0]) < ABSURD).all(axis=1)
        heads, wanted, delivered, emitted, leaked = np.where(is_sound[:, None], by_node, 0)
        flows, powers_kw, codes, settings = np.where(is_sound[:, None], by_link, 0)
        rates = (q * project.m3s_per_unit for q in (wanted, delivered, emitted + leaked, flows))
        wanted_m3s, delivered_m3s, escaping_m3s, flows_m3s = rates
        return SolvedMoments(
            is_sound,
            heads * project.m_per_unit,
            wanted_m3s,
            delivered_m3s,
            escaping_m3s,
            flows_m3s,
            powers_kw,
            codes,
            settings,
        )

    def _balances(self, moments: Moments, row: int) -> bool:
        if self._attempt(moments, row):
            return True
        for options in OTHER_WAYS[:2]:
            self.restart(self._blank)  # the flows of the last moment may be a bad first guess
            self._states = {}
            with self.project.options(options):
                if self._attempt(moments, row):
                    return True
        return False

    def _attempt(self, moments: Moments, row: int) -> bool:
        project, network, states = self.project, self.network, moments.states[row]
        for source, heads_m in moments.heads_m.items():
            node = network.node_index[source] + 1
            project.call("setnodevalue", node, NodeValue.PATTERN, 0)
            project.call("setnodevalue", node, NodeValue.LEVEL, heads_m[row] / project.m_per_unit)
        changed = {link: s for link, s in states.items() if s != self._states.get(link)}
        self._states = states
        levels_m = dict(zip(network.tanks, moments.levels_m[row].tolist(), strict=True))
        if self.solve(row * network.times.pattern_step_s, changed, levels_m):
            return True
        return self.balances_within(NEAR_ENOUGH) or self.solve_again()
