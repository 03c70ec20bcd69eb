"""Is the twin right? It starts from measured levels, and runs six hours on the recorded actions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from daemon.control.estimation.demand_history import DemandHistory
from daemon.control.estimation.outlook import demand_factors
from daemon.studies.replay.reconstruction import Reconstruction
from daemon.studies.replay.results import Errors
from daemon.studies.replay.spans import Span
from twin.estimation.comparison import compare, level_errors_m
from twin.estimation.observer import Interval
from twin.hydraulics.run import Run
from twin.hydraulics.simulator import Simulator
from twin.steps import HOUR_S, Steps

AHEAD_H = 6
_FORECAST_EVERY_H = 5  # not a divisor of 24, so that every time of day gets its turn


@dataclass
class Accuracy:
    errors: dict[str, Errors] = field(default_factory=lambda: defaultdict(Errors))
    errors_on_forecast: dict[str, Errors] = field(default_factory=lambda: defaultdict(Errors))
    levels_m: dict[datetime, dict[str, float]] = field(default_factory=dict)  # as predicted


def measure_accuracy(span: Span, past: Reconstruction) -> Accuracy:
    """On the derived demand, which tests the hydraulics, and on the demand forecast at the time."""
    site, accuracy = span.site, Accuracy()
    book = DemandHistory(site, past.zones)
    book.add_hours(past.demand_m3s)
    with Simulator(site.network.adjusted(past.wear)) as simulator:
        for first in range(len(past.hours) - AHEAD_H + 1):
            hours = past.hours[first : first + AHEAD_H]
            if any(len(hour.demand_m3s) < len(past.zones) for hour in hours):
                continue
            start, derived = hours[0].start, [hour.run.conditions.demand_factors for hour in hours]
            run = _run(simulator, hours, _joined(derived))
            _add_levels(accuracy.errors, run, span)
            for signal, pairs in compare(run, span.measured).items():
                accuracy.errors[signal] += Errors.of(*pairs)
            accuracy.levels_m[start + timedelta(hours=AHEAD_H)] = run.final_levels_m
            if past.zones and first % _FORECAST_EVERY_H == 0:
                forecast = book.forecast(start, hours=AHEAD_H)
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


def _add_levels(errors: dict[str, Errors], run: Run, span: Span) -> None:
    for tank, error_m in level_errors_m(run, span.measured).items():
        predicted_m = run.final_levels_m[tank]
        errors[f"{tank}.level"] += Errors.of(predicted_m - error_m, predicted_m)
