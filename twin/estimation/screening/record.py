"""Screen a whole record. Replay, calibration and the daemon's learning from history begin here."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from twin.estimation.believable import FROZEN_M, PlausibleRange, ranges_of, rated_reading
from twin.estimation.measurements import Measurements, Samples
from twin.estimation.screening import meters
from twin.estimation.screening.levels import screen_level
from twin.estimation.screening.loggers import drop_shared_failures
from twin.estimation.screening.meters import RUNS, PumpMeter
from twin.estimation.screening.trend import Trend, runs_of
from twin.hydraulics.moments import Flags
from twin.hydraulics.network import Network
from twin.steps import HOUR_S, Floats

_SHOWS_A_RUN = ("flow", "power", "setting")  # best first: a drive keeps its speed when it stops


@dataclass(frozen=True)
class Screening:
    """The rules that a record is held to. A site may add to those that its network gives."""

    network: Network
    ranges: Mapping[str, PlausibleRange] = field(default_factory=dict)
    frozen_m: float = FROZEN_M
    billed_together: Mapping[str, Sequence[str]] = field(default_factory=dict)  # pumps by meter

    def of(self, series: Mapping[str, pd.Series], *, keeps_zeros: bool = False) -> Measurements:
        """Return what was really measured, with the gaps and with what was set aside.

        A missing value says that its signal was bad from then on. A pump's meter reads 0 while
        it shows only noise, unless `keeps_zeros` is set by a caller that measures that offset.
        """
        trends = {s: Trend(s.rpartition(".")[2], each) for s, each in series.items() if len(each)}
        outages_s = _outages_s(trends)
        self._screen_each(trends)
        drop_shared_failures(trends)
        shown = {pump: self._screen_pump(pump, trends, keeps_zeros) for pump in self.network.pumps}
        states = {s: trend.samples() for s, trend in trends.items() if trend.quantity == "running"}
        inferred: dict[str, str] = {}
        for pump in filter(shown.get, shown):
            signal = f"{pump}.running"
            states[signal], source = _state_by_meters(states.get(signal), shown[pump])
            inferred |= {signal: f"{pump}.{source}"} if source else {}
        self._screen_billing_meters(trends, states)
        kept = {s: states.get(s) or trend.samples() for s, trend in trends.items()} | states
        for signal, each in kept.items():
            if not each.step_s and signal.endswith((".running", ".setting", ".head")):
                kept[signal] = each.with_gaps(outages_s)
        return Measurements(
            {signal: each for signal, each in kept.items() if len(each.values)},
            {signal: trend.set_aside for signal, trend in trends.items() if trend.set_aside},
            inferred,
        )

    def _screen_each(self, trends: Mapping[str, Trend]) -> None:
        network = self.network
        ranges = {**ranges_of(network, trends), **self.ranges}
        switched_s = np.sort(np.concatenate([[], *_switches_s(trends)]))
        for signal, trend in trends.items():
            name, quantity = signal.rpartition(".")[0], trend.quantity
            check = ranges.get(signal, PlausibleRange())
            holds = [check.holds(value, quantity == "running") for value in trend.values.tolist()]
            trend.drop(~np.array(holds, bool), "out of range")
            if quantity == "level" and name in network.tanks:
                screen_level(trend, network.tanks[name], check, self.frozen_m)
            elif quantity in ("pressure", "head") or (
                quantity == "flow" and name not in network.pumps
            ):
                trend.drop(meters.dropouts(trend, switched_s), "dropout")
                if quantity == "pressure" or (quantity == "flow" and trend.values.any()):
                    trend.drop(meters.frozen(trend), "frozen")

    def _screen_pump(
        self, pump: str, trends: Mapping[str, Trend], keeps_zeros: bool
    ) -> list[PumpMeter]:
        """Screen a pump's state and meters together, and return the meters."""
        shown = [
            PumpMeter.of(trend, rated_reading(self.network, pump, quantity))
            for quantity in _SHOWS_A_RUN
            if (trend := trends.get(f"{pump}.{quantity}"))
        ]
        witnesses = [meter for meter in shown if meter.trend.quantity != "setting"]
        if state := trends.get(f"{pump}.running"):
            meters.reconcile(state, witnesses)
        for meter in witnesses:
            trend = meter.trend
            told = meters.state_at(state.samples(), trend.times_s) if state else 0
            is_idle = trend.values <= meter.idle
            if not keeps_zeros:
                trend.values = np.where(is_idle & (told != RUNS), 0.0, trend.values)
            # A running pump may be that steady, but then its state must vouch for it.
            trend.drop(meters.frozen(trend) & ~is_idle & (told == meters.UNSURE), "frozen")
        if not state:
            meters.drop_lone_zeros(witnesses)
        return shown

    def _screen_billing_meters(
        self, trends: Mapping[str, Trend], states: Mapping[str, Samples]
    ) -> None:
        for name, pumps in self.billed_together.items():
            if name in self.network.pumps or not (meter := trends.get(f"{name}.power")):
                continue
            known = [states[f"{pump}.running"] for pump in pumps if f"{pump}.running" in states]
            # Just after a start, the meter may still show the rest before it.
            runs = [
                np.min([meters.state_at(state, meter.times_s - s) for s in (0, meter.step_s)], 0)
                for state in known
            ]
            meter.drop((meter.values == 0) & np.any(np.equal(runs, RUNS), axis=0), "dropout")
            if meter.values.any():
                meter.drop(meters.frozen(meter) & _spans_a_switch(meter, known), "frozen")


