"""The daemon as a service: its rhythms and its signals."""

from __future__ import annotations

import asyncio
import signal
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from functools import partial

from structlog.typing import FilteringBoundLogger

from daemon.console.launch import console_process
from daemon.live.clock import Clock
from daemon.live.journal.keeper import DaemonJournal
from daemon.live.journal.lock import DaemonLock
from daemon.live.loop import Loop
from daemon.live.planner.process import ProcessPlanner
from daemon.live.reporting.logs import make_logger
from daemon.live.tracking.tracker import tracker_for
from daemon.service.feeds import Feeds
from daemon.service.rhythm import Rhythm
from daemon.service.watch import Watch, watching
from daemon.service.wiring import open_loop
from daemon.site.derived.paths import journal_path
from daemon.site.model import Site
from twin.errors import InputError
from twin.steps import DAY_S

_ACCOUNT_S = 1800
_DISPATCH_LIMIT_S = 120
_FORESIGHT_S = 600
_HAND_BACK_S = 45  # the systemd unit allows 60
_PRICES_S = 15


class Daemon:
    """SIGTERM and SIGINT hand control back and end it. SIGHUP reloads the site."""

    def __init__(self, load: Callable[[], Site], clock: Clock, speed: float = 1.0) -> None:
        self._load = load
        self._clock = clock
        self._speed = speed
        self._wake = asyncio.Event()
        self._must_end = False
        self._notices: dict[str, str] = {}

    async def run(self, site: Site) -> None:
        with self._listening():
            last_good: Site | None = None
            while not self._must_end:
                log = make_logger(site)
                async with AsyncExitStack() as stack:
                    try:
                        await stack.enter_async_context(self._running(site, log))
                    except (InputError, OSError) as error:
                        if last_good is None:
                            raise
                        self._refuse(error, log)
                        site, last_good = last_good, None
                        continue
                    last_good, site = site, await self._next_site(log) or site

    async def _next_site(self, log: FilteringBoundLogger) -> Site | None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            if self._must_end:
                return None
            try:
                site = await asyncio.to_thread(self._load)
            except (InputError, OSError) as error:
                self._refuse(error, log)
            else:
                self._notices.clear()
                return site

    def _refuse(self, error: Exception, log: FilteringBoundLogger) -> None:
        log.error("the new site file was refused", cause=str(error))
        self._notices["reload"] = f"The new site file was refused, and the old one stays: {error}"

    @asynccontextmanager
    async def _running(self, site: Site, log: FilteringBoundLogger) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            path = journal_path(site)
            stack.enter_context(DaemonLock(path))
            journal = stack.enter_context(DaemonJournal(path))
            watch = await stack.enter_async_context(watching(site, log))
            planner = stack.enter_context(ProcessPlanner(site))
            feeds = Feeds(site, self._clock, journal, log, self._speed)
            parts = (
                site,
                self._clock,
                planner,
                journal,
                tracker_for(site, journal),
                log,
                lambda: self._notices | feeds.warnings(),
            )
            loop = await stack.enter_async_context(open_loop(*parts))
            loop.alarms.listeners.append(watch.alarm)
            console = stack.enter_context(console_process(site, path))
            log.info(
                "started", site=site.name, mode=site.live.mode, console=console and console.url
            )
            async with self._rhythm(loop, feeds, watch, planner.timeout_s, log) as rhythm:
                rhythm.start_now("dispatch")
                rhythm.start_now("feeds")
                yield
            reason = "the daemon has stopped" if self._must_end else "the site is reloading"
            await loop.stop(reason, _HAND_BACK_S)
            log.info("stopped")

    def _rhythm(
        self, loop: Loop, feeds: Feeds, watch: Watch, planner_s: float, log: FilteringBoundLogger
    ) -> Rhythm:
        rhythm, live = Rhythm(log), loop.site.live

        async def dispatch() -> None:
            await loop.dispatch()
            watch.dispatched(loop.status)
            if loop.plan_is_due:
                rhythm.start_now("plan")

        async def plan() -> None:
            await feeds.first_answers()
            if loop.plan_is_due:
                await loop.replan()

        async def prices() -> None:
            await loop.prices.look(self._clock.now())

        tick_s, limit_s = live.dispatch_s / self._speed, 2 * planner_s + _FORESIGHT_S
        rhythm.every(tick_s, "dispatch", dispatch, limit_s=_DISPATCH_LIMIT_S, must_finish=True)
        rhythm.every(live.replan_min * 60 / self._speed, "plan", plan, limit_s=limit_s)
        rhythm.every(_ACCOUNT_S / self._speed, "account", loop.account, limit_s=limit_s)
        rhythm.every(_PRICES_S, "prices", prices, limit_s=_FORESIGHT_S)
        rhythm.every(_PRICES_S, "feeds", partial(feeds.poll, loop.prices), limit_s=DAY_S)
        return rhythm

    @contextmanager
    def _listening(self) -> Iterator[None]:
        events = asyncio.get_running_loop()

        def hear(number: int, _: object) -> None:
            self._must_end |= number in (signal.SIGTERM, signal.SIGINT)
            events.call_soon_threadsafe(self._wake.set)

        names = (name for name in ("SIGTERM", "SIGINT", "SIGHUP") if hasattr(signal, name))
        before = {n: signal.signal(n, hear) for n in (getattr(signal, name) for name in names)}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
