"""What a run costs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from twin.billing.rates import Meter, Rates
from twin.hydraulics.run import Run
from twin.steps import HOUR_S, Floats, Ints


@dataclass(frozen=True)
class MeterBill:
    energy_kwh: float
    energy_cost: float
    demand_cost: float
    peaks_kw: Mapping[str, float]  # by band

    @property
    def cost(self) -> float:
        return self.energy_cost + self.demand_cost


@dataclass(frozen=True)
class SourceBill:
    volume_m3: float
    cost: float


@dataclass(frozen=True)
class Bill:
    meters: Mapping[str, MeterBill]
    sources: Mapping[str, SourceBill]

    @property
    def total(self) -> float:
        return sum(m.cost for m in self.meters.values()) + sum(
            s.cost for s in self.sources.values()
        )


def bill_for(run: Run, rates: Rates) -> Bill:
    powers_kw = {meter.name: meter_power_kw(run, meter) for meter in rates.meters}
    supplies_m3s = {source: run.supply_m3s(source) for source in rates.water_per_m3}
    return bill_for_usage(run.times_s, powers_kw, supplies_m3s, rates)


def meter_power_kw(run: Run, meter: Meter) -> Floats:
    columns = [k for k, name in enumerate(run.network.pumps) if name in meter.pumps]
    return np.asarray(run.powers_kw[:, columns].sum(axis=1))


def bill_for_usage(
    times_s: Ints, powers_kw: Mapping[str, Floats], supplies_m3s: Mapping[str, Floats], rates: Rates
) -> Bill:
    """Power by meter and supply by source each hold from one of `times_s` to the next."""
    sources = {}
    for name, price in rates.water_per_m3.items():
        taken_m3s = np.maximum(supplies_m3s[name][:-1], 0)  # backflow earns nothing
        cost = taken_m3s @ np.diff(price.integral(times_s))
        sources[name] = SourceBill(float(taken_m3s @ np.diff(times_s)), float(cost))
    meters = {m.name: _meter_bill(m, times_s, powers_kw[m.name][:-1]) for m in rates.meters}
    return Bill(meters, sources)


def _meter_bill(meter: Meter, times_s: Ints, power_kw: Floats) -> MeterBill:
    used_kws = np.concatenate(([0.0], np.cumsum(power_kw * np.diff(times_s))))
    peaks_kw: dict[str, float] = {}
    demand_cost = 0.0
    for charge in meter.charges:
        spans = np.array(charge.intervals_s)
        peak_kw = float((np.diff(np.interp(spans, times_s, used_kws)) / np.diff(spans)).max())
        peaks_kw[charge.band] = max(peak_kw, peaks_kw.get(charge.band, 0.0))
        demand_cost += charge.per_kw * max(0.0, peak_kw - charge.paid_kw)
    energy_cost = power_kw @ np.diff(meter.price_per_kwh.integral(times_s)) / HOUR_S
    return MeterBill(float(used_kws[-1] / HOUR_S), float(energy_cost), demand_cost, peaks_kw)
