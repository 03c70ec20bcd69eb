"""Run the console beside the daemon. They share nothing but the journal."""

from __future__ import annotations

import multiprocessing
import os
import secrets
import socket
import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from pathlib import Path
from typing import TYPE_CHECKING

from twin.children import serve_under_parent, start_child
from twin.errors import InputError

if TYPE_CHECKING:
    from daemon.site.model import Site
    from daemon.site.sections.console import Console

ONE_OFF_USER = "demo"
_RESTART_S = 2.0


@dataclass(frozen=True)
class RunningConsole:
    url: str
    user: str | None = None
    password: str | None = field(default=None, repr=False)


@contextmanager
def console_process(
    site: Site, journal: Path, *, one_off_login: bool = False, port: int | None = None
) -> Iterator[RunningConsole | None]:
    """The address takes connections at once, and answers them when the process has started."""
    keys = site.console
    if not keys.enabled:
        yield None
        return
    if why := keys.why_not_served():
        raise InputError(f"{site.path}: {why}")
    _check_certificate(keys)
    password = secrets.token_urlsafe(9) if one_off_login else None
    with _listener(keys.host, keys.port if port is None else port) as listener:
        keeper = _Keeper((site, journal, listener, password))
        try:
            url = _url(keys, listener.getsockname()[1])
            yield RunningConsole(url, ONE_OFF_USER if password else None, password)
        finally:
            keeper.stop()


class _Keeper:
    """Starts the process again if it dies: it holds the button that hands control back."""

    def __init__(self, arguments: tuple[object, ...]) -> None:
        self._arguments = arguments
        self._context = multiprocessing.get_context("spawn")
        self._stopping, self._stop = self._context.Pipe(duplex=False)
        self._thread = threading.Thread(target=self._keep, name="console-keeper", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        with self._stopping, self._stop:
            self._stop.send(None)
            self._thread.join()

    def _keep(self) -> None:
        while True:
            process = self._context.Process(
                target=_serve, args=self._arguments, name="hydrohelm-console"
            )
            start_child(process)
            wait([self._stopping, process.sentinel])
            process.kill()  # all that it writes is one transaction of the journal
            process.join()
            process.close()
            if self._stopping.poll(_RESTART_S):
                return


def _serve(site: Site, journal: Path, listener: socket.socket, password: str | None) -> None:
    serve_under_parent()
    from daemon.console.web.server import serve

    serve(site, journal, listener, {ONE_OFF_USER: password} if password else {})


def _listener(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=512)
    except (OSError, TypeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "no such address"
        raise InputError(
            f"the console cannot listen on {host}:{port}: {cause}; change host or port in [console]"
        ) from error


def _check_certificate(keys: Console) -> None:
    if keys.certificate:
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(keys.certificate, keys.private_key, password="")
        except OSError as error:
            cause = (
                "not a PEM certificate and its open key"
                if isinstance(error, ssl.SSLError)
                else error.strerror
            )
            raise InputError(f"{keys.certificate}, {keys.private_key}: {cause}") from error


def _url(keys: Console, port: int) -> str:
    host = keys.host
    if host in ("0.0.0.0", "::"):
        host = keys.names[0] if keys.names else "localhost"
    scheme = "https" if keys.certificate else "http"
    return f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"
