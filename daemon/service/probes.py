"""/healthz, /readyz and /metrics, on threads of their own so that they outlive a hung loop."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from daemon.service.health import Health
from daemon.service.metrics import Metrics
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
