"""Measure how well the twin follows the record of one span."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from daemon.control.estimation.demand_history import DemandHistory
from daemon.control.estimation.outlook import demand_factors
from daemon.site.derived.rates import contracts_of
from daemon.site.derived.signals import zones_of
from daemon.studies.replay.reconstruction import Reconstruction
from daemon.studies.replay.results import DemandBalance, ErrorSums, TwinEvidence
from daemon.studies.replay.spans import Span
from twin.estimation.comparison import compare, level_errors_m
from twin.estimation.departure import Departure
from twin.estimation.observer import Interval
from twin.estimation.response import responses
from twin.estimation.sizing import unsized_pumps
from twin.estimation.zones import Zone
from twin.hydraulics.run import Run, joined
from twin.hydraulics.simulator import Simulator
from twin.savings.ledger import Ledger
from twin.steps import HOUR_S, Steps

AHEAD_H = 6
_FORECAST_EVERY_H = 5  # not a divisor of 24, so that every time of day gets its turn


@dataclass
class Accuracy:
    """The twin's errors by signal, and the levels that it predicted six hours ahead."""

    errors: dict[str, ErrorSums] = field(default_factory=lambda: defaultdict(ErrorSums))
    errors_on_forecast: dict[str, ErrorSums] = field(default_factory=lambda: defaultdict(ErrorSums))
    levels_m: dict[datetime, dict[str, float]] = field(default_factory=dict)  # as predicted


def measure_accuracy(span: Span, past: Reconstruction) -> Accuracy:
    """Run the twin for six hours from each hour's measured levels, on the recorded actions.

    It runs on the derived demand, which tests the hydraulics, and every few hours also on the
    demand that would have been forecast at the time.
    """
    site, accuracy = span.site, Accuracy()
    history = DemandHistory(site, past.zones)
    history.add_hours(past.demand_m3s)
    with Simulator(past.network) as simulator:
        for first in range(len(past.hours) - AHEAD_H + 1):
            hours = past.hours[first : first + AHEAD_H]
            if any(hour.guesses or len(hour.demand_m3s) < len(past.zones) for hour in hours):
                continue
            start, derived = hours[0].start, [hour.run.conditions.demand_factors for hour in hours]
            run = _run(simulator, hours, _joined(derived))
            _add_levels(accuracy.errors, run, span)
            for signal, pairs in compare(run, span.measured).items():
                accuracy.errors[signal] += ErrorSums.of(*pairs)
            accuracy.levels_m[start + timedelta(hours=AHEAD_H)] = run.final_levels_m
            if past.zones and first % _FORECAST_EVERY_H == 0:
                forecast = history.forecast(start, hours=AHEAD_H)
                lines = demand_factors(forecast.demand.expected, forecast.modelled, start)
                run = _run(simulator, hours, {zone: Steps.of(line) for zone, line in lines.items()})
                _add_levels(accuracy.errors_on_forecast, run, span)
    return accuracy


def _run(simulator: Simulator, hours: Sequence[Interval], factors: Mapping[str, Steps]) -> Run:
    conditions = replace(
        hours[0].run.conditions, duration_s=AHEAD_H * HOUR_S, demand_factors=factors
    )
    return simulator.run(conditions, _joined([hour.schedule for hour in hours]))


def _joined(hours: Sequence[Mapping[str, Steps]]) -> dict[str, Steps]:
    def events(name: str) -> Iterable[tuple[int, float]]:
        for k, hour in enumerate(hours):
            yield from ((k * HOUR_S + second, value) for second, value in hour.get(name, ()))

    return {name: Steps.of(events(name)) for name in hours[0]}


def _add_levels(errors: dict[str, ErrorSums], run: Run, span: Span) -> None:
    for tank, error_m in level_errors_m(run, span.measured).items():
        predicted_m = run.final_levels_m[tank]
        errors[f"{tank}.level"] += ErrorSums.of(predicted_m - error_m, predicted_m)


def evidence_of(
    span: Span, past: Reconstruction, departure: Departure, record: Ledger
) -> TwinEvidence:
    """Gather the signs of model error that the derived demand cannot absorb."""
    site, measured, factors = span.site, span.measured, departure.power_factors
    whole = joined([hour.run for hour in past.hours])
    # Cut at no meter, so that a zone keeps both its tanks and the pumps that fill them.
    zones = [zone for zone in zones_of(site, ()) if zone.tanks]
    absorbed = {tank for zone in past.zones for tank in zone.tanks}
    units = {
        unit: factors[pumps[0]]
        for unit, (_, pumps) in contracts_of(site).items()
        if unit in measured.ids("power") and pumps and pumps[0] in factors
    }
    powers = {*factors, *measured.ids("power")}
    return TwinEvidence(
        responses=tuple(each for zone in zones for each in responses(whole, zone, measured)),
        demands={zone.name: _demand_balance(past, zone) for zone in past.zones},
        unit_factors=units,
        energy_kwh=dict(zip(site.network.pumps, record.energy_kwh.tolist(), strict=True)),
        unsized_pumps=(
            *unsized_pumps(site.network, {*measured.ids("flow")}, powers, measured.ids("pressure")),
        ),
        hidden_tanks={zone.name: (*filter(absorbed.__contains__, zone.tanks),) for zone in zones},
    )


def _demand_balance(past: Reconstruction, zone: Zone) -> DemandBalance:
    derived_m3 = modelled_m3 = impossible_m3 = 0.0
    for hour in (hour for hour in past.hours if zone.name in hour.demand_m3s):
        derived, modelled = hour.demand_m3s[zone.name], hour.modelled_m3s[zone.name]
        applied = hour.run.conditions.demand_factors[zone.name].at(0) * modelled
        derived_m3 += derived * hour.duration_s
        modelled_m3 += modelled * hour.duration_s
        impossible_m3 += abs(derived - applied) * hour.duration_s
    return DemandBalance(derived_m3, modelled_m3, impossible_m3, tuple(zone.inlets))
