import asyncio
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from daemon.control.clock import SteppedClock
from daemon.control.journal.lock import DaemonLock
from daemon.control.journal.recovery import DaemonJournal
from daemon.control.journal.retention import Retention
from daemon.control.journal.store import Journal
from daemon.control.records.cycle import Alarm, LivePlan, PlanRequest, Snapshot
from daemon.control.records.entries import AuditEntry
from daemon.control.reporting.report import SILENT, AlarmManager
from daemon.site.sections.live import Live
from twin.errors import InputError

AT = datetime(2026, 1, 1, tzinfo=UTC)
DAY = timedelta(days=1)


def test_history_holds_measured_values_only():
    with Journal(None) as journal:
        journal.add_readings(Snapshot(AT, {"T.level": 2.0}))
        journal.add_readings(Snapshot(AT + DAY, {"T.level": 9.0}, {"T.level": "frozen"}))
        journal.add_readings(Snapshot(AT + 2 * DAY, {"T.level": 3.0}))
        journal.add_readings(Snapshot(AT + 3 * DAY, {"T.level": 4.0}))
        found = asyncio.run(journal.history(["T.level", "X.flow"], AT - 99 * DAY, AT + 3 * DAY))
    assert found["T.level"].to_dict() == {AT: 2.0, AT + 2 * DAY: 3.0}
    assert found["X.flow"].empty


def test_retention_drops_old_rows_and_keeps_an_alarm_that_still_holds():
    with Journal(None) as journal:
        for at in (AT, AT + 5 * DAY, AT + 9 * DAY):
            journal.add_readings(Snapshot(at, {"T.level": 2.0}))
            journal.add_audit(AuditEntry(at, "write", "daemon", "P.command", "0", "1", "plan"))
            journal.add_plan(PlanRequest(Snapshot(at, {})), LivePlan(at, 3600, {}))
        journal.raise_alarm(Alarm("old", "still holds"), AT)
        journal.raise_alarm(Alarm("over", "cleared"), AT)
        journal.clear_alarm("over", AT)
        journal.forget(AT + DAY, plans_before=AT + 6 * DAY)
        assert (len(journal.readings(None, None)), len(journal.audit())) == (2, 3)
        journal.forget(AT, AT, audit_before=AT + DAY)
        assert len(journal.audit()) == 2
        assert list(journal.plan_times()) == [3]
        assert [alarm.key for alarm in journal.alarms()] == ["old"]


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ("PRAGMA user_version = 99", "a newer Hydrohelm"),
        ("PRAGMA application_id = 0", "not a Hydrohelm journal"),
    ],
)
def test_a_foreign_or_newer_database_is_refused(tmp_path, statements, message):
    path = tmp_path / "j.sqlite"
    Journal(path).close()
    with closing(sqlite3.connect(path)) as other:
        other.execute(statements)
    with pytest.raises(InputError, match=message):
        Journal(path)


def test_a_file_that_is_no_database_is_refused_and_left_whole(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("my notes " * 50)
    with pytest.raises(InputError, match=r"notes\.txt: the journal cannot be used.*move the file"):
        DaemonJournal(path)
    assert path.read_text() == "my notes " * 50


def test_only_one_daemon_holds_a_journal_at_a_time(tmp_path):
    path = tmp_path / "j.sqlite"
    with DaemonLock(path), pytest.raises(InputError, match="another daemon"), DaemonLock(path):
        pass
    with DaemonLock(path):
        pass


def test_an_alarm_is_raised_once_across_a_restart_and_cleared_once():
    heard, burst = [], Alarm("burst", "water is lost")
    with Journal(None) as journal:
        for conditions in ([[burst], [burst]], [[], [burst], [], []]):
            alarms = AlarmManager(journal, SILENT)
            alarms.listeners.append(lambda alarm, raised, _: heard.append(raised))
            for count, holding in enumerate(conditions):
                alarms.update(holding, AT, complete=count > 0)
        [entry] = journal.alarms()
    assert heard == [True, False]
    assert entry.cleared_at == AT


def test_a_lock_file_that_is_damaged_or_deleted_still_keeps_a_second_daemon_out(tmp_path):
    path, file = tmp_path / "j.sqlite", tmp_path / "j.sqlite-lock"
    file.write_bytes(b"not a database" * 99)
    with DaemonLock(path) as lock:
        file.unlink()
        lock.renew()
        (tmp_path / "link").symlink_to(path)
        with pytest.raises(InputError, match="another daemon"):
            DaemonLock(tmp_path / "link")


def test_the_journals_files_are_private_also_those_of_an_older_release(tmp_path):
    Journal(path := tmp_path / "j.sqlite").close()
    path.chmod(0o644)
    with DaemonLock(path), DaemonJournal(path) as journal:
        journal.keep_state()
        modes = {file.name: file.stat().st_mode & 0o777 for file in tmp_path.iterdir()}
    assert (len(modes), set(modes.values())) == (5, {0o600})


def test_no_statement_needs_sqlite_3_35():
    """RHEL 9 has 3.34, which lacks RETURNING."""
    statements = []
    with Journal(None) as journal:
        with journal.database.unguarded() as connection:
            connection.set_trace_callback(statements.append)
        journal.raise_alarm(Alarm("burst", "water is lost"), AT)
        assert [journal.acknowledge_alarm(1, "ann", AT) for _ in range(2)] == ["burst", None]
        assert journal.add_audit(AuditEntry(AT, "write", "daemon", "P.command", "0", "1", "")) == 1
        assert journal.add_plan(PlanRequest(Snapshot(AT, {})), LivePlan(AT, 3600, {})).id == 1
    assert statements
    assert not [each for each in statements if "RETURNING" in each]


@pytest.mark.parametrize("is_running", [True, False], ids=["running", "stopped"])
def test_a_clock_set_a_year_ahead_deletes_nothing_before_its_time(is_running):
    live, clock = Live(retention_days=3, plan_retention_days=1), SteppedClock(AT)

    def run(retention, days):
        for _ in range(round(days * 24)):
            clock.advance(3600)
            retention.apply(clock.now())

    with Journal(None) as journal:
        journal.add_readings(Snapshot(AT, {"T.level": 2.0}))
        run(retention := Retention(live, journal, clock), 1)
        clock.set_forward(365 * 86_400)
        if is_running:
            retention.shift(365 * DAY)
            retention.apply(clock.now())
        run(Retention(live, journal, clock), 1.9)
        assert journal.readings(None, None)
        journal.add_readings(Snapshot(clock.now(), {"T.level": 3.0}))
        run(Retention(live, journal, clock), 0.2)
        assert [each.values["T.level"] for each in journal.readings(None, None)] == [3]
        run(Retention(live, journal, clock), 3)
        assert not journal.readings(None, None)


def test_an_alarm_whose_row_was_lost_gets_another_along_with_the_next_alarm():
    burst, rebuilt = Alarm("burst", "water is lost"), Alarm("journal:1", "it was rebuilt")
    with Journal(None) as journal:
        (alarms := AlarmManager(journal, SILENT)).update([burst], AT)
        journal.database.query("DELETE FROM alarms")
        alarms.update([burst, rebuilt], AT)
        assert {entry.key for entry in journal.alarms()} == {"burst", "journal:1"}
