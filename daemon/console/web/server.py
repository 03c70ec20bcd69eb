"""The console's process."""

from __future__ import annotations

import socket
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import uvicorn

from daemon.console.views.studies import Studies
from daemon.console.views.words import Words
from daemon.console.web.access import AppContext
from daemon.console.web.app import build_app
from daemon.console.web.logins import Logins
from daemon.control.journal.store import Journal
from daemon.control.operators import OperatorInterface
from daemon.control.reporting.logs import libraries_logging_to, make_logger
from daemon.site.derived.paths import users_path
from daemon.site.model import Site

_MOST_CONNECTIONS = 500


@contextmanager
def open_context(
    site: Site, journal_path: Path, one_off: Mapping[str, str]
) -> Iterator[AppContext]:
    words, log = Words(site), make_logger(site).bind(part="console")
    logins = Logins(users_path(site), site.console.session_hours * 3600, one_off)
    with Journal(journal_path) as journal, closing(Studies(words, journal)) as studies:
        yield AppContext(OperatorInterface(site, journal), words, studies, logins, log)


def serve(site: Site, journal: Path, listener: socket.socket, one_off: Mapping[str, str]) -> None:
    keys = site.console
    with open_context(site, journal, one_off) as context, libraries_logging_to(context.log):
        if not keys.is_local and not keys.certificate:
            context.log.warning("the console has no certificate: passwords reach it in the clear")
        config = uvicorn.Config(
            build_app(context),
            ssl_certfile=keys.certificate,
            ssl_keyfile=keys.private_key,
            limit_concurrency=_MOST_CONNECTIONS,
            proxy_headers=False,
            server_header=False,
            access_log=False,
            log_config=None,
            lifespan="off",
            ws="none",
        )
        threading.Thread(target=context.studies.keep_ahead, daemon=True).start()
        # Ctrl-C reaches the whole process group, and the daemon ends us when it has handed back.
        # Outside the main thread, uvicorn cannot take the signals over.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(uvicorn.Server(config).run, [listener]).result()
