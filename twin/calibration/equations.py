"""The equations that tie the network to the record, linearised about an estimate.

An instant's own unknowns are its tank levels, and then its zones' shares of demand.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from twin.calibration.chain import Rows, before
from twin.calibration.demand import SHAPES
from twin.calibration.record import SampledRecord
from twin.calibration.response import NetworkResponse
from twin.calibration.sampling import typical_size
from twin.calibration.unknowns import Estimate, Unknowns, usual_shares
from twin.estimation.comparison import STILL_M3S
from twin.hydraulics.moments import Flags
from twin.hydraulics.network import Tank
from twin.steps import HOUR_S, Floats

DEMAND_MEMORY_S = 4 * HOUR_S  # how long a departure from the usual day tends to last
SHORTEST_MEMORY_STEP_S = 900
HEAD_UNCERTAINTY = 0.001  # of a pump's head; on a flat curve, that leaves its flow open
STILL = 0.02  # of a meter's typical reading

# A step's uncertainty of inflow, as a multiple of its change. If it holds a switch, that is far
# more than an unknown time alone would give: level control picks that time, which widens tanks.
SMOOTH_UNCERTAINTY, SWITCH_UNCERTAINTY = 0.3, 2.0
# A link starts and stops unseen between samples if this share of its spells shows in one sample
# only, and a step of it moves a tank by this many times the band that the tank keeps to.
BRIEF_SPELLS, BANDS_A_STEP = 1 / 3, 1.5
LOOSE_M = 0.1


class Equations(NamedTuple):
    """The four kinds of equation that hold at each instant."""

    meters: Rows  # each reads what the network gives
    gauges: Rows  # each reads its tank's level
    balances: Rows  # a tank gains what flows in
    demands: Rows  # demand keeps near the usual day


def equations_of(
    unknowns: Unknowns, record: SampledRecord, at: Estimate, response: NetworkResponse
) -> Equations:
    """Linearise all the equations about the estimate `at`."""
    return Equations(
        _meters(unknowns, record, at, response),
        _gauges(unknowns, record, at),
        balance_rows(unknowns, record, at, response),
        _demands(unknowns, record, at),
    )


def _meters(
    unknowns: Unknowns, record: SampledRecord, at: Estimate, response: NetworkResponse
) -> Rows:
    pumps, own = list(unknowns.network.pumps), slice(len(record.meters))
    gains, offsets = np.exp(at.values[unknowns["gain"]]), at.values[unknowns["offset"]]
    usual, lasting = np.nan_to_num(response.usual[:, own]), response.by_lasting[:, own].copy()
    size, is_void = np.ones_like(usual), np.isnan(response.usual[:, own])
    gains = gains * size
    for row, (name, quantity) in enumerate(record.meters):
        lasting[:, row, unknowns["gain"].start + row] = usual[:, row]
        if quantity == "power":
            pump = pumps.index(name)
            columns = [unknowns[kind].start + pump for kind in ("efficiency", "tilt")]
            ways = np.column_stack([size[:, row], _off_duty(response.duties.flows_m3s[:, pump])])
            gains[:, row] /= np.exp(ways @ at.values[columns])
            lasting[:, row, columns] = -usual[:, row, None] * ways
        if quantity != "pressure":
            expected, readings = np.abs(usual[:, row] * gains[:, row]), record.readings[:, row]
            typical = typical_size(readings)
            size[:, row] = np.clip(expected, typical / 2, 3 * typical)
            # Nothing against nothing would make the meter seem exact.
            is_void[:, row] |= np.maximum(expected, np.abs(readings)) < STILL * typical
    lasting *= gains[..., None]
    lasting[..., unknowns["offset"]] = np.eye(len(offsets))
    misfit = np.where(is_void, np.nan, record.readings - offsets - gains * response.fitted[:, own])
    now = response.by_own[:, own] * gains[..., None]
    doubt = np.square(response.throttle_uncertainty[:, own] * gains)
    doubt += np.square(HEAD_UNCERTAINTY * lasting[..., unknowns["head"]]).sum(axis=2)
    return Rows(misfit, now, 0 * now, lasting, slice(0, lasting.shape[2]), size, doubt)


def _off_duty(flows_m3s: Floats) -> Floats:
    """Return the logarithm of each flow over the pump's usual one."""
    flows = flows_m3s > STILL_M3S
    usual_m3s = np.median(flows_m3s[flows]) if flows.any() else 1
    return np.log(np.where(flows, flows_m3s / usual_m3s, 1)).clip(-1, 1)


def _gauges(unknowns: Unknowns, record: SampledRecord, at: Estimate) -> Rows:
    """Tie levels to their gauges: loosely where they were not read, and not at all at a limit."""
    (count, tanks), is_free = record.levels_m.shape, record.limit == 0
    ranges_m = [tank.range_m + 0.1 for tank in unknowns.network.tanks.values()]
    misfit = np.where(is_free, record.levels_m - at.values[unknowns["level"]] - at.levels_m, 0)
    now = np.tile(np.eye(tanks, tanks + at.shares.shape[1]), (count, 1, 1))
    is_read = record.is_read & is_free
    unread = np.where(is_free, np.square(ranges_m) / np.where(record.is_known, 100, 9), 1)
    lasting = now[:, :, :tanks] * is_free[..., None]
    return Rows(misfit, now, 0 * now, lasting, unknowns["level"], 1.0 * is_read, unread * ~is_read)


