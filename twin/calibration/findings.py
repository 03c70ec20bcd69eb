"""Put a fit in an engineer's terms: each value before and after, its range, and sensor faults."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.optimize import brentq

from twin.calibration.fit import Fit
from twin.calibration.suspects import ZeroCorrection
from twin.calibration.unknowns import IN_THE_FILE, ROUGHNESS_POWER, Kind, PipeGroup, Unknowns
from twin.hydraulics.laws import pump_head
from twin.hydraulics.network import Pump
from twin.hydraulics.revision import Revision
from twin.steps import Floats

ParameterKind = Literal["pump", "efficiency", "tank", "roughness"]
Doubt = Literal["idle", "speed", "unmetered", "slight", "impossible", "bound"]

Z_95 = 1.96  # standard deviations, for 95%
# As logarithms: the widest half range that counts as determined, and what the method may add.
DETERMINED: dict[ParameterKind, float] = {
    "pump": 0.1,
    "efficiency": 0.08,
    "tank": 0.12,
    "roughness": 0.2,
}
METHOD: dict[ParameterKind, float] = {
    "pump": 0.003,
    "efficiency": 0.003,
    "tank": 0.01,
    "roughness": 0.01,
}
LOOSE_BIAS = (
    0.2  # where most steps hold a switch, the others are those in which a tank moved little
)
POSSIBLE_EFFICIENCY = 0.1, 0.95
SLIGHT_LOSS_M = 0.3
LEAST_ROUGHENING = 0.005

MOVES_M = 0.5  # a pressure that the model holds steadier than this may well stand still


@dataclass(frozen=True)
class ParameterEstimate:
    """One calibrated value before and after the fit, with its 95% range.

    For a pump it is the flow in m3/s at its usual lift, or its efficiency there. For a tank it is
    the area in m2. For a group of pipes it is their mean roughness, in the file's unit.
    """

    kind: ParameterKind
    name: str  # of a group of pipes, its zone
    is_changed: bool
    before: float | None = None
    after: float | None = None
    low: float | None = None
    high: float | None = None
    doubt: Doubt | None = None  # why the record does not determine it
    meter: str | None = None  # the signal that would
    lift_m: float | None = None
    head_factor: float | None = None
    flow_factor: float | None = None
    pipes: tuple[str, ...] | None = None
    bores_m: tuple[float, float] | None = None


class Findings:
    """Turns a fit into `all` its parameter estimates, and the `revision` of the network file."""

    def __init__(self, unknowns: Unknowns, fit: Fit, at_unknown_speed: Collection[str]) -> None:
        self._unknowns, self._fit, self._at_unknown_speed = unknowns, fit, at_unknown_speed
        self._network, record = unknowns.network, fit.record
        is_read = [np.isfinite(column).any() for column in record.readings.T]
        self._metered = {f"{n}.{q}" for (n, q), x in zip(record.meters, is_read, strict=True) if x}
        self._values = np.zeros(unknowns.count)
        for kind in IN_THE_FILE:
            self._values[unknowns[kind]] = fit.found[unknowns[kind]]
        pumps = [f for k, p in enumerate(self._network.pumps.values()) for f in self._pump(k, p)]
        whole = unknowns.revision(self._values)
        least = LEAST_ROUGHENING * abs(ROUGHNESS_POWER[unknowns.laws.formula])
        roughness = {n: f for n, f in whole.roughness.items() if abs(math.log(f)) >= least}
        self.revision: Revision = replace(whole, roughness=roughness)
        self.all = [*pumps, *self._tanks(), *map(self._pipes, unknowns.groups)]

    def _ranged(
        self, finding: ParameterEstimate, weights: Floats, meter: str | None, bias: float = 0
    ) -> ParameterEstimate:
        """Add the range of a value that is a sum of the unknowns, with these `weights`.

        `bias` is a further standard deviation.
        """
        fit, own = self._fit, weights[: len(self._fit.covariance)]
        assert finding.after is not None
        power = ROUGHNESS_POWER[self._unknowns.laws.formula] if finding.pipes else 1
        spread = math.sqrt(own @ fit.covariance @ own + METHOD[finding.kind] ** 2 + bias**2)
        others = np.append((fit.alternatives - self._values) @ weights, 0)
        ends = np.clip([others.min() - Z_95 * spread, others.max() + Z_95 * spread], -5, 5)
        low, high = sorted((finding.after * np.exp(power * ends)).tolist())
        finding = replace(finding, low=low, high=high)
        if (np.abs(self._values) >= 0.999 * self._unknowns.bound)[weights != 0].any():
            return replace(finding, doubt="bound")
        if np.ptp(ends) / 2 > DETERMINED[finding.kind]:
            return replace(finding, doubt="unmetered", meter=meter)
        return finding

    def _unit(self, index: int) -> Floats:
        return np.eye(1, self._unknowns.count, index).ravel()

    def _lacking(self, *signals: str) -> str | None:
        """Return the first of the signals that could be measured and is not."""
        surfaces = {
            f"{node}.pressure" for node in (*self._network.tanks, *self._network.reservoirs)
        }
        return next((s for s in signals if s not in self._metered and s not in surfaces), None)

    def _pump(self, k: int, pump: Pump) -> Iterator[ParameterEstimate]:
        unknowns, duties, link = (
            self._unknowns,
            self._fit.response.duties,
            self._network.links[pump.id],
        )
        head, flow, efficiency = places = [unknowns[kind].start + k for kind in IN_THE_FILE[:3]]
        ran = duties.flows_m3s[:, k] > 1e-5
        if ran.sum() < 2 or pump.id in self._at_unknown_speed:
            self._values[places] = 0
            doubt: Doubt = "speed" if ran.sum() >= 2 else "idle"
            yield ParameterEstimate(
                "pump",
                pump.id,
                False,
                doubt=doubt,
                meter=f"{pump.id}.setting" * (doubt == "speed") or None,
            )
            return
        after, lift_m = (float(np.median(x[ran, k])) for x in (duties.flows_m3s, duties.lifts_m))
        by_head, by_flow = np.exp(self._values[[head, flow]]).tolist()
        before, weights = after / by_head, self._unit(head)
        if pump.head_curve:
            height_m, fall = map(float, pump_head(pump.head_curve, after / by_flow))
            lift_m = by_head * height_m
            before = after / by_flow if by_head == 1 else _flow_m3s(pump, lift_m)
            weights = self._unit(flow) + weights * height_m / (fall * after / by_flow)
        meter = self._lacking(f"{pump.id}.flow", f"{link.end}.pressure", f"{link.start}.pressure")
        is_changed = bool(self._values[[head, flow]].any())
        finding = ParameterEstimate("pump", pump.id, is_changed, before, after, lift_m=lift_m)
        yield self._ranged(
            replace(finding, head_factor=by_head, flow_factor=by_flow), weights, meter
        )
        yield self._efficiency(pump.id, efficiency, after, meter)

    def _efficiency(
        self, pump: str, index: int, flow_m3s: float, meter: str | None
    ) -> ParameterEstimate:
        laws, factor = self._unknowns.laws, math.exp(self._values[index])
        before = float(laws.efficiency(pump, flow_m3s))
        unchanged = ParameterEstimate("efficiency", pump, False, before, before)
        if self._lacking(f"{pump}.power"):
            return replace(unchanged, doubt="unmetered", meter=f"{pump}.power")
        best, (least, most) = max(e for _, e in laws.efficiency_curves[pump]), POSSIBLE_EFFICIENCY
        if factor != 1 and not (least <= before * factor <= most and best * factor <= 1):
            self._values[index] = 0
            return replace(unchanged, doubt="impossible", meter=f"{pump}.power")
        finding = replace(unchanged, is_changed=factor != 1, after=before * factor)
        return self._ranged(finding, self._unit(index), meter)

    def _tanks(self) -> Iterator[ParameterEstimate]:
        for k, (name, tank) in enumerate(self._network.tanks.items()):
            index, before = self._unknowns["area"].start + k, tank.capacity_m3 / (tank.range_m or 1)
            links = (n for n, link in self._network.links.items() if name in (link.start, link.end))
            meter = self._lacking(*(f"{link}.flow" for link in links))
            if not self._fit.record.is_known[:, k].any():
                meter = f"{name}.level"
            factor = math.exp(self._values[index])
            finding = ParameterEstimate("tank", name, factor != 1, before, before * factor)
            bias = LOOSE_BIAS * self._fit.loose_share[k] ** 2
            yield self._ranged(finding, self._unit(index), meter, bias)

    def _pipes(self, group: PipeGroup) -> ParameterEstimate:
        unknowns, network, laws = self._unknowns, self._network, self._unknowns.laws
        links, power = [network.link_index[p] for p in group.pipes], ROUGHNESS_POWER[laws.formula]
        shares = laws.length_m[links] / laws.length_m[links].sum()
        factors = [self.revision.roughness.get(pipe, 1) for pipe in group.pipes]
        weights = np.zeros(unknowns.count)
        weights[unknowns.pipes] = shares @ unknowns.roughening[links] / power
        drops_m = self._fit.response.drops_m[links]
        worst = int(np.abs(drops_m).argmax())
        link = network.links[group.pipes[worst]]
        ends = (link.end, link.start) if drops_m[worst] > 0 else (link.start, link.end)
        meter = self._lacking(*(f"{node}.pressure" for node in ends), f"{link.id}.flow")
        finding = ParameterEstimate(
            "roughness",
            group.zone,
            any(factor != 1 for factor in factors),
            float(shares @ laws.roughness[links]),
            float(shares @ (laws.roughness[links] * factors)),
            pipes=group.pipes,
            bores_m=(float(laws.diameter_m[links].min()), float(laws.diameter_m[links].max())),
        )
        finding = self._ranged(finding, weights, meter)
        is_slight = finding.doubt == "unmetered" and np.abs(drops_m).sum() < SLIGHT_LOSS_M
        return replace(finding, doubt="slight", meter=None) if is_slight else finding


def _flow_m3s(pump: Pump, lift_m: float) -> float:
    """Return the flow at a lift by the file's curve, or 0 if the pump cannot lift so far."""

    def spare_m(flow_m3s: float) -> float:
        return float(pump_head(pump.head_curve, flow_m3s)[0]) - lift_m

    least, most = 1e-6 * pump.curve_end_m3s, 20 * pump.curve_end_m3s
    return float(brentq(spare_m, least, most)) if spare_m(least) > 0 > spare_m(most) else 0.0


