"""Serve /healthz, /readyz and Prometheus's /metrics over HTTP.

They have threads of their own, so that they still answer when the event loop hangs.
"""

import socket
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, get_args

from prometheus_client import (
    CONTENT_TYPE_PLAIN_0_0_4,
    CollectorRegistry,
    Metric,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from adapters.signals import split
from daemon.control.records.cycle import Severity
from daemon.control.records.status import Status
from daemon.service.health import Health
from daemon.site.sections.live import MODES
from twin.errors import InputError

_CLIENTS_AT_ONCE = 16


class _Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, host: str, port: int, health: Health) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.health, self.metrics = health, Metrics(health)
        self._places = threading.Semaphore(_CLIENTS_AT_ONCE)
        super().__init__((host, port), _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._places.release()


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 5

    def handle(self) -> None:
        with suppress(ConnectionError):  # the client gave up
            super().handle()

    def do_GET(self) -> None:
        health, path = self.server.health, self.path.partition("?")[0]
        checks = {"/healthz": health.why_not_alive, "/readyz": health.why_not_ready}
        if path == "/metrics":
            self._answer(HTTPStatus.OK, self.server.metrics.text(), CONTENT_TYPE_PLAIN_0_0_4)
        elif path not in checks:
            self._answer(HTTPStatus.NOT_FOUND, b"try /healthz, /readyz or /metrics\n")
        elif trouble := checks[path]():
            self._answer(HTTPStatus.SERVICE_UNAVAILABLE, f"{trouble}\n".encode())
        else:
            self._answer(HTTPStatus.OK, b"ok\n")

    def log_message(self, *_: Any) -> None:
        """A line for every probe would drown the log."""

    def _answer(self, status: HTTPStatus, body: bytes, kind: str = "text/plain") -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def serving_probes(host: str, port: int, health: Health) -> Iterator[None]:
    """Serve the three paths on this address, for the length of a `with` block."""
    try:
        server = _Server(host, port, health)
    except OSError as error:
        raise InputError(f"service: cannot listen on {host}:{port}: {error.strerror}") from error
    with server:
        threading.Thread(target=server.serve_forever, args=[0.1], name="probes").start()
        try:
            yield
        finally:
            server.shutdown()


class Metrics(Collector):
    """Presents the last dispatch as Prometheus metrics, which are made only when asked for."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def text(self) -> bytes:
        """Return all metrics, with those of the process, in Prometheus's text format."""
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        """Yield the metrics of the daemon's health and of its last dispatch."""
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
