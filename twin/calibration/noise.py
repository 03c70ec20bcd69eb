"""Learn how noisy each signal is from the residuals that the fit leaves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from twin.calibration.chain import Chain
from twin.calibration.equations import Equations
from twin.hydraulics.sensitivity import Meter
from twin.steps import Floats

# The first guess, the least and the most. Flow, power and demand are shares; the rest is in m.
_SCALES = {
    "pressure": (1.0, 0.1, 1e3),
    "flow": (0.1, 0.004, 1e2),
    "power": (0.1, 0.004, 1e2),
    "gauge": (0.03, 0.004, 10),
    "balance": (0.1, 0.004, 10),
    "demand": (0.15, 0.02, 1),
}
ODD, WILD = 3.0, 5.0  # in standard deviations: from which a row counts less, and is not noise


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The size and the autocorrelation of the noise in each column of the equations."""

    kinds: Sequence[str]
    scales: Floats
    persistence: Floats  # how many rows say no more than one would, as their errors go together
    excess: Floats | float = 0.0  # by row: the variance that makes an outlier count less
    z_scores: Floats | float = 0.0  # by row: its distance from what the other rows expect

    @classmethod
    def guessed(cls, meters: Sequence[Meter], tanks: int, zones: int) -> NoiseModel:
        """Make a first guess, before any residual is known."""
        kinds = [quantity for _, quantity in meters]
        kinds += ["gauge"] * tanks + ["balance"] * tanks + ["demand"] * zones
        return cls(kinds, np.array([_SCALES[kind][0] for kind in kinds]), np.ones(len(kinds)))

    def afresh(self) -> NoiseModel:
        """Forget which rows were outliers, for use on other instants of the same signals."""
        return replace(self, excess=0.0, z_scores=0.0)

    def variances(self, equations: Equations) -> Floats:
        """Return the variance of each row, by instant and column."""
        own, known = self._parts(equations)
        return own + known + self.excess

    def cautious_variances(self, equations: Equations) -> Floats:
        """Return the variances, enlarged for errors that persist from one instant to the next."""
        own, known = self._parts(equations)
        return own * self.persistence + known + self.excess

    def learned(self, equations: Equations, step: Floats, rescale: bool = True) -> NoiseModel:
        """Estimate the noise anew, from the misfit that a `step` in the lasting unknowns would
        leave.

        Without `rescale`, only the outliers are found anew.
        """
        own, known = self._parts(equations)
        variances = own + known + self.excess
        chain = Chain(equations, variances)
        left, free = chain.settle(step)[1], 1 - chain.leverages()
        is_there, left = np.isfinite(left), np.nan_to_num(left)
        # Each row is judged by what the others make of it, since a spike drags the fit along.
        expected = own + known + variances * (1 - free) / free
        z_scores = np.abs(left) / free / np.sqrt(expected)
        z_scores *= (own > 0) & np.not_equal(self.kinds, "demand")
        excess = expected * np.maximum(z_scores**2 / ODD**2 - 1, 0)
        if not rescale:
            return replace(self, excess=excess, z_scores=z_scores)
        is_noise = is_there & (z_scores < WILD)
        share = own / variances * is_noise
        found, due = (share * left**2 / variances).sum(axis=0), (share * free).sum(axis=0)
        ratio = (found + 0.1) / (due + 0.1)
        # Where most rows are outliers, it is the scale that is wrong.
        ratio[is_noise.sum(axis=0) < 0.7 * is_there.sum(axis=0)] = np.inf
        _, least, most = np.reshape([_SCALES[kind] for kind in self.kinds], (-1, 3)).T
        scales = np.clip(self.scales * np.sqrt(np.clip(ratio, 0.3, 4)), least, most)
        scaled = np.where(is_noise & (share > 0.5), left / np.sqrt(variances), np.nan)
        persistence = [
            1.0 if kind == "demand" else _persistence(column)
            for kind, column in zip(self.kinds, scaled.T, strict=True)
        ]
        return NoiseModel(self.kinds, scales, np.array(persistence), excess, z_scores)

    def _parts(self, equations: Equations) -> tuple[Floats, Floats]:
        sizes = np.hstack([each.size for each in equations])
        known = [np.broadcast_to(each.known_variance, each.size.shape) for each in equations]
        return np.square(sizes * self.scales), np.hstack(known)


def _persistence(errors: Floats) -> float:
    """Sum the autocorrelations, as far as they stand above chance."""
    errors = errors[np.isfinite(errors)]
    if len(errors) < 12 or not (errors := errors - errors.mean()).any():
        return 1.0
    lags = np.correlate(errors, errors, "full")[len(errors) :][: len(errors) // 4] / (
        errors @ errors
    )
    return float(1 + 2 * lags[np.logical_and.accumulate(lags > len(errors) ** -0.5)].sum())
