"""All that watches a running daemon, behind two calls."""

from __future__ import annotations

import asyncio
import faulthandler
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING

from structlog.typing import FilteringBoundLogger

from daemon.control.records.cycle import Alarm
from daemon.control.records.status import Status
from daemon.control.reporting.logs import libraries_logging_to
from daemon.service import systemd
from daemon.service.health import Health
from daemon.service.probes import serving_probes
from daemon.service.webhook import Webhook
from daemon.site.sections.connections import checked_http_url
from twin.errors import InputError

if TYPE_CHECKING:
    from daemon.site.model import Site

_LEAST_PATIENCE_S = 60.0
_GRACE_S = 120.0  # in which a dispatch that hangs is cancelled, and the next may succeed
_START_S = 600.0


@dataclass(frozen=True)
class Watch:
    health: Health
    webhook: Webhook | None

    def dispatched(self, status: Status) -> None:
        self.health.dispatched(status)
        _end_unless_heard_from(self.health.patience_s + _GRACE_S)
        summary = " ".join(f"{status.mode}: {status.reason or 'following the plan'}".split())
        systemd.notify(f"READY=1\nSTATUS={summary}")

    def alarm(self, alarm: Alarm, raised: bool, at: datetime) -> None:
        if self.webhook:
            self.webhook.post(alarm, raised, at)


@asynccontextmanager
async def watching(site: Site, log: FilteringBoundLogger) -> AsyncIterator[Watch]:
    health = Health(max(_LEAST_PATIENCE_S, 3 * site.live.dispatch_s))
    async with AsyncExitStack() as stack:
        stack.enter_context(libraries_logging_to(log))
        _end_unless_heard_from(_START_S + health.patience_s)
        stack.callback(faulthandler.cancel_dump_traceback_later)
        if site.service.port:
            stack.enter_context(serving_probes(site.service.host, site.service.port, health))
        webhook = None
        if url := webhook_url(site):
            webhook = Webhook(url, site.name, log)
            stack.push_async_callback(webhook.close)
        stack.callback(asyncio.create_task(systemd.feed_watchdog(health)).cancel)
        yield Watch(health, webhook)


def _end_unless_heard_from(seconds: float) -> None:
    """Docker restarts a container that exits, and not one that is unhealthy.

    This timer needs no GIL. It writes where each thread stood to standard error, and exits 1.
    """
    faulthandler.dump_traceback_later(seconds, exit=True, file=2)


def webhook_url(site: Site) -> str | None:
    if site.service.webhook is None:
        return None
    url = site.service.webhook.reveal_token()
    try:
        checked_http_url(url)
    except ValueError as error:
        raise InputError(f"service.webhook: {error}") from None
    site.service.webhook.refuse_cleartext("service.webhook", url)
    return url
