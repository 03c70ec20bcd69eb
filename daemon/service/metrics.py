"""The last dispatch as Prometheus metrics, made only when they are asked for."""

from collections.abc import Iterator, Mapping
from typing import get_args

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from adapters.signals import split
from daemon.control.records.cycle import Severity
from daemon.control.records.status import Status
from daemon.service.health import Health
from daemon.site.sections.live import MODES


class Metrics(Collector):
    def __init__(self, health: Health) -> None:
        self._health = health
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        health = self._health
        yield CounterMetricFamily("hydrohelm_dispatches", "Dispatches made", health.dispatches)
        yield _gauge("dispatch_age_seconds", "Time since the last dispatch", health.silence_s)
        yield _gauge("ready", "Whether /readyz succeeds", not health.why_not_ready())
        if status := health.status:
            yield from _of_daemon(status)
            yield from _of_plant(status)


def _of_daemon(status: Status) -> Iterator[Metric]:
    yield _gauge("dispatch_seconds", "How long the last dispatch took", status.dispatch_s)
    if status.planning_s is not None:
        yield _gauge("planning_seconds", "How long the last plan took", status.planning_s)
    yield _gauges("mode", "The mode in force", "mode", {m: m == status.mode for m in MODES})
    severities = [alarm.severity for alarm in status.alarms]
    counts = {severity: severities.count(severity) for severity in get_args(Severity)}
    yield _gauges("alarms", "Alarms that hold now", "severity", counts)


def _of_plant(status: Status) -> Iterator[Metric]:
    measured, assets = status.snapshot.measured, status.assets.items()
    signals = {"good": len(measured), "bad": len(status.snapshot.faults)}
    yield _gauges("signals", "Signals by quality", "quality", signals)
    levels = {split(s)[0]: value for s, value in measured.items() if split(s)[1] == "level"}
    yield _gauges("tank_level_meters", "Measured level", "tank", levels)
    controlled = {name: asset.controlled for name, asset in assets}
    yield _gauges("asset_controlled", "Whether the PLC follows us", "asset", controlled)
    running = {name: asset.running for name, asset in assets if asset.running is not None}
    yield _gauges("asset_running", "Whether it runs, or is open", "asset", running)
    starts = {name: asset.starts_24h for name, asset in assets}
    yield _gauges("asset_starts", "Starts in the last 24 hours", "asset", starts)


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"hydrohelm_{name}", meaning, value)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"hydrohelm_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
