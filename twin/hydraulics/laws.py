"""EPANET's head-loss formulas and pump curves, for computing slopes and describing a network."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from twin.hydraulics.codes import LinkValue, Option
from twin.hydraulics.network import Network
from twin.hydraulics.toolkit import Project
from twin.steps import Floats

FORMULAS = ("Hazen-Williams", "Darcy-Weisbach", "Manning")
GRAVITY = 9.81
VISCOSITY_M2S = 1.02e-6
TURBULENT = 4000

Curve = tuple[tuple[float, float], ...]


@dataclass(frozen=True, eq=False)
class Laws:
    """The parameters of a network's head loss, pump efficiency and pressure-dependent outflow.

    The arrays have an entry for each link, which means something only for a pipe.
    """

    formula: str
    roughness: Floats  # as the file gives it
    length_m: Floats
    diameter_m: Floats
    minor_loss: Floats
    m_per_unit: float
    efficiency_curves: Mapping[str, Curve]  # by pump: (m3/s, share)
    emitter_exponent: float
    no_supply_m: float  # the pressure at which a pressure-driven consumer gets nothing
    supply_exponent: float

    @classmethod
    def of(cls, project: Project, network: Network) -> Laws:
        """Read the parameters from an open EPANET project."""
        is_pipe = np.array([link.kind in ("pipe", "check") for link in network.links.values()])
        diameters_m = [link.diameter_m for link in network.links.values()]
        _, no_supply_m, _, supply_exponent = project.call("getdemandmodel")
        return cls(
            FORMULAS[int(project.call("getoption", Option.HEAD_LOSS_FORMULA))],
            np.where(is_pipe, project.links(LinkValue.ROUGHNESS), 1),
            np.where(is_pipe, project.links(LinkValue.LENGTH) * project.m_per_unit, 0),
            np.where(is_pipe, diameters_m, 1),
            np.where(is_pipe, project.links(LinkValue.MINOR_LOSS), 0),
            project.m_per_unit,
            {name: _efficiencies(project, network.link_index[name] + 1) for name in network.pumps},
            project.call("getoption", Option.EMITTER_EXPONENT),
            no_supply_m,
            supply_exponent,
        )

    def friction(self, flows_m3s: Floats) -> tuple[Floats, Floats | float, Floats | float]:
        """Each pipe's friction loss in m, and its exponents in flow and in roughness."""
        length, bore, rough = self.length_m, self.diameter_m, self.roughness
        if self.formula == "Hazen-Williams":
            return 10.667 * length / rough**1.852 / bore**4.871 * flows_m3s**1.852, 1.852, -1.852
        if self.formula == "Manning":
            return 10.29 * length * rough**2 / bore**5.333 * flows_m3s**2, 2.0, 2.0
        reynolds = np.maximum(4 * flows_m3s / (math.pi * bore * VISCOSITY_M2S), TURBULENT)
        wall, fluid = rough * self.m_per_unit / 1000 / (3.7 * bore), 5.74 / reynolds**0.9
        both = np.minimum(wall + fluid, 0.5)
        loss_m = 0.25 / np.log10(both) ** 2 * length / bore * self._velocity_head_m(flows_m3s)
        growth = -2 / (both * np.log(both))
        return loss_m, 2 - 0.9 * fluid * growth, wall * growth

    def minor_loss_m(self, flows_m3s: Floats) -> Floats:
        """Each pipe's minor loss at these flows."""
        return self.minor_loss * self._velocity_head_m(flows_m3s)

    def efficiency(self, pump: str, flows_m3s: ArrayLike) -> Floats:
        """A pump's efficiency at full speed and at these flows, as a share of 1."""
        flows, shares = zip(*self.efficiency_curves[pump], strict=True)
        return np.asarray(np.clip(np.interp(np.asarray(flows_m3s), flows, shares), 0.01, 1))

    def _velocity_head_m(self, flows_m3s: Floats) -> Floats:
        return (flows_m3s / (math.pi * self.diameter_m**2 / 4)) ** 2 / (2 * GRAVITY)


def pump_head(curve: Curve, flows_m3s: ArrayLike) -> tuple[Floats, Floats]:
    """A pump's head at full speed and at these flows, and how steeply it falls with flow."""
    flow = np.asarray(flows_m3s, dtype=float)
    if len(curve) == 1:
        ((rated, head),) = curve
        curve = (0, head * 4 / 3), (rated, head), (2 * rated, 0)
    flows, heads = np.transpose(curve)
    if len(curve) == 3 and flows[0] == 0:
        drops = heads[0] - heads[1:]
        power = math.log(drops[1] / drops[0]) / math.log(flows[2] / flows[1])
        drop = drops[0] * (flow / flows[1]) ** power
        return heads[0] - drop, power * drop / flow
    piece = np.clip(flows.searchsorted(flow) - 1, 0, len(curve) - 2)
    fall = (-np.diff(heads) / np.diff(flows))[piece]
    return heads[piece] - fall * (flow - flows[piece]), fall


def _efficiencies(project: Project, link: int) -> Curve:
    if not (curve := int(project.link(link, LinkValue.EFFICIENCY_CURVE))):
        return ((0.0, project.call("getoption", Option.EFFICIENCY) / 100),)
    points = zip(*project.call("getcurve", curve), strict=True)
    return tuple((flow * project.m3s_per_unit, percent / 100) for flow, percent in points)
