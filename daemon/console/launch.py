"""Run the console beside the daemon. They share nothing but the journal."""

from __future__ import annotations

import os
import secrets
import socket
import ssl
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import TYPE_CHECKING

from twin.child_process import Worker, WorkerError
from twin.errors import InputError

if TYPE_CHECKING:
    from daemon.site.model import Site
    from daemon.site.sections.service import Console

ONE_OFF_USER = "demo"
_RESTART_S = 2.0


@dataclass(frozen=True)
class RunningConsole:
    """The address of a console, and its one-off login if it has one."""

    url: str
    user: str | None = None
    password: str | None = field(default=None, repr=False)


@contextmanager
def console_process(
    site: Site, journal: Path, *, one_off_login: bool = False, port: int | None = None
) -> Iterator[RunningConsole | None]:
    """Run the console in a child process for the length of a `with` block.

    It yields None if the site has the console switched off. The address takes connections at once,
    and answers them when the process has started.
    """
    keys = site.console
    if not keys.enabled:
        yield None
        return
    if why := keys.why_not_served():
        raise InputError(f"{site.path}: {why}")
    _check_certificate(keys)
    password = secrets.token_urlsafe(9) if one_off_login else None
    with (
        _listener(keys.host, keys.port if port is None else port) as listener,
        _kept_running(partial(Worker, "the console", _serve, site, journal, listener, password)),
    ):
        url = _url(keys, listener.getsockname()[1])
        yield RunningConsole(url, ONE_OFF_USER if password else None, password)


@contextmanager
def _kept_running(start: Callable[[], Worker]) -> Iterator[None]:
    """Start the console again whenever it dies: it holds the button that hands control back."""
    stopping, stop = Pipe(duplex=False)

    def keep() -> None:
        while True:
            # It is safe to kill: all that it writes is one transaction of the journal.
            with start() as worker:
                if stopping not in wait([stopping, worker.fileno()]):
                    _print_failure(worker)
            if stopping.poll(_RESTART_S):
                return

    thread = threading.Thread(target=keep, name="console-keeper", daemon=True)
    thread.start()
    with stopping, stop:
        try:
            yield
        finally:
            stop.send(None)
            thread.join()


def _print_failure(worker: Worker) -> None:
    try:
        with suppress(WorkerError):
            worker.receive()
    except Exception:
        traceback.print_exc()


def _serve(
    _: Connection, site: Site, journal: Path, listener: socket.socket, password: str | None
) -> None:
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
                "these are not a PEM certificate and its unencrypted key"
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
