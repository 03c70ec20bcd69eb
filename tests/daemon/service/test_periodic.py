import asyncio
import time
from datetime import UTC, datetime, timedelta

from daemon.control.reporting.report import SILENT
from daemon.service.periodic import PeriodicJobs
from tests.rigs import asynchronous


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


def counting(jobs, seconds, then=None, **options):
    runs = []

    async def work():
        runs.append(None)
        if then:
            await then()

    jobs.every(seconds, "job", work, **{"limit_s": 60, **options})
    return runs


@asynchronous
async def test_a_late_job_runs_and_is_not_dropped():
    jobs = PeriodicJobs(SILENT)
    runs = counting(jobs, 3600)
    async with jobs:
        jobs.scheduler.modify_job("job", next_run_time=datetime.now(UTC) - timedelta(seconds=30))
        await until(lambda: runs)
    assert len(runs) == 1


@asynchronous
async def test_a_hung_job_is_cancelled_and_run_again():
    jobs = PeriodicJobs(SILENT)
    runs = counting(jobs, 0.02, asyncio.Event().wait, limit_s=0.05)
    async with jobs:
        await until(lambda: len(runs) >= 3)


@asynchronous
async def test_a_job_that_raises_is_run_again():
    async def fail():
        raise RuntimeError

    jobs = PeriodicJobs(SILENT)
    runs = counting(jobs, 0.02, fail)
    async with jobs:
        await until(lambda: len(runs) >= 3)


@asynchronous
async def test_jobs_go_on_when_the_clock_is_set_back_an_hour():
    jobs = PeriodicJobs(SILENT)
    runs = counting(jobs, 0.05)
    async with jobs:
        # This is all that the scheduler sees of it: the next run is suddenly an hour away.
        jobs.scheduler.modify_job("job", next_run_time=datetime.now(UTC) + timedelta(hours=1))
        await until(lambda: len(runs) >= 3)


@asynchronous
async def test_jobs_keep_to_utc_whatever_the_machines_zone(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Europe/Berlin")
        time.tzset()
        jobs = PeriodicJobs(SILENT)
        counting(jobs, 86_400)
    time.tzset()
    trigger = jobs.scheduler.get_job("job").trigger
    before_the_change = datetime(2026, 10, 24, 0, 30, tzinfo=UTC)
    following = trigger.get_next_fire_time(before_the_change, before_the_change)
    assert following - before_the_change == timedelta(days=1)
    assert following.utcoffset() == timedelta()


@asynchronous
async def test_shutdown_lets_a_dispatch_finish():
    finished = []

    async def slowly():
        await asyncio.sleep(0.1)
        finished.append(None)

    jobs = PeriodicJobs(SILENT)
    runs = counting(jobs, 0.02, slowly, must_finish=True)
    async with jobs:
        await until(lambda: runs)
    assert len(finished) == len(runs)


@asynchronous
async def test_a_clock_set_forward_from_1970_leaves_one_run_to_make_up():
    jobs = PeriodicJobs(SILENT)
    runs = counting(jobs, 3600)
    async with jobs:
        job = jobs.scheduler.modify_job("job", next_run_time=datetime.fromtimestamp(0, UTC))
        assert len(job._get_run_times(datetime.now(UTC))) == 1
        await until(lambda: runs)
    assert len(runs) == 1


@asynchronous
async def test_a_job_whose_time_comes_while_it_runs_follows_on_at_once():
    jobs, may_end = PeriodicJobs(SILENT), asyncio.Event()
    runs = counting(jobs, 3600, may_end.wait)
    async with jobs:
        jobs.start_now("job")
        await until(lambda: runs)
        await jobs._call("job")
        may_end.set()
        await until(lambda: len(runs) == 2)