def _demands(unknowns: Unknowns, record: SampledRecord, at: Estimate) -> Rows:
    usual = usual_shares(unknowns, record, at.values)
    (count, zones), tanks = usual.shape, at.levels_m.shape[1]
    kept = np.exp(-np.maximum(record.steps_s, SHORTEST_MEMORY_STEP_S) / DEMAND_MEMORY_S)[:, None]
    scales = np.exp(at.values[unknowns["demand"]])
    shapes = unknowns.demand.shapes(record) * scales[:, None]
    departure, lasting = at.shares - usual, np.zeros((count, zones, zones * (1 + SHAPES)))
    for zone in range(zones):
        columns = np.r_[zone, zones + zone * SHAPES + np.arange(SHAPES)]
        slopes = np.column_stack([usual[:, zone], shapes[:, zone]])
        lasting[:, zone, columns] = kept * before(slopes) - slopes
    now = np.tile(np.eye(zones, tanks + zones, tanks), (count, 1, 1))
    return Rows(
        kept * before(departure) - departure,
        now,
        -kept[..., None] * now,
        lasting,
        slice(unknowns["demand"].start, unknowns.count),
        np.sqrt(1 - kept**2) * scales,
    )


def balance_rows(
    unknowns: Unknowns, record: SampledRecord, at: Estimate, response: NetworkResponse
) -> Rows:
    """Return each tank's water balance over each step, in metres of level.

    The mean inflow of a step is taken to lie between the inflows at its two ends.
    """
    tanks, own = list(unknowns.network.tanks.values()), slice(len(record.meters), None)
    volumes_m3, areas_m2 = _shapes(tanks, at.levels_m)
    area_m2 = np.maximum(_mean(areas_m2), 1e-3)
    steps_s = np.where(record.follows, record.steps_s, 0)[:, None]
    rise = steps_s / area_m2 / np.exp(at.values[unknowns["area"]])  # m for each m3/s
    by_share, lead = _mean(response.by_share[:, own]), at.values[unknowns["lead"]]

    def of_demand(shares: Floats) -> Floats:
        """The change of inflow over a step."""
        return np.asarray(np.einsum("ktz,kz->kt", by_share, shares - before(shares)))

    fitted = _mean(response.fitted[:, own]) - lead * of_demand(at.shares)
    usual = np.nan_to_num(response.usual[:, own])
    usual_change = of_demand(usual_shares(unknowns, record, at.values))
    now = response.by_own[:, own] / 2
    earlier = before(now)
    now[..., len(tanks) :] -= lead * by_share
    earlier[..., len(tanks) :] += lead * by_share
    lasting = _mean(response.by_lasting[:, own])
    by_area = lead * usual_change - _mean(usual)
    lasting[..., unknowns["area"]] = by_area[..., None] * np.eye(len(tanks))
    lasting[..., unknowns["lead"]] = -usual_change[..., None]
    now, earlier, lasting = (each * rise[..., None] for each in (now, earlier, lasting))
    now[..., : len(tanks)] -= (areas_m2 / area_m2)[..., None] * np.eye(len(tanks))
    earlier[..., : len(tanks)] += (before(areas_m2) / area_m2)[..., None] * np.eye(len(tanks))
    misfit = (volumes_m3 - before(volumes_m3)) / area_m2 - rise * fitted
    misfit[~_is_usable(record, np.isfinite(response.usual[:, own]))] = np.nan
    changes_m = steps_s / area_m2 * abs(usual - before(usual) - usual_change)
    variance_m2 = np.square(_timing_uncertainty_m(record, changes_m))
    variance_m2 += np.square(_mean(response.throttle_uncertainty[:, own]) * rise)
    size = np.sqrt(np.maximum(steps_s, 60) / HOUR_S) * np.ones_like(misfit)
    return Rows(misfit, now, earlier, lasting, slice(0, lasting.shape[2]), size, variance_m2)


def is_loose(balances: Rows) -> Flags:
    """Mark the steps that say little, as a switch or a full tank makes the inflow uncertain."""
    return np.greater(balances.known_variance, LOOSE_M**2)


def _shapes(tanks: list[Tank], levels_m: Floats) -> tuple[Floats, Floats]:
    """Volumes and areas. A level may lie a little outside its tank."""
    volumes_m3, areas_m2 = np.zeros((2, *levels_m.shape))
    for k, tank in enumerate(tanks):
        inside_m = np.clip(levels_m[:, k], tank.min_level_m + 0.01, tank.max_level_m - 0.01)
        areas_m2[:, k] = (tank.volume_m3(inside_m + 0.01) - tank.volume_m3(inside_m - 0.01)) / 0.02
        volumes_m3[:, k] = tank.volume_m3(inside_m) + areas_m2[:, k] * (levels_m[:, k] - inside_m)
    return volumes_m3, areas_m2


def _timing_uncertainty_m(record: SampledRecord, changes_m: Floats) -> Floats:
    uncertainty_m = changes_m * np.where(
        record.switched[:, None], SWITCH_UNCERTAINTY, SMOOTH_UNCERTAINTY
    )
    bands_m = np.ptp(np.quantile(record.levels_m, [0.02, 0.98], axis=0), axis=0)
    for switched in record.toggles.T:
        if np.sum(switched[1:] & switched[:-1]) > max(BRIEF_SPELLS * switched.sum(), 2):
            moves_m = np.median(changes_m[switched], axis=0)
            if (moves_m > BANDS_A_STEP * bands_m + 0.01).any():
                uncertainty_m = np.maximum(uncertainty_m, SWITCH_UNCERTAINTY * moves_m)
    return uncertainty_m


def _is_usable(record: SampledRecord, is_solved: Flags) -> Flags:
    is_usable = record.is_known & (record.limit == 0) & is_solved
    is_usable = is_usable & np.roll(is_usable, 1, axis=0) & record.follows[:, None]
    is_usable[0] = False
    return np.asarray(is_usable)


def _mean(rows: Floats) -> Floats:
    return (rows + before(rows)) / 2
