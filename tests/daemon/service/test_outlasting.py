"""What befalls a running daemon: early signals, a hang, other servers, lost logins and posts."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from daemon.cli import main
from daemon.console.users import write_users
from daemon.control.journal.lock import DaemonLock
from daemon.control.journal.recovery import DaemonJournal
from daemon.control.journal.store import Journal
from daemon.control.loop import Loop
from daemon.control.records.cycle import Alarm
from daemon.control.reporting.report import SILENT
from daemon.service import webhook
from daemon.service.inspection import Inspection
from daemon.service.monitoring import Monitoring
from daemon.service.simulator import on_simulator
from daemon.site import loading
from daemon.site.derived.paths import JournalFiles, journal_path, spool_path, users_path
from tests.daemon.service.test_monitoring import STATUS
from tests.daemon.service.test_service import hydrohelm, wired_to
from tests.servers.process import free_port, wait_until
from tests.servers.web import receiver
from tests.towns.build import site_of
from tests.towns.village import VILLAGE


@pytest.mark.parametrize("first", [signal.SIGHUP, signal.SIGTERM, signal.SIGINT])
def test_a_signal_while_the_site_is_read_is_obeyed_in_good_order(tmp_path, monkeypatch, first):
    """After a SIGHUP the site is read again, and that brings the SIGTERM."""
    path = wired_to(tmp_path, f"opc.tcp://127.0.0.1:{free_port()}")
    signals, load = [signal.SIGTERM, first], loading.load_site

    def signalled(path):
        assert signal.getsignal(signals[-1]) not in (signal.SIG_DFL, signal.default_int_handler)
        os.kill(os.getpid(), signals.pop())
        return load(path)

    monkeypatch.setattr(loading, "load_site", signalled)
    assert main(["run", str(path)]) == 0
    assert len(signals) == (first != signal.SIGHUP)


def test_sigterm_gives_the_hand_back_time_for_slow_reads(tmp_path, monkeypatch):
    path, waits_s = wired_to(tmp_path, f"opc.tcp://127.0.0.1:{free_port()}"), []

    async def dispatch(loop):
        os.kill(os.getpid(), signal.SIGTERM)

    async def stop(loop, reason, patience_s, next_site):
        waits_s.append(patience_s)

    monkeypatch.setattr(Loop, "dispatch", dispatch)
    monkeypatch.setattr(Loop, "stop", stop)
    monkeypatch.setattr(Monitoring, "dispatched", lambda *_: None)
    monkeypatch.setattr(Loop, "status", STATUS)
    assert main(["run", str(path)]) == 0
    assert waits_s[0] >= 40  # two writes, each behind a gateway's cache of 20 s


def test_a_daemon_that_hangs_with_the_gil_ends_itself():
    hang = (
        "import ctypes; from daemon.service import monitoring as m;"
        "from daemon.service.health import Health;"
        "from tests.daemon.service.test_monitoring import STATUS; m._GRACE_S = 0;"
        "m.Monitoring(Health(0.1), None).dispatched(STATUS); ctypes.PyDLL(None).sleep(100)"
    )
    done = subprocess.run([sys.executable, "-c", hang], capture_output=True, text=True)
    assert (done.returncode, done.stderr[:7]) == (1, "Timeout")


def test_a_simulator_that_comes_up_later_never_reaches_the_plants_journal(tmp_path, capsys):
    path, log = wired_to(tmp_path, f"opc.tcp://127.0.0.1:{free_port()}"), tmp_path / "run.log"
    quick = 'mode = "advisory", dispatch_s = 0.5'
    path.write_text(path.read_text().replace('mode = "control", dispatch_s = 60', quick))

    def starts():
        return [
            json.loads(x)["simulated"] for x in log.read_text().splitlines() if '"started"' in x
        ]

    def has_read():
        main(["status", str(path), "--json"])
        now = json.loads(capsys.readouterr().out)
        return now["simulated"] and now["good_signals"]

    with hydrohelm(log, "run", path) as daemon:
        wait_until(starts)
        with hydrohelm(tmp_path / "plc.log", "plc", path):
            wait_until(lambda: starts() == [False, True])
            wait_until(has_read)
            daemon.terminate()
            assert daemon.wait(60) == 0
    with Journal(path.with_suffix(".sqlite")) as plants:
        assert (plants.readings(None, None), plants.latest_plan_id()) == ([], None)


def test_a_simulated_run_has_files_of_its_own_and_records_only_when_asked(tmp_path):
    influx = 'influx = { url = "http://127.0.0.1:1", database = "plant", version = 1 }'
    plant = site_of(tmp_path, VILLAGE, influx, 'live.journal = "kept.db"')
    simulated = on_simulator(plant)
    assert journal_path(simulated).name == "kept.simulated.db"
    assert spool_path(simulated) != spool_path(plant)
    assert (plant.influx.record, simulated.influx.record) == (True, False)
    asked = site_of(tmp_path, VILLAGE, influx, "influx.record_simulated = true")
    assert on_simulator(asked).influx.record


def test_no_two_journals_share_a_state_file(tmp_path):
    sites = [site_of(tmp_path, VILLAGE, f'live.journal = "{n}"') for n in ("j", "j.east", "j.west")]
    journals = [journal_path(site) for site in (*sites, *map(on_simulator, sites))]
    assert len({JournalFiles.of(journal).state for journal in journals}) == 6


def test_logins_that_are_damaged_or_gone_are_an_alarm_also_after_a_restart(tmp_path):
    site = site_of(tmp_path, VILLAGE)
    with DaemonLock(path := journal_path(site)) as lock, DaemonJournal(path) as journal:

        def warning():
            return Inspection(site, journal, lock).warnings.get("logins", "")

        assert not warning()
        write_users(users_path(site), {})
        assert not warning()
        users_path(site).write_text("{")
        assert "not a file of logins" in warning()
        users_path(site).unlink()
        assert "is gone" in warning()


def test_a_post_outlasts_a_long_outage_and_a_restart(monkeypatch):
    monkeypatch.setattr(webhook, "_PAUSES_S", (0, 0.01))
    monkeypatch.setattr(webhook, "_LAST_CHANCE_S", 0.01)

    async def serve(url, journal, is_done, *alarms):
        hook = webhook.Webhook(url, "Town", SILENT)
        hook.keep_in(journal)
        for alarm in alarms:
            hook.post(alarm, True, datetime.now(UTC))
        await asyncio.to_thread(wait_until, lambda: is_done(hook))
        await hook.close()

    away, burst = f"http://127.0.0.1:{free_port()}", Alarm("burst", "Likely burst")
    with Journal(None) as journal, receiver([503] * 9 + [200]) as (url, posts):
        asyncio.run(serve(away, journal, webhook.Webhook.warnings, burst))
        asyncio.run(serve(url, journal, lambda hook: len(posts) == 10 and not hook.warnings()))
        assert journal.load("webhook", list) == []
    assert {post["key"] for post in posts} == {"burst"}
