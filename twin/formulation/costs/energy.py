"""The costs of electricity: energy, and the demand charge."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from twin.billing.rates import DemandCharge, Meter, Rates
from twin.formulation.cost_term import CostTerm, Usage
from twin.formulation.rows import ChannelPrice, PeakPrice, Power, Row
from twin.steps import HOUR_S, Floats


def used_kws(usage: Usage, meter: str) -> Floats:
    """Return the energy, in kW s, that a meter has counted by each time of a usage."""
    return np.append(0.0, np.cumsum(usage.powers_kw[meter][:-1] * np.diff(usage.times_s)))


@dataclass(frozen=True)
class EnergyCost(CostTerm):
    """The integral of a meter's power times the price of a kWh."""

    label = "Energy"
    meter: Meter

    @classmethod
    def of(cls, rates: Rates) -> Iterator[Self]:
        return (cls(meter.name, meter) for meter in rates.meters)

    def cost(self, usage: Usage) -> float:
        per_kw = np.diff(self.meter.price_per_kwh.integral(usage.times_s))
        return float(usage.powers_kw[self.place][:-1] @ per_kw / HOUR_S)

    def rows(self) -> Iterator[Row]:
        yield ChannelPrice(Power(self.place, self.meter.pumps), self.meter.price_per_kwh, HOUR_S)


@dataclass(frozen=True)
class DemandCost(CostTerm):
    """A price for each kW by which a meter's highest mean power passes the peak already paid."""

    label = "Demand charge"
    meter: Meter
    charge: DemandCharge

    @classmethod
    def of(cls, rates: Rates) -> Iterator[Self]:
        return (cls(m.name, m, charge) for m in rates.meters for charge in m.charges)

    def peak_kw(self, usage: Usage) -> float:
        """Return the highest mean power over the charge's metering intervals."""
        spans = np.array(self.charge.intervals_s)
        used = np.diff(np.interp(spans, usage.times_s, used_kws(usage, self.place)))
        return float((used / np.diff(spans)).max())

    def cost(self, usage: Usage) -> float:
        return self.charge.per_kw * max(0.0, self.peak_kw(usage) - self.charge.paid_kw)

    def rows(self) -> Iterator[Row]:
        yield PeakPrice(Power(self.place, self.meter.pumps), self.charge)
