"""What the record asks of the network, linearised.

An instant's own unknowns are its tank levels, and then its zones' shares of demand.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from twin.calibration.balances import balance_rows
from twin.calibration.chain import Rows, before
from twin.calibration.demand import SHAPES
from twin.calibration.estimate import Estimate, usual_shares
from twin.calibration.record import Record
from twin.calibration.response import Response
from twin.calibration.sampling import typical_size
from twin.calibration.unknowns import Unknowns
from twin.estimation.comparison import STILL_M3S
from twin.steps import HOUR_S, Floats

DEMAND_MEMORY_S = 4 * HOUR_S  # how long a departure from the usual day tends to last
SHORTEST_MEMORY_STEP_S = 900
HEAD_DOUBT = 0.001  # of a pump's head; on a flat curve, that leaves its flow open
STILL = 0.02  # of a meter's typical reading


class Equations(NamedTuple):
    meters: Rows  # each reads what the network gives
    gauges: Rows  # each reads its tank's level
    balances: Rows  # a tank gains what flows in
    demands: Rows  # demand keeps near the usual day


def equations_of(unknowns: Unknowns, record: Record, at: Estimate, response: Response) -> Equations:
    return Equations(
        _meters(unknowns, record, at, response),
        _gauges(unknowns, record, at),
        balance_rows(unknowns, record, at, response),
        _demands(unknowns, record, at),
    )


def _meters(unknowns: Unknowns, record: Record, at: Estimate, response: Response) -> Rows:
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
    doubt = np.square(response.throttle_doubt[:, own] * gains)
    doubt += np.square(HEAD_DOUBT * lasting[..., unknowns["head"]]).sum(axis=2)
    return Rows(misfit, now, 0 * now, lasting, slice(0, lasting.shape[2]), size, doubt)


def _off_duty(flows_m3s: Floats) -> Floats:
    """The logarithm of each flow over the usual one."""
    flows = flows_m3s > STILL_M3S
    usual_m3s = np.median(flows_m3s[flows]) if flows.any() else 1
    return np.log(np.where(flows, flows_m3s / usual_m3s, 1)).clip(-1, 1)


def _gauges(unknowns: Unknowns, record: Record, at: Estimate) -> Rows:
    """A level that was not read is only kept near its neighbours. At a limit it is not fitted."""
    (count, tanks), is_free = record.levels_m.shape, record.limit == 0
    ranges_m = [tank.range_m + 0.1 for tank in unknowns.network.tanks.values()]
    misfit = np.where(is_free, record.levels_m - at.values[unknowns["level"]] - at.levels_m, 0)
    now = np.tile(np.eye(tanks, tanks + at.shares.shape[1]), (count, 1, 1))
    is_read = record.is_read & is_free
    unread = np.where(is_free, np.square(ranges_m) / np.where(record.is_known, 100, 9), 1)
    lasting = now[:, :, :tanks] * is_free[..., None]
    return Rows(misfit, now, 0 * now, lasting, unknowns["level"], 1.0 * is_read, unread * ~is_read)


def _demands(unknowns: Unknowns, record: Record, at: Estimate) -> Rows:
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
