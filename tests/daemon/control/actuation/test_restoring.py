"""A PLC that restores its own levels: its test, its whole band, and what the daemon makes of it."""

from dataclasses import replace

import pytest

from adapters.simulated_plc.links import Gateway
from daemon.commissioning.onboarding.plc_check import InconclusiveError
from daemon.commissioning.onboarding.restoring_check import RestoringCheck
from daemon.control.planning.envelopes import envelopes_of
from tests.rigs import Insisting, alarms, asynchronous, minutes, on_the_bench
from tests.towns.build import rig_of, site_of
from tests.towns.village import VILLAGE
from twin.errors import InputError
from twin.hydraulics.level_pairs import Pair

KEYS = """
live.by_levels = ["Duty"]
live.restores_levels = ["Duty"]
live.control = ["Duty"]
live.dispatch_s = 10
live.watchdog_s = 60
"""
OWN = Pair(2, 4)


def village(tmp_path, *changes):
    return rig_of(tmp_path, VILLAGE, KEYS, *changes, planner=Insisting(Duty=1))


def pair(rig):
    return rig.plc.stations["Duty"].levels.pair


async def put_to_the_test(rig):
    bench = await on_the_bench(rig)
    return await RestoringCheck(rig.site, "Duty", bench).run("ann")


def test_it_gets_the_whole_band_where_no_pair_would_be_safe_for_ever(tmp_path):
    envelope = envelopes_of(site_of(tmp_path, VILLAGE, KEYS, "pumps.Duty.max_starts = 1"))[0][
        "Duty"
    ]
    assert 1 < envelope.low.start_m < envelope.low.stop_m < 1.3
    assert 4.3 < envelope.high.start_m < envelope.high.stop_m < 4.6


def test_only_an_asset_that_is_worked_by_levels_can_have_them_restored(tmp_path):
    with pytest.raises(InputError, match=r"live.restores_levels: 'Duty' is not in live.by_levels"):
        site_of(tmp_path, VILLAGE, 'live.restores_levels = ["Duty"]')


@pytest.mark.parametrize("cache_s", [0, 20])
@asynchronous
async def test_a_real_plc_is_relied_on_only_once_it_has_been_seen_to_restore(tmp_path, cache_s):
    async with village(tmp_path) as rig:
        rig.plc.read = Gateway(rig.plc, lambda _: cache_s).read
        rig.site = site_of(tmp_path, VILLAGE, KEYS)  # nothing vouches for this one's PLC
        await rig.kill()
        await rig.start()
        await minutes(rig, 2)
        assert (rig.record.writes, alarms(rig)) == ([], {"untested:plc"})

        test = await put_to_the_test(rig)
        assert (test.failure, test.let_go_s) == ("", pytest.approx(70 + cache_s, abs=10))
        moved = [write.levels.pair for write in rig.record.writes if write.levels]
        assert Pair(2.02, 4.02) in moved
        assert all(each.is_near(OWN, 0.021) for each in moved)
        assert (rig.record.switches, pair(rig)) == ([], OWN)

        await rig.start()
        await minutes(rig, 3)
        assert (rig.plc.stations["Duty"].running, alarms(rig)) == (True, set())
        assert pair(rig).start_m > 4.3


def never_restores(plc):
    plc._has_run_out = lambda _: False


def restores_by_a_plain_timer(plc):
    feed = plc._feed
    plc._feed = lambda dog, *beat: setattr(dog, *beat) if dog.fed_at else feed(dog, *beat)


def restores_only_once(plc):
    has_run_out, done = plc._has_run_out, set()

    def at_the_edge(watchdog):
        is_new = has_run_out(watchdog) and watchdog.heartbeat not in done
        done.update([watchdog.heartbeat] * is_new)
        return is_new

    plc._has_run_out = at_the_edge


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        (never_restores, "were not back after"),
        (restores_by_a_plain_timer, "while the heartbeat went on"),
        (restores_only_once, "came with no heartbeat"),
    ],
)
@asynchronous
async def test_a_flawed_plc_fails_gets_its_levels_back_and_is_not_commanded(tmp_path, flaw, words):
    async with village(tmp_path) as rig:
        flaw(rig.plc)
        assert words in (await put_to_the_test(rig)).failure
        assert pair(rig) == OWN
        written = len(rig.record.writes)
        await rig.start()
        await minutes(rig, 2)
        assert (len(rig.record.writes), alarms(rig)) == (written, {"untested:plc"})


@asynchronous
async def test_it_is_not_tested_while_its_tank_is_about_to_switch_it(tmp_path):
    async with village(tmp_path, "tanks.Tower.initial_level_m = 2.04") as rig:
        with pytest.raises(InconclusiveError, match="about to switch"):
            await put_to_the_test(rig)
        assert rig.record.writes == []


@asynchronous
async def test_a_daemon_that_stalls_finds_the_levels_restored_and_takes_over_again(tmp_path):
    async with village(tmp_path) as rig:
        await minutes(rig, 2)
        assert pair(rig) != OWN
        rig.let_time_pass(90)
        assert pair(rig) == OWN
        await minutes(rig, 1)
        assert (pair(rig), rig.loop.status.assets["Duty"].is_local) == (OWN, True)
        assert "levels:Duty" not in alarms(rig)
        await minutes(rig, 8)
        assert rig.loop.status.assets["Duty"].controlled


@asynchronous
async def test_no_level_is_written_without_its_heartbeat(tmp_path):
    async with village(tmp_path) as rig:
        rig.plc.refuses = lambda signal: signal == "Duty.heartbeat"
        await minutes(rig, 5)
        assert rig.record.writes == []
        assert "Duty.heartbeat failed" in rig.loop.status.assets["Duty"].reason


@asynchronous
async def test_a_hand_back_that_cannot_be_written_is_made_by_the_watchdog(tmp_path):
    async with village(tmp_path) as rig:
        await minutes(rig, 2)
        rig.plc.refuses = lambda signal: signal.endswith("_level")
        rig.interface.hand_back("ann")
        await minutes(rig, 2)
        assert (pair(rig), rig.loop.status.assets["Duty"].is_local) == (OWN, True)


@asynchronous
async def test_an_operator_who_changes_the_own_levels_wins(tmp_path):
    async with village(tmp_path) as rig:
        await minutes(rig, 2)
        station, theirs = rig.plc.stations["Duty"], Pair(2.3, 4)
        station.levels = replace(station.levels, own=theirs, pair=theirs)
        await minutes(rig, 10)
        assert (pair(rig), "levels:Duty" in alarms(rig)) == (theirs, True)
