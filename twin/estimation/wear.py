"""Learn why a metered pump gives less than the model: its own wear, or losses in its mains.

Both lower the flow. But a worn pump makes less head and draws less power at that flow, while a
sound one behind rough pipes stays on its curve. So one factor on the head is fitted to the flow,
and only the part that other evidence lays to the pump is called wear.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from twin.estimation.comparison import STILL_M3S
from twin.estimation.observer import Interval
from twin.hydraulics.network import Network
from twin.hydraulics.simulator import Simulator
from twin.steps import HOUR_S

GAIN_PER_HOUR = 0.12  # change of head, for each hour of running, per share of flow missing
LOWEST, HIGHEST = 0.6, 1.1
MOST_WORN = 0.8  # a flow alone is no proof of more
RESOLUTION = 0.002  # finer changes are not worth opening the model again
MEMORY_H = 6  # of running

# Shares of the flow by which the twin misses the meter.
MATCHED = 0.03
SUDDEN = 0.06  # once it has matched, wear does not come this fast
FAULT = 0.15

METER_ERROR = 0.02  # of the head, as gauges or a power meter give it
LEVEL_ERROR_M = 2.0  # of lift, which a wrong level or a falling source could hide
ROUGHEST = 1.25  # pipes this much rougher than the model's are as likely as a worn pump


@dataclass
class _Pump:
    """What is known of one pump. Heads are shares of the model's."""

    delivered: float = 1.0  # the head with which the twin gives the metered flow
    own: float = 1.0  # the head that the pump itself makes
    measured: dict[str, float] = field(default_factory=dict)  # `own`, by kind of meter
    has_matched: bool = False
    before_step: float | None = None  # `delivered` before a sudden loss that still stands


class Wear:
    """Learns each metered pump's wear and the losses in its mains, starting from `network`'s."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._pumps = {
            name: _Pump(network.delivered_share(name), network.pump_head_factors.get(name, 1.0))
            for name in network.pumps
        }

    @property
    def network(self) -> Network:
        """The network as estimated."""
        heads, losses = {}, {}
        for name, pump in self._pumps.items():
            own = _rounded(max(pump.own, pump.delivered) if pump.own < 1 else pump.own)
            heads[name], losses[name] = own, round(_rounded(pump.delivered) / own, 4)
        heads, losses = ({n: f for n, f in each.items() if f != 1} for each in (heads, losses))
        known = self._network
        if (heads, losses) != (known.pump_head_factors, known.main_loss_factors):
            self._network = known.adjusted(heads, main_loss_factors=losses)
        return self._network

    def learn(self, interval: Interval) -> None:
        """Move each metered pump's head a little toward its flow, and judge what is wear."""
        run = interval.run
        for name, pump in self._pumps.items():
            if (flow := _ratio(interval, f"{name}.flow")) is None:
                continue
            hours = run.lengths_s[run.flow_m3s(name) > STILL_M3S].sum() / HOUR_S
            heads = _measured_heads(interval, name, flow)
            if abs(flow - 1) < MATCHED:
                pump.has_matched = True
                for meter, head in heads.items():
                    mean = pump.measured.get(meter, head)
                    pump.measured[meter] = mean + (head - mean) * min(hours / MEMORY_H, 1)
                pump.own = _own_head(pump, interval, name)
            elif pump.has_matched and flow < 1 - SUDDEN:
                pump.before_step = pump.before_step or pump.delivered
                # An obstacle drives a pump up its curve. Damage does not.
                is_damage = any(head <= pump.measured.get(m, 0) for m, head in heads.items())
                if flow < 1 - FAULT and not is_damage:
                    continue  # learning it would hide it from the alarms
            change = GAIN_PER_HOUR * hours * np.clip(flow - 1, -FAULT, FAULT)
            pump.delivered = float(np.clip(pump.delivered + change, LOWEST, HIGHEST))
            if flow > 1 - MATCHED and pump.delivered > (pump.before_step or 0) - METER_ERROR:
                pump.before_step = None


def _own_head(pump: _Pump, interval: Interval, name: str) -> float:
    """Return the head that a pump makes itself, by the best evidence, once its flow is matched."""
    delivered, lift_m = pump.delivered, _lift_m(interval, name)
    unsure = LEVEL_ERROR_M / lift_m * delivered
    for meter, error in (("gauges", METER_ERROR), ("power", METER_ERROR), ("outlet", unsure)):
        # Beyond these bounds, it is the gauge's elevation or the file's efficiency that is wrong.
        head = pump.measured.get(meter, np.nan)
        if min(delivered, 1) - 2 * METER_ERROR < head < max(delivered, 1) + 2 * METER_ERROR:
            return 1.0 if abs(head - 1) < error else float(np.median((delivered, head, 1)))
    if pump.before_step:
        return pump.own
    if abs(delivered - 1) < unsure or delivered < MOST_WORN:
        return 1.0
    return 1.0 if delivered < 1 and _pipes_could_explain(interval, name) else delivered


def _measured_heads(interval: Interval, name: str, flow: float) -> dict[str, float]:
    """Return the head that a pump makes, by each kind of meter that shows it.

    Each is the twin's head, corrected by the reading. So it is exact once the flow is matched.
    """
    network, heads = interval.run.network, {}
    if (power := _ratio(interval, f"{name}.power")) is not None:
        heads["power"] = network.pump_head_factors.get(name, 1.0) * power / flow
    link = network.links[name]
    inlet_m, outlet_m = (_excess_m(interval, node) for node in (link.start, link.end))
    if outlet_m is not None:
        share = 1 + (outlet_m - (inlet_m or 0)) / _lift_m(interval, name)
        heads["outlet" if inlet_m is None else "gauges"] = network.delivered_share(name) * share
    is_steady = (interval.run.flow_m3s(name) > STILL_M3S).all()
    return {meter: head for meter, head in heads.items() if is_steady or meter == "power"}


def _pipes_could_explain(interval: Interval, name: str) -> bool:
    """Tell whether a sound pump would give as little in the roughest pipes that are likely."""
    run = interval.run
    with Simulator(run.network.adjusted(roughness_factor=ROUGHEST)) as simulator:
        rough = simulator.run(run.conditions, interval.schedule)
    rough_m3, twin_m3 = (each.flow_m3s(name) @ each.lengths_s for each in (rough, run))
    return not rough_m3 > twin_m3


def _ratio(interval: Interval, signal: str) -> float | None:
    """Return a reading as a share of the twin's, while both show the pump running."""
    if (pairs := interval.pairs.get(signal)) is None:
        return None
    both = (pairs.measured > STILL_M3S) & (pairs.predicted > STILL_M3S)
    return float(np.median(pairs.measured[both] / pairs.predicted[both])) if both.any() else None


def _excess_m(interval: Interval, node: str) -> float | None:
    pairs = interval.pairs.get(f"{node}.pressure")
    return None if pairs is None else float(np.median(pairs.measured - pairs.predicted))


def _lift_m(interval: Interval, name: str) -> float:
    run = interval.run
    link, index = run.network.links[name], run.network.node_index
    lifts_m = run.heads_m[:, index[link.end]] - run.heads_m[:, index[link.start]]
    return max(float(np.median(lifts_m[run.flow_m3s(name) > STILL_M3S])), LEVEL_ERROR_M)


def _rounded(factor: float) -> float:
    return round(round(factor / RESOLUTION) * RESOLUTION, 3)
