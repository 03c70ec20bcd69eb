import asyncio
import io
import json
import logging
import math
import socket
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from urllib.parse import quote

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from daemon.control.records.cycle import Alarm, Snapshot
from daemon.control.records.status import AssetStatus, Status
from daemon.control.reporting.logs import libraries_logging_to, make_logger
from daemon.service import webhook
from daemon.service.health import Health
from daemon.service.monitoring import feed_watchdog, open_monitoring
from daemon.service.probes import serving_probes
from tests import ROOT
from tests.servers.process import free_port, wait_until
from tests.servers.web import receiver
from tests.towns.build import site_of
from tests.towns.small import SMALL
from twin.errors import InputError

NOW = datetime(2024, 1, 1, tzinfo=UTC)
BURST = Alarm("burst:Hill", "Likely burst", "critical")
STATUS = Status(
    snapshot=Snapshot(NOW, {'To"wer.level': 3.0, "Hill.level": 2.0}, {"Hill.level": "frozen"}),
    written_at=NOW,
    simulated=False,
    mode="control",
    reason="",
    assets={"P1": AssetStatus(True, "", True, None, 1.0, 2)},
    alarms=(BURST,),
    plan_id=1,
    latest_plan_id=1,
    awaiting_approval=None,
    proposals=(),
    dispatch_s=0.02,
    planning_s=None,
)


@pytest.fixture
def site_with(tmp_path, monkeypatch):
    def site_with(secret=None, **service):
        if secret:
            monkeypatch.setenv("HOOK", secret)
            service["webhook"] = {"env": "HOOK"}
        return site_of(tmp_path, SMALL, {"name": "Town", "service": service})

    return site_with


class Stopwatch:
    seconds = 0.0

    def __call__(self):
        return self.seconds


@contextmanager
def probing(health):
    port = free_port()
    with (
        serving_probes("127.0.0.1", port, health),
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as client,
    ):
        yield client.get


def test_health_fails_only_on_a_hang_and_readiness_says_why():
    stopwatch = Stopwatch()
    health = Health(60, stopwatch)
    with probing(health) as get:

        def answers():
            return get("/healthz").status_code, get("/readyz").status_code, get("/readyz").text

        assert answers() == (200, 503, "starting\n")
        health.dispatched(replace(STATUS, snapshot=Snapshot(NOW, {})))
        assert answers() == (200, 503, "no signal can be read\n")
        health.dispatched(replace(STATUS, plan_id=None))
        assert answers() == (200, 503, "there is no valid plan\n")
        health.dispatched(STATUS)
        assert answers() == (200, 200, "ok\n")
        stopwatch.seconds = 61
        assert answers() == (503, 503, "no dispatch for 61 s\n")
        assert get("/other").status_code == 404


def test_metrics_show_measured_values_and_are_all_in_the_manual():
    health = Health(600)
    health.dispatched(replace(STATUS, planning_s=3.0))
    with probing(health) as get:
        families = text_string_to_metric_families(get("/metrics").text)
    samples = {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}
    assert samples["hydrohelm_tank_level_meters", 'To"wer'] == 3
    assert ("hydrohelm_tank_level_meters", "Hill") not in samples
    assert samples["hydrohelm_alarms", "critical"] == samples["hydrohelm_mode", "control"] == 1
    manual = (ROOT / "docs/service.md").read_text()
    assert [name for name, *_ in samples if name.startswith("hydro") and name not in manual] == []


def test_a_port_in_use_is_bad_input():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        probes = serving_probes("127.0.0.1", taken.getsockname()[1], Health(60))
        with pytest.raises(InputError, match="cannot listen"), probes:
            pass


def test_logs_are_json_and_hold_no_secret(site_with):
    stream, secret = io.StringIO(), 'http://127.0.0.1:1/"sésame"'
    log = make_logger(site_with(secret), stream)
    log.debug("unseen")
    spelled = [secret, repr(secret.encode())[2:-1], quote(secret, ""), json.dumps(secret)[1:-1]]
    log.info("seen", at=NOW, nested={"urls": spelled}, number=math.nan)
    with libraries_logging_to(log):
        logging.getLogger("library").error("at 100%% of %s", secret, exc_info=ValueError(secret))
    own, relayed = (
        json.loads(line, parse_constant=pytest.fail) for line in stream.getvalue().splitlines()
    )
    assert (own["at"], own["nested"]) == (NOW.isoformat(), {"urls": ["[secret]"] * 4})
    assert (relayed["level"], relayed["event"]) == ("error", "at 100% of [secret]")
    assert relayed["exception"] == "ValueError: [secret]"


@pytest.fixture
def manager(tmp_path, monkeypatch):
    """What systemd would hear."""
    monkeypatch.chdir(tmp_path)  # a socket's path must be short
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    monkeypatch.setenv("WATCHDOG_USEC", "3000")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind("notify")
        channel.setblocking(False)
        yield channel


def test_systemd_hears_ready_after_the_first_dispatch(site_with, manager):
    async def serve(site):
        async with open_monitoring(site, make_logger(site)) as monitoring:
            monitoring.dispatched(replace(STATUS, reason="no\nplan"))

    asyncio.run(serve(site_with()))
    assert manager.recv(99) == b"READY=1\nSTATUS=control: no plan"


def test_the_watchdog_starves_when_dispatch_hangs(manager):
    stopwatch = Stopwatch()
    health = Health(60, stopwatch)

    async def feed():
        task = asyncio.create_task(feed_watchdog(health))
        await asyncio.sleep(0.02)
        task.cancel()

    stopwatch.seconds = 61
    asyncio.run(feed())
    with pytest.raises(BlockingIOError):
        manager.recv(99)
    health.dispatched(STATUS)
    asyncio.run(feed())
    assert manager.recv(99) == b"WATCHDOG=1"


def test_alarms_are_posted_in_order_and_retried_only_if_that_can_help(site_with, monkeypatch):
    monkeypatch.setattr(webhook, "_PAUSES_S", (0, 0))
    stream = io.StringIO()

    async def serve(site, posts):
        async with open_monitoring(site, make_logger(site, stream)) as monitoring:
            for raised in (True, False, True):
                monitoring.alarm(BURST, raised, NOW)
            await asyncio.to_thread(wait_until, lambda: len(posts) == 4)

    with receiver([503, 200, 404, 200]) as (url, posts):
        asyncio.run(serve(site_with(f"{url}/sesame"), posts))
    assert [post["state"] for post in posts] == ["raised", "raised", "cleared", "raised"]
    assert posts[0]["text"] == "Town: critical raised: Likely burst"
    assert json.loads(stream.getvalue())["cause"] == "HTTP 404"
    assert "sesame" not in stream.getvalue()
