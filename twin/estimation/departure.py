"""Where the record departs from the twin's version of it: in energy, and in stored water."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from twin.billing.rates import Meter
from twin.estimation.measurements import LONGEST_GAP_S, Measurements, Samples
from twin.hydraulics.run import Run, joined
from twin.savings.ledger import Ledger
from twin.savings.saving import TwinError
from twin.steps import HOUR_S, Floats


@dataclass(frozen=True, eq=False)
class Departure:
    power_factors: Mapping[str, float]
    """By metered pump: the meter's energy as a multiple of the twin's."""
    error: TwinError

    def as_metered(self, run: Run) -> Run:
        """Both sides of a comparison must have the same pumps, so both go through this."""
        factors = [self.power_factors.get(pump, 1.0) for pump in run.network.pumps]
        return replace(run, powers_kw=run.powers_kw * factors)

    def as_measured(self, recorded: Ledger) -> Ledger:
        return replace(recorded, gained_m3=recorded.gained_m3 - self.error.stored_m3)


def departure_of(runs: Sequence[Run], measured: Measurements, meters: Sequence[Meter]) -> Departure:
    """`runs` follow one another, each from the levels measured at its start."""
    whole, factors = joined(runs), dict[str, float]()
    errors_kwh = dict.fromkeys(whole.network.pumps, 0.0)
    for pumps, samples in _metered(whole, measured, meters):
        metered_kwh, twin_kwh = _energies_kwh(whole, pumps, samples)
        errors_kwh[pumps[0]] = twin_kwh - metered_kwh
        if twin_kwh > 0 and metered_kwh > 0:
            factors |= dict.fromkeys(pumps, metered_kwh / twin_kwh)
    end_s, errors_m3 = whole.conditions.start.timestamp() + whole.times_s[-1], []
    for name, tank in whole.network.tanks.items():
        gained_m3 = sum(np.diff(tank.volume_m3(run.level_m(name)[[0, -1]]))[0] for run in runs)
        first_m, last_m = whole.level_m(name)[[0, -1]]
        if math.isfinite(measured_m := measured[f"{name}.level"].at(end_s)):
            last_m = measured_m
        errors_m3.append(gained_m3 - (tank.volume_m3(last_m) - tank.volume_m3(first_m)))
    return Departure(factors, TwinError(np.array([*errors_kwh.values()]), np.array(errors_m3)))


def _metered(
    run: Run, measured: Measurements, meters: Sequence[Meter]
) -> Iterator[tuple[Sequence[str], Samples]]:
    """Each pump's own meter; or its unit's, which is what the bill goes by, if one lacks that."""
    own = {*measured.ids("power")} & run.network.pumps.keys()
    for meter in meters:
        if meter.name in measured.ids("power") and not own >= {*meter.pumps}:
            own -= {*meter.pumps}
            yield meter.pumps, measured[f"{meter.name}.power"]
    yield from (([pump], measured[f"{pump}.power"]) for pump in sorted(own))


def _energies_kwh(run: Run, pumps: Sequence[str], samples: Samples) -> tuple[float, float]:
    """The meter's and the twin's, leaving out the meter's gaps. A sample holds until the next."""
    seconds = samples.times_s - run.conditions.start.timestamp()
    edges_s, is_covered = np.clip(seconds, 0, run.times_s[-1]), np.diff(seconds) <= LONGEST_GAP_S
    power_kw: Floats = np.sum([run.power_kw(pump) for pump in pumps], axis=0)
    used_kws = np.concatenate(([0.0], np.cumsum(power_kw * run.lengths_s)[:-1]))
    twin_kws = np.diff(np.interp(edges_s, run.times_s, used_kws))
    metered_kws = np.maximum(samples.values[:-1], 0) * np.diff(edges_s)
    return float(metered_kws @ is_covered) / HOUR_S, float(twin_kws @ is_covered) / HOUR_S
