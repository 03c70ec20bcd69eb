"""Steady-state solves: one instant, with tank levels and link states of our choosing."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import epanet

from twin.hydraulics.codes import LinkValue, NodeValue, Option, Time
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.model import OpenModel
from twin.hydraulics.network import LinkState
from twin.hydraulics.toolkit import FIRST_ERROR_CODE
from twin.steps import Floats


class SteadySolver(OpenModel):
    """Each solve starts from the flows of the last, which is quick; `begin` starts afresh."""

    def begin(
        self, conditions: Conditions, released: Collection[str], accuracy: float | None = None
    ) -> None:
        self.load(conditions, released)
        if accuracy is not None:
            self.project.call("setoption", Option.ACCURACY, accuracy)
        self.restart(conditions)

    def solve(
        self,
        second: int = 0,
        states: Mapping[str, LinkState] | None = None,
        levels_m: Mapping[str, float] | None = None,
    ) -> bool:
        """Change what is given, keep the rest, and say whether the solution balanced."""
        for link, state in (states or {}).items():
            self.set_state(link, state)
        for tank, level_m in (levels_m or {}).items():
            self.set_level(tank, level_m)
        handle = self.project.handle
        epanet.EN_settimeparam(handle, Time.NOW, second)
        if epanet.EN_runH(handle)[0] > FIRST_ERROR_CODE:
            return False
        return self.is_balanced or (self.has_converged and self.solve_again())

    def balances_within(self, accuracy: float) -> bool:
        """Whether a solve that ran out of trials balances at a looser accuracy."""
        with self.project.options({Option.ACCURACY: accuracy}):
            is_near = self.project.relative_error() > 0 and self.has_converged
            return is_near and (self.flickers_harmlessly() or self.solve_again())

    def pressures_m(self) -> Floats:
        return self.project.nodes(NodeValue.PRESSURE)

    def demands_m3s(self) -> Floats:
        """By node: what leaves the network or enters a tank, and minus what a source gives."""
        return self.project.nodes(NodeValue.DEMAND) * self.project.m3s_per_unit

    def flows_m3s(self) -> Floats:
        return self.project.links(LinkValue.FLOW) * self.project.m3s_per_unit

    def powers_kw(self) -> Floats:
        """By link; only the entries of pumps mean anything."""
        return self.project.links(LinkValue.POWER)
