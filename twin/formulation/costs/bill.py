"""The list of all cost terms, and the bill that they add up to."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from twin.billing.rates import Rates
from twin.formulation.cost_term import CostTerm, Usage
from twin.formulation.costs.energy import DemandCost, EnergyCost, used_kws
from twin.formulation.costs.starts import StartCost
from twin.formulation.costs.water import FixedCharge, RunningCharge, WaterCost
from twin.formulation.problem import Problem
from twin.formulation.rows import Row
from twin.hydraulics.run import Run
from twin.steps import HOUR_S

R = TypeVar("R", bound=Row)

BILLED: tuple[type[CostTerm], ...] = (EnergyCost, DemandCost, WaterCost, FixedCharge, RunningCharge)


def billed_terms(rates: Rates) -> list[CostTerm]:
    """List the cost terms that some rates put on a bill."""
    return [term for kind in BILLED for term in kind.of(rates)]


def wear_terms(problem: Problem) -> list[CostTerm]:
    """List the cost terms that steer a plan and are on no bill."""
    return [StartCost(asset.id, asset.start_cost) for asset in problem.assets if asset.start_cost]


def cost_rows_of(problem: Problem, form: type[R]) -> list[R]:
    """List the rows of one form that all the cost terms of a problem give."""
    terms = (*billed_terms(problem.rates), *wear_terms(problem), *problem.terminal)
    return [row for term in terms for row in term.rows() if isinstance(row, form)]


@dataclass(frozen=True)
class MeterBill:
    """What one meter counted, and what that costs."""

    energy_kwh: float
    energy_cost: float
    demand_cost: float
    peaks_kw: Mapping[str, float]  # by band

    @property
    def cost(self) -> float:
        """The cost of energy and the demand charge together."""
        return self.energy_cost + self.demand_cost


@dataclass(frozen=True)
class SourceBill:
    """What one source gave, and the price of that water."""

    volume_m3: float
    cost: float


@dataclass(frozen=True)
class Bill:
    """What a run costs, by meter and by source. `other` has every further term, by its label."""

    meters: Mapping[str, MeterBill]
    sources: Mapping[str, SourceBill]
    other: Mapping[str, float] = field(default_factory=dict)

    @property
    def total(self) -> float:
        """The sum of all lines."""
        power = sum(meter.cost for meter in self.meters.values())
        return power + sum(each.cost for each in self.sources.values()) + sum(self.other.values())


def bill_for(run: Run, rates: Rates) -> Bill:
    """Work out the bill for a run."""
    return bill_for_usage(Usage.of(run, rates), rates)


def bill_for_usage(usage: Usage, rates: Rates) -> Bill:
    """Work out the bill for a usage, whether it was simulated or measured."""
    costs: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for term in billed_terms(rates):
        costs[term.label][term.place] += term.cost(usage)
    energy, demand, water = (costs.pop(k.label, {}) for k in (EnergyCost, DemandCost, WaterCost))
    peaks_kw: dict[str, dict[str, float]] = {meter: {} for meter in energy}
    for charged in DemandCost.of(rates):
        peaks, band = peaks_kw[charged.place], charged.charge.band
        peaks[band] = max(charged.peak_kw(usage), peaks.get(band, 0.0))
    meters = {
        n: MeterBill(float(used_kws(usage, n)[-1] / HOUR_S), cost, demand.get(n, 0.0), peaks_kw[n])
        for n, cost in energy.items()
    }
    sources = {
        name: SourceBill(float(usage.taken_m3s(name) @ np.diff(usage.times_s)), cost)
        for name, cost in water.items()
    }
    return Bill(meters, sources, {label: sum(each.values()) for label, each in costs.items()})
