"""Fit each predictor's weight to past forecasts, and the band to their errors."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from twin.forecast.features import Cases
from twin.steps import Floats

RIDGE_TO_ZERO = 200.0  # on the weights that the zones share
RIDGE_TO_SHARED = 250.0  # on each zone's own
REWEIGHTINGS = 3
SMALL_ERROR = 0.5  # in spreads; larger errors count by their size, not by its square
BAND = (0.08, 0.92)  # of past errors; demand keeps changing, so this holds 80% of the next
BAND_DAYS = 42


class ForecastBand(NamedTuple):
    """An expected demand, with the lower and upper edges of its 80% band."""

    low: Floats
    expected: Floats
    high: Floats


def predict(past: Cases, wanted: Cases) -> ForecastBand:
    """Fit the `past` cases, and forecast the `wanted` ones as [zone, day, hour]."""
    weights, freedom = _fit(past)
    bands = []
    for zone, weight in enumerate(weights):
        misses = past.outcome[zone] - (past.inputs(zone) @ weight).reshape(-1, 24)
        errors = (misses * past.spread[zone])[np.isfinite(misses).any(axis=1)]
        # Errors on the days it learned from flatter a fit, the more so the fewer they are.
        used = min(freedom[zone] / max(np.isfinite(errors).sum(), 1), 0.5)
        low, high = _error_band(errors[-BAND_DAYS:], wanted.spread[zone].mean())
        change = (wanted.inputs(zone) @ weight).reshape(-1, 24)
        expected = wanted.base[zone] + wanted.spread[zone] * change
        widening = (1 + used) / (1 - used)
        bands.append([expected + widening * low, expected, expected + widening * high])
    return ForecastBand(*np.swapaxes(bands, 0, 1))


def _fit(past: Cases) -> tuple[Floats, Floats]:
    """Return weights and degrees of freedom, by ridge regression toward least absolute error."""
    zones, size = len(past.base), past.predictors.shape[-1] * past.contexts.shape[-1]
    weights, identity = np.zeros((zones, size), dtype=np.float32), np.eye(size)
    squares, moments = np.empty((zones, size, size)), np.empty((zones, size))
    for _ in range(REWEIGHTINGS):
        for zone in range(zones):
            inputs, outcome = past.inputs(zone), past.outcome[zone].ravel()
            error = np.abs(outcome - inputs @ weights[zone])
            trust = np.nan_to_num(np.maximum(error, SMALL_ERROR) ** -0.5).astype(np.float32)
            inputs *= trust[:, None]
            squares[zone] = inputs.T @ inputs
            moments[zone] = (np.nan_to_num(outcome) * trust).astype(np.float32) @ inputs
        shared = np.linalg.solve(
            squares.sum(axis=0) + RIDGE_TO_ZERO * identity, moments.sum(axis=0)
        )
        inverse = np.linalg.inv(squares + RIDGE_TO_SHARED * identity)
        weights[:] = np.einsum("zij,zj->zi", inverse, moments + RIDGE_TO_SHARED * shared)
    return weights.astype(float), np.einsum("zij,zji->z", inverse, squares)


def _error_band(errors: Floats, spread: float) -> Floats:
    """Return the band's two edges for each hour of the day, counted from the forecast."""
    known = np.isfinite(errors)
    if known.sum() < 24:
        return np.outer([-2 * spread, 2 * spread], np.ones(24))
    sizes = np.minimum(np.abs(np.nan_to_num(errors)), 4 * spread)
    by_hour = (sizes.sum(axis=0) + 3 * sizes[known].mean()) / (known.sum(axis=0) + 3)
    scale = uniform_filter1d(by_hour, 3, mode="nearest") + 1e-9 * spread
    low, high = np.quantile((errors / scale)[known], BAND)
    return np.outer([min(low, 0), max(high, 0)], scale)