@dataclass(frozen=True)
class SensorFault:
    """Something that the fit found wrong with a sensor. It is not written to the network file.

    An offset is how much too high it reads, in SI units. A gain is its reading over the truth.
    """

    signal: str
    fault: Literal["offset", "gain", "disagrees", "dead", "frozen"]
    value: float | None = None
    low: float | None = None
    high: float | None = None


def sensor_faults(unknowns: Unknowns, fit: Fit, zeroed: ZeroCorrection) -> Iterator[SensorFault]:
    """Yield the sensors that disagree, are dead or frozen, or have an offset or a wrong gain."""
    meters = [f"{name}.{quantity}" for name, quantity in unknowns.meters]
    yield from (SensorFault(signal, "disagrees") for signal in fit.suspects)
    yield from (SensorFault(signal, "dead") for signal in zeroed.dead)
    for signal in zeroed.record.frozen:
        expected = fit.response.fitted[:, meters.index(signal)] if signal in meters else None
        if expected is None or _varies(signal, expected[np.isfinite(expected)].tolist()):
            yield SensorFault(signal, "frozen")
    for signal, (zero, spread) in zeroed.zeros.items():
        yield SensorFault(signal, "offset", zero, zero - Z_95 * spread, zero + Z_95 * spread)
    gauges = [f"{tank}.level" for tank in unknowns.network.tanks]
    kinds: dict[Kind, list[str]] = {"level": gauges, "offset": meters, "gain": meters}
    for kind, signals in kinds.items():
        for index, signal in zip(unknowns.indexes(kind), signals, strict=True):
            if (value := float(fit.found[index])) and signal not in fit.suspects:
                half_width, other = (
                    Z_95 * math.sqrt(fit.covariance[index, index]),
                    float(fit.alternatives[0, index]),
                )
                three = value, min(value, other) - half_width, max(value, other) + half_width
                if kind == "gain":
                    yield SensorFault(signal, "gain", *map(math.exp, three))
                else:
                    yield SensorFault(signal, "offset", *three)


def _varies(signal: str, expected: list[float]) -> bool:
    low, high = np.quantile(expected or [0], [0.05, 0.95])
    return bool(high - low > (MOVES_M if signal.endswith(".pressure") else 0.2 * abs(high)))
