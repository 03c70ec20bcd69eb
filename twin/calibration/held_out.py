"""Compare the old and the revised model on days that neither was fitted to."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from twin.calibration.chain import Rows
from twin.calibration.equations import is_loose
from twin.calibration.fit import DEMAND_ROUNDS, GaussNewton
from twin.calibration.noise import NoiseModel
from twin.calibration.record import SampledRecord
from twin.calibration.unknowns import Unknowns
from twin.estimation.comparison import rms
from twin.steps import HOUR_S, Floats, Ints

HELD_SHARE = 0.25
AHEAD_S = 6 * HOUR_S
MOOT = 0.1  # in m, or as a share of a flow
FEW_READINGS = 12
SPIKE = 8  # times the median error
# Errors that do not matter, and errors that spoil a plan. Flow and power are shares.
SLIGHT = {"level": 0.03, "pressure": 0.2, "flow": 0.01, "power": 0.01}
FAR = {"level": 0.75, "pressure": 2.0, "flow": 0.1, "power": 0.1}


@dataclass(frozen=True, eq=False)
class SignalComparison:
    """One signal as measured, and as predicted before and after. NaN marks instants left out."""

    name: str
    quantity: str
    times_s: Floats
    measured: Floats
    before: Floats
    after: Floats

    @property
    def errors(self) -> tuple[float, float]:
        """The RMS error before and after. For a flow or a power it is a share of the signal."""
        size = rms(self.measured) or 1 if self.quantity in ("flow", "power") else 1
        return rms(self.before - self.measured) / size, rms(self.after - self.measured) / size

    @property
    def is_far(self) -> bool:
        """Whether the error after the fit is still large enough to spoil a plan."""
        return self.errors[1] > FAR[self.quantity]

    @property
    def gain(self) -> float:
        """The logarithm of the factor by which the error fell. A few readings count for less."""
        before, after = np.hypot(self.errors, SLIGHT[self.quantity])
        count = np.isfinite(self.measured).sum()
        return float(np.log(before / after) * count / (count + FEW_READINGS))


def first_held_out(days: Ints) -> int:
    """Return the first instant of the last quarter, at the start of a day if one is near.

    `days` gives the day of each instant.
    """
    count = len(days)
    wanted = round((1 - HELD_SHARE) * count)
    dawns = 1 + np.flatnonzero(np.diff(days))
    near = [int(row) for row in dawns if 0.48 * count <= row <= 0.85 * count]
    return min(near, key=lambda row: abs(row - wanted), default=wanted)


def predicted(
    unknowns: Unknowns, record: SampledRecord, values: Floats, noise: NoiseModel
) -> Floats:
    """Return the meters' readings and then the levels that the model gives, by instant.

    Meters are read at the demand that suits the model best, so what is left is the model's own
    error. That demand would hide any error in a level, so levels are forecast on the usual day.
    """
    solver = GaussNewton(unknowns, record, values)
    solver.noise = noise.afresh()
    for number in range(DEMAND_ROUNDS):
        equations = solver.linearise()
        if not number:
            levels_m = _forecast_m(record, equations.balances)
        for _ in range(2):
            solver.noise = solver.noise.learned(equations, 0 * values, rescale=False)
        left = solver.move(equations, 0 * values)[:, : len(record.meters)]
    # Whether a full tank is shut off is not the model's to know.
    is_moot = (
        solver.response.throttle_uncertainty[:, : len(record.meters)] > MOOT * equations.meters.size
    )
    return np.hstack([np.where(is_moot, np.nan, record.readings - left), levels_m])


def _forecast_m(record: SampledRecord, balances: Rows) -> Floats:
    """Forecast levels from one measured up to six hours before, passing over loose steps."""
    is_passed = np.isnan(balances.misfit) | is_loose(balances)
    drift_m = np.cumsum(np.where(is_passed, 0, balances.misfit), axis=0)
    spell = (record.times_s - record.times_s[0]) // AHEAD_S
    is_anew = ~record.follows | (np.diff(spell, prepend=spell[0] - 1) > 0)
    started = np.maximum.accumulate(np.where(is_anew, np.arange(len(spell)), 0))
    origins, counted = np.r_[0, started[:-1]], np.cumsum(~is_passed, axis=0)
    is_forecast = record.is_read & (counted > counted[origins]) & record.follows[:, None]
    return np.where(is_forecast, record.levels_m - drift_m + drift_m[origins], np.nan)


def nearer(record: SampledRecord, one: Floats, other: Floats) -> Floats:
    """Return, for each signal, the one of two predictions that is nearer to the record."""
    measured = np.hstack([record.readings, record.levels_m])
    return np.where(np.nansum(abs(one - measured) - abs(other - measured), axis=0) < 0, one, other)


def compared(
    unknowns: Unknowns, record: SampledRecord, before: Floats, after: Floats
) -> Iterator[SignalComparison]:
    """Yield each signal's comparison. A reading far from both models is left out as a spike."""
    signals = [*record.meters, *((tank, "level") for tank in unknowns.network.tanks)]
    measured = np.hstack([record.readings, record.levels_m])
    for k, (name, quantity) in enumerate(signals):
        three = np.array([measured[:, k], before[:, k], after[:, k]])
        errors = np.abs(three[1:] - three[0])
        is_kept = np.isfinite(errors).all(axis=0)
        if is_kept.sum() >= 3:
            size = rms(three[0]) if quantity in ("flow", "power") else 1
            usual = np.median(errors[:, is_kept], axis=1) + SLIGHT[quantity] * size / 2
            is_kept &= errors.min(axis=0) <= SPIKE * usual.min()
            yield SignalComparison(
                name, quantity, record.times_s, *np.where(is_kept, three, np.nan)
            )
