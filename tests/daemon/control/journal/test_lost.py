"""The journal is taken away from a daemon that has moved a pump's start and stop levels."""

import shutil

import pytest

from daemon.control.journal.integrity import back_up
from daemon.control.journal.recovery import DaemonJournal
from daemon.control.journal.store import Journal
from daemon.service.health import Health
from tests.daemon.control.actuation.test_levels import OWN, pairs, village
from tests.rigs import Down, asynchronous, minutes


def delete_all(path):
    for file in path.parent.glob(f"{path.name}*"):
        file.unlink()


def replace_by_another(path):
    Journal(other := path.with_name("other.sqlite")).close()
    back_up(other, path)


MISHAPS = {
    "deleted": lambda path: path.unlink(),
    "all deleted": delete_all,
    "wal deleted": lambda path: path.with_name(f"{path.name}-wal").unlink(),
    "folder deleted": lambda path: shutil.rmtree(path.parent),
    "replaced": replace_by_another,
    "emptied": lambda path: path.write_bytes(b""),
}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "kept").mkdir()
    return tmp_path / "kept/site.sqlite"


def why_not_ready(rig):
    (health := Health(60)).dispatched(rig.loop.status)
    return health.why_not_ready()


def messages(rig):
    return " ".join(alarm.message for alarm in rig.loop.status.alarms)


async def restart_after_a_kill(rig, path, mishap):
    await rig.kill()
    mishap(path)
    rig.journal.close()
    rig.journal = DaemonJournal(path)
    await rig.start()
    rig.loop.planner = Down()
    await minutes(rig, 2)
    rig.journal.close()


@pytest.mark.parametrize("mishap", MISHAPS)
@asynchronous
async def test_under_the_daemon_it_is_written_anew_and_the_levels_go_back(tmp_path, path, mishap):
    async with village(tmp_path, "live.retake_min = 0", journal=path) as rig:
        await minutes(rig, 5)
        assert (pairs(rig) != OWN, why_not_ready(rig)) == (True, "")
        audit = rig.journal.audit()
        MISHAPS[mishap](path)
        await minutes(rig, 2)
        assert pairs(rig) == OWN
        assert "was rebuilt" in messages(rig)
        assert str(path) in why_not_ready(rig)
        with Journal(path) as on_disk:
            assert "journal" in {alarm.key for alarm in on_disk.alarms()}
            assert mishap == "emptied" or on_disk.audit()[-len(audit) :] == audit
        await minutes(rig, 20)
        assert why_not_ready(rig) == ""


@pytest.mark.parametrize("mishap", ["deleted", "all deleted", "replaced", "emptied"])
@asynchronous
async def test_with_a_kill_before_the_daemon_notices_the_levels_still_go_back(
    tmp_path, path, mishap
):
    async with village(tmp_path, journal=path) as rig:
        await minutes(rig, 5)
        await restart_after_a_kill(rig, path, MISHAPS[mishap])
        assert pairs(rig) == OWN
        assert f"The journal {path}" in messages(rig)
        assert "SCADA" not in messages(rig)


@asynchronous
async def test_with_every_file_lost_the_alarm_does_not_blame_scada(tmp_path, path):
    def delete_the_state_too(path):
        delete_all(path)
        path.with_suffix(".state.json").unlink()

    async with village(tmp_path, journal=path) as rig:
        await minutes(rig, 5)
        await restart_after_a_kill(rig, path, delete_the_state_too)
        assert "this journal has no record of the site's own" in messages(rig)


@pytest.mark.parametrize("mode", ["control", "advisory"])
@asynchronous
async def test_it_is_not_ready_while_the_disk_is_full(tmp_path, mode):
    async with village(tmp_path, f'live.mode = "{mode}"') as rig:
        await minutes(rig, 5)
        assert why_not_ready(rig) == ""
        rig.journal.database.query("PRAGMA max_page_count = 1")
        await rig.run(12, lambda: "full" in messages(rig))
        assert "Make room on its disk" in why_not_ready(rig)


@asynchronous
async def test_it_is_not_ready_while_control_is_handed_back(tmp_path):
    async with village(tmp_path) as rig:
        await minutes(rig, 5)
        rig.interface.hand_back("ann")
        await minutes(rig, 1)
        assert why_not_ready(rig) == "it cannot command: ann handed control back"
