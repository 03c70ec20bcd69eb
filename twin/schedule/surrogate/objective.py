"""A problem's prices and limits as arrays, with penalties in the same money."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from twin.formulation.constraints.tanks import band_m
from twin.formulation.implied_interlocks import flat_out
from twin.formulation.problem import Problem
from twin.hydraulics.network import LinkState
from twin.hydraulics.steady import SteadySolver
from twin.schedule.encoding.genes import Genes, encode
from twin.schedule.surrogate.layout import (
    DRAWN,
    HIGHEST,
    LOWEST,
    PRICE_STEP_S,
    UNSEEN,
    VOLUME,
    MovePenalty,
    ObjectiveData,
)
from twin.schedule.surrogate.outputs import UNDELIVERED, sources_of, volume_limits
from twin.schedule.surrogate.steady_output import most_changes
from twin.steps import DAY_S, HOUR_S, Floats, Ints, Steps

# In multiples of what a m3 typically costs:
BREACH = 6.0
DISCOMFORT_AN_HOUR = 3.0
# As shares of what the day typically costs:
METRE_OF_PRESSURE_AN_HOUR = 0.05
START, LIVE_START = 2e-5, 3e-4  # offline it breaks ties; live it stops needless starts
IMBALANCE_AN_HOUR, LIVE_IMBALANCE_AN_HOUR = 2e-3, 2e-5  # live, duty evens out over the days
INTERLOCK_AN_HOUR = 0.2
LEAST_KW = 0.05  # for a pump that moves nothing, even flat out
FULL_DEPARTURE_S = 1800  # a smaller change to the last plan pays its share of the steady gain


@dataclass(frozen=True)
class CostScale:
    """What is typical of a problem, so that the search suits any size and currency."""

    per_m3: float
    day: float


def cost_scale_of(problem: Problem, solver: SteadySolver) -> CostScale:
    """From the plant flat out at half-full tanks, so that the first state does not matter."""
    network, rates, horizon_s = problem.network, problem.rates, problem.horizon_s
    pumps = [network.link_index[name] for name in network.pumps]
    sources = [network.node_index[name] for name in network.reservoirs]
    samples = [
        (solver.powers_kw(), solver.flows_m3s()[pumps].sum(), -solver.demands_m3s()[sources].sum())
        for _ in flat_out(problem, solver, dict.fromkeys(network.pumps, LinkState(True)))
    ]
    powers_kw, pumped_m3s, supply_m3s = (
        np.nan_to_num(each).mean(axis=0) for each in zip(*samples, strict=True)
    )
    demand_m3s = max(sum(network.consumers.values()), 1e-3)
    # Water that goes by gravity says nothing of what pumped water costs.
    moved_m3s = max(min(max(supply_m3s, demand_m3s), pumped_m3s), 1e-4)

    def mean_size(price: Steps) -> float:
        return sum(abs(value) * (b - a) for a, b, value in price.spans(horizon_s)) / horizon_s

    water = max(map(mean_size, rates.water_per_m3.values()), default=0.0)
    energy = 0.0
    for meter in rates.meters:
        power_kw = sum(powers_kw[network.link_index[name]] for name in meter.pumps)
        per_kwh = mean_size(meter.price_per_kwh)
        per_kwh += sum(c.per_kw for c in meter.charges) * HOUR_S / max(horizon_s, DAY_S)
        energy += max(power_kw, LEAST_KW * len(meter.pumps)) * per_kwh / HOUR_S / moved_m3s
    if not water + energy:
        return CostScale(1.0, demand_m3s * horizon_s)
    a_second = water * demand_m3s + energy * min(demand_m3s, moved_m3s)
    return CostScale(float(water + energy), float(a_second * horizon_s))


def objective_for(problem: Problem, edges_s: Ints, scale: CostScale) -> ObjectiveData:
    meters, sources = problem.rates.meters, sources_of(problem)
    minutes_s = np.arange(0, problem.horizon_s + 2 * PRICE_STEP_S, PRICE_STEP_S)
    integrals = [meter.price_per_kwh.integral(minutes_s) / HOUR_S for meter in meters]
    water = {**problem.rates.water_per_m3, UNDELIVERED: Steps.constant(BREACH * scale.per_m3)}
    integrals += [water.get(name, Steps.constant(0)).integral(minutes_s) for name in sources]
    charges = [(k, charge) for k, meter in enumerate(meters) for charge in meter.charges]
    longest = max((len(charge.intervals_s) for _, charge in charges), default=0)
    intervals_s = np.full((len(charges), longest + 1, 2), UNSEEN)
    for row, (_, charge) in zip(intervals_s, charges, strict=True):
        row[: len(charge.intervals_s)] = charge.intervals_s
    limits = [
        (
            len(meters) + sources.index(v.source),
            v.from_s,
            v.until_s,
            v.min_m3,
            min(v.max_m3, UNSEEN),
        )
        for v in volume_limits(problem)
    ]
    outputs = [
        (len(meters) + sources.index(o.source), min(o.max_change_m3s, UNSEEN), problem.repeating)
        for o in problem.outputs
    ]
    changes = np.array([most_changes(problem, limit, edges_s) for limit in problem.outputs])
    targets_m3 = _targets_m3(problem)
    return ObjectiveData(
        price_integrals=np.array(integrals, float).reshape(-1, len(minutes_s)).T.copy(),
        charges=np.array([(k, c.per_kw, c.paid_kw) for k, c in charges], float).reshape(-1, 3),
        intervals_s=intervals_s,
        volume_limits=np.array(limits, float).reshape(-1, 5),
        output_limits=np.array(outputs, float).reshape(-1, 3),
        most_changes=changes.reshape(-1, len(edges_s)).T.copy(),
        due_m3=_due_m3(problem, edges_s),
        band_m3=targets_m3[[LOWEST, HIGHEST]],
        targets_m3=targets_m3,
        comfort_m3=_comfort_m3(problem, edges_s),
        reaches=_reaches(problem),
        breach_per_m3=BREACH * scale.per_m3,
        leniency=np.ones_like(targets_m3),
        surplus_per_m3=np.zeros(len(problem.tanks)),
        discomfort_per_m3s=DISCOMFORT_AN_HOUR * scale.per_m3 / HOUR_S,
        breach_per_room_s=METRE_OF_PRESSURE_AN_HOUR * scale.day / HOUR_S,
    )


def _targets_m3(problem: Problem) -> Floats:
    targets = np.zeros((DRAWN + 1, len(problem.tanks)))
    for k, (name, limits) in enumerate(problem.tanks.items()):
        tank = problem.network.tanks[name]
        levels_m = problem.end_level_m(name), *band_m(problem, name)
        targets[[VOLUME, LOWEST, HIGHEST], k] = tank.volume_m3(levels_m)
        targets[DRAWN, k] = limits.min_turnover * tank.capacity_m3 * problem.horizon_s / DAY_S
    return targets


def _due_m3(problem: Problem, edges_s: Ints) -> Floats:
    due = np.full((len(edges_s), len(problem.tanks)), -UNSEEN)
    for k, (name, limits) in enumerate(problem.tanks.items()):
        for second, level_m in limits.targets_m:
            period = np.searchsorted(edges_s, second) - 1
            due[period, k] = max(due[period, k], problem.network.tanks[name].volume_m3(level_m))
    return due


def _reaches(problem: Problem) -> Floats:
    rows, tanks = np.full((len(problem.assets), 4), -1.0), list(problem.tanks)
    for row, asset in zip(rows, problem.assets, strict=True):
        if (reach := asset.reach) and reach.tank in tanks:
            levels_m = reach.high.start_m, reach.low.stop_m
            row[:3] = (
                tanks.index(reach.tank),
                *problem.network.tanks[reach.tank].volume_m3(levels_m),
            )
            row[3] = asset.is_running(asset.past.value) if asset.past else -1
    return rows


def _comfort_m3(problem: Problem, edges_s: Ints) -> Floats:
    comfort = np.zeros((len(edges_s), 2, len(problem.tanks)))
    for k, (name, limits) in enumerate(problem.tanks.items()):
        tank, (low_m, high_m) = problem.network.tanks[name], band_m(problem, name)
        reserve = limits.extra_reserve_m or Steps.constant(0)
        floors_m = np.array([low_m + limits.margin_m + reserve.at(second) for second in edges_s])
        if not (limits.may_fill and high_m >= tank.max_level_m):
            high_m -= limits.margin_m
        comfort[:, 0, k] = tank.volume_m3(np.minimum(floors_m, (low_m + high_m) / 2))
        comfort[:, 1, k] = tank.volume_m3(high_m)
    return comfort


def move_penalty_for(problem: Problem, scale: CostScale, blank: Genes) -> MovePenalty:
    assets, steadiness = problem.assets, problem.steadiness
    stations = [asset.station for asset in assets]
    # A plan that left an asset out is no reason to leave it off.
    steady = problem.previous is not None and all(a.id in problem.previous for a in assets)
    most = steadiness.gain * scale.day * steady
    is_live = any(asset.past for asset in assets)
    start, imbalance = (
        (LIVE_START, LIVE_IMBALANCE_AN_HOUR) if is_live else (START, IMBALANCE_AN_HOUR)
    )
    return MovePenalty(
        start_costs=np.array([asset.start_cost + start * scale.day for asset in assets]),
        station=np.array([-1 if s is None else stations.index(s) for s in stations], np.int64),
        past_run_s=np.array([asset.past.run_s if asset.past else 0.0 for asset in assets], float),
        imbalance_per_s=imbalance * scale.day / HOUR_S,
        previous=encode(problem, problem.previous or {}, blank.shape[2]),
        steady_span_s=min(steadiness.span_s, problem.horizon_s),
        departure_per_s=most / FULL_DEPARTURE_S,
        departure_most=most,
        anchor=blank,
        distrust_per_s=0.0,
        broken_row=100 * scale.day,
        interlock_per_s=INTERLOCK_AN_HOUR * scale.day / HOUR_S,
    )
