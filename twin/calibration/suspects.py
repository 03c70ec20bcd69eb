"""Find the sensors that cannot be right."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from twin.calibration.noise import NoiseModel
from twin.calibration.record import SampledRecord
from twin.calibration.sampling import typical_size, without_absurd
from twin.calibration.unknowns import Unknowns
from twin.estimation.believable import IDLE
from twin.hydraulics.network import Network

# Scatter beyond this is no longer a sound instrument's. Flow and power are shares, the rest in m.
TOLERATED = {"pressure": 1.0, "flow": 0.08, "power": 0.08, "gauge": 0.12}
STANDS_OUT = 3.0  # times the scatter of the others


@dataclass(frozen=True)
class ZeroCorrection:
    """A record with the zeros of its pump meters corrected, and what was found in doing so."""

    record: SampledRecord
    zeros: dict[str, tuple[float, float]]  # by signal: its reading at rest, and the spread of that
    dead: list[str]  # signals that do not follow their pump


def zeroed(network: Network, record: SampledRecord) -> ZeroCorrection:
    """Correct each pump meter by what it reads at rest, and drop the readings at rest.

    A meter that does not follow its pump is dropped altogether, as are absurd readings.
    """
    readings, zeros, dead = record.readings.copy(), {}, list(record.dead)
    for (name, quantity), column in zip(record.meters, readings.T, strict=True):
        if quantity != "pressure" and name in record.states[0]:
            is_open = np.array([states[name].open for states in record.states])
            resting, running = (column[np.isfinite(column) & each] for each in (~is_open, is_open))
            column[~is_open] = np.nan
            if name in network.pumps and len(running) > 3:
                zero = float(np.median(resting)) if len(resting) > 3 else 0.0
                size = typical_size(running)
                if np.quantile(running, 0.9) - zero <= 4 * IDLE * size:
                    dead.append(f"{name}.{quantity}")
                    column[:] = np.nan
                elif abs(zero) > IDLE / 5 * size:
                    spread = 2 * np.median(np.abs(resting - zero)) / np.sqrt(len(resting))
                    if abs(zero) > 4 * spread:
                        zeros[f"{name}.{quantity}"] = zero, float(spread)
                        column -= zero
        column[:] = without_absurd(column)
    return ZeroCorrection(replace(record, readings=readings), zeros, list(dict.fromkeys(dead)))


def disagreeing(
    unknowns: Unknowns, record: SampledRecord, noise: NoiseModel, excused: Collection[str]
) -> str | None:
    """Return the one sensor that the fit cannot reconcile with the others, if there is one."""
    signals = [f"{name}.{quantity}" for name, quantity in record.meters]
    signals += [f"{tank}.level" for tank in unknowns.network.tanks]
    counts = np.hstack([np.isfinite(record.readings), record.is_read]).sum(axis=0)
    scatter = {
        signal: noise.scales[k] / TOLERATED[noise.kinds[k]]
        for k, signal in enumerate(signals)
        if counts[k] >= 8 and signal.rpartition(".")[0] not in excused
    }
    if len(scatter) < 3:
        return None
    worst = max(scatter, key=scatter.__getitem__)
    others = np.median([each for signal, each in scatter.items() if signal != worst])
    owner = worst.rpartition(".")[0]
    if all(scatter.get(f"{owner}.{quantity}", 0) > 1 for quantity in ("flow", "power")):
        return None  # a pump's two meters bear each other out
    return worst if scatter[worst] > max(1, STANDS_OUT * others) else None
