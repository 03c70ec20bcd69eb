"""Run jobs at fixed intervals, on APScheduler.

This corrects five of its defaults. By itself it drops a late job, lets a hung job block all later
ones, stands still for an hour when the clock is set back an hour, lists every missed run when the
clock is set forward, and cancels a running job when it is shut down.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.interval import IntervalTrigger
from structlog.typing import FilteringBoundLogger


class _FromNowOn(IntervalTrigger):  # type: ignore[misc]
    """An interval trigger that skips the runs that are already in the past."""

    def get_next_fire_time(self, previous: datetime | None, now: datetime) -> datetime:
        """Return the next time on the interval, or one interval from now if that has passed."""
        due: datetime = super().get_next_fire_time(previous, now)
        return due if due > now else now + self.interval


@dataclass
class _Job:
    work: Callable[[], Awaitable[None]]
    every_s: float
    limit_s: float
    must_finish: bool
    called_at_s: float
    task: asyncio.Task[None] | None = None
    is_due: bool = False
    """Its time came while it ran, so it runs again at once, as a slow dispatch must."""


class PeriodicJobs:
    """Runs each of its jobs at its own interval, for the length of an `async with` block.

    There are only intervals, in UTC: a daily clock time would come twice on the night that summer
    time ends.
    """

    def __init__(self, log: FilteringBoundLogger) -> None:
        self.scheduler = AsyncIOScheduler(
            timezone=UTC, job_defaults={"misfire_grace_time": None, "coalesce": True}
        )
        self._log = log
        self._jobs: dict[str, _Job] = {}
        self._is_open = False

    def every(
        self,
        seconds: float,
        name: str,
        work: Callable[[], Awaitable[None]],
        *,
        limit_s: float,
        must_finish: bool = False,
    ) -> None:
        """Add a job that runs `work` every `seconds`.

        A run is cancelled after `limit_s`. It is also cancelled at shutdown, unless it
        `must_finish`.
        """
        self._jobs[name] = _Job(work, seconds, limit_s, must_finish, time.monotonic())
        trigger = _FromNowOn(seconds=seconds, timezone=UTC)
        self.scheduler.add_job(self._call, trigger, [name], id=name, max_instances=9)

    def start_now(self, name: str) -> None:
        """Start the named job at once, unless it is already running."""
        job = self._jobs[name]
        if self._is_open and (job.task is None or job.task.done()):
            job.task = asyncio.create_task(self._run(name, job))

    async def __aenter__(self) -> Self:
        self._is_open = True
        self.scheduler.start()
        self._watcher = asyncio.create_task(self._watch())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._is_open = False
        self._watcher.cancel()
        self.scheduler.pause()
        await asyncio.sleep(0)  # let a call that is under way end, rather than be cancelled
        self.scheduler.shutdown(wait=False)
        for job in self._jobs.values():
            if job.task and not job.must_finish:
                job.task.cancel()
        await asyncio.wait([self._watcher, *(job.task for job in self._jobs.values() if job.task)])

    async def _call(self, name: str) -> None:
        """The work runs in a task of ours, which the scheduler can neither wait on nor cancel."""
        self._jobs[name].called_at_s, self._jobs[name].is_due = time.monotonic(), True
        self.start_now(name)

    async def _run(self, name: str, job: _Job) -> None:
        job.is_due = True
        while job.is_due and self._is_open:
            job.is_due = False
            try:
                async with asyncio.timeout(job.limit_s):
                    await job.work()
            except Exception:
                self._log.exception("a job failed, and will be run again", job=name)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(min(1.0, *(job.every_s for job in self._jobs.values())))
            for name, job in self._jobs.items():
                if time.monotonic() - job.called_at_s > 1.5 * job.every_s:
                    self.scheduler.modify_job(name, next_run_time=datetime.now(UTC))