def without_dropouts(flows: pd.DataFrame) -> pd.DataFrame:
    """Blank the dropouts in a table of metered flows, which need belong to no network."""
    flows = flows.copy()
    for name in flows.columns[(flows == 0).any()]:
        logged = flows[name][np.isfinite(flows[name])].sort_index()
        is_dropout = meters.dropouts(Trend("flow", logged), np.empty(0))
        flows[name] = flows[name].mask(flows.index.isin(logged.index[is_dropout]))
    return flows


def _spans_a_switch(meter: Trend, states: Sequence[Samples]) -> Flags:
    """Tell which samples belong to a standstill in which a pump started or stopped."""
    switched_s = np.sort(
        np.concatenate([[], *(each.times_s[runs_of(each.values)[0][1:]] for each in states)])
    )
    firsts, lasts = meter.standstills()
    before = [switched_s.searchsorted(meter.times_s[k] + s) for k, s in ((firsts, 1), (lasts, 0))]
    return np.repeat(before[1] > before[0], lasts - firsts + 1)


def _switches_s(trends: Mapping[str, Trend]) -> Iterator[Floats]:
    for trend in trends.values():
        if trend.quantity == "running":
            yield trend.times_s[trend.standstills()[0][1:]]


def _outages_s(trends: Mapping[str, Trend]) -> Floats:
    """Return when nothing was logged, though something is polled. No switch was logged either."""
    steps_s = [
        trend.step_s for trend in trends.values() if trend.step_s and trend.quantity != "price"
    ]
    if not steps_s:
        return np.empty((0, 2))
    times_s = np.unique(
        np.concatenate([t.times_s for t in trends.values() if t.quantity != "price"])
    )
    spans_s = np.column_stack([times_s + min(steps_s), np.append(times_s[1:], np.inf)])
    return np.asarray(spans_s[np.diff(spans_s)[:, 0] > max(HOUR_S, *steps_s)])


def _state_by_meters(state: Samples | None, shown: Sequence[PumpMeter]) -> tuple[Samples, str]:
    """Fill the gaps in a pump's state from its meters. Also name the first one that helped."""
    source = ""
    has_meter = any(meter.trend.quantity != "setting" for meter in shown)
    for meter in shown:
        if meter.trend.quantity == "setting" and (state or has_meter):
            break
        own = replace(
            meter.trend.samples(), values=np.where(meter.trend.values > meter.idle, 1.0, 0.0)
        )
        filled = state.filled_from(own) if state and len(state.values) else own
        if not source and len(filled.values) > (len(state.values) if state else 0):
            source = meter.trend.quantity
        state = filled
    assert state is not None
    return state, source
