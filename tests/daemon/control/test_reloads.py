"""A reload lets a minimum run or rest finish, under the contract and by level setpoints."""

import pytest

from daemon.commissioning.drills.stage import with_keys
from tests.rigs import Down, Insisting, alarms, asynchronous, minutes
from tests.towns.build import rig_of
from tests.towns.village import VILLAGE

# The tank stands at 2.5 m, so these own levels would stop Duty at once.
LOW_LEVELS = VILLAGE.network.replace("ABOVE 4", "ABOVE 2.4").replace("BELOW 2", "BELOW 1.5")

either_way = pytest.mark.parametrize(
    "by_levels", [[], ["Duty", "Assist"]], ids=["contract", "levels"]
)


def village(tmp_path, by_levels):
    keys = {"live": {"by_levels": by_levels}}
    planner = Insisting(Duty=1, Assist=0)
    return rig_of(tmp_path, LOW_LEVELS, VILLAGE.toml, keys, planner=planner)


def is_ours(rig, name):
    station = rig.plc.stations[name]
    return station.levels.is_moved if station.levels else station.claim


@either_way
@asynchronous
async def test_a_run_goes_on_through_a_reload_and_into_the_next_plan(tmp_path, by_levels):
    async with village(tmp_path, by_levels) as rig:
        await rig.run(1, lambda: rig.plc.stations["Duty"].running)
        await minutes(rig, 2)
        await rig.reload(with_keys(rig.site, "live", replan_min=30))
        assert (is_ours(rig, "Duty"), is_ours(rig, "Assist")) == (True, False)
        rig.let_time_pass()
        await minutes(rig, 10)
        assert [(s.asset, s.running) for s in rig.record.switches] == [("Duty", True)]
        assert all(asset.controlled for asset in rig.loop.status.assets.values())
        assert rig.journal.alarms() == []


@either_way
@asynchronous
async def test_with_no_plan_after_a_reload_it_goes_back_when_the_run_is_over(tmp_path, by_levels):
    async with village(tmp_path, by_levels) as rig:
        await rig.run(1, lambda: rig.plc.stations["Duty"].running)
        await rig.reload()
        rig.loop.planner = Down()
        await minutes(rig, 30)
        start, stop = rig.record.switches
        assert 20 * 60 <= (stop.at - start.at).total_seconds() <= 24 * 60
        assert not is_ours(rig, "Duty")
        assert "planner" in alarms(rig)


@either_way
@pytest.mark.parametrize("why", ["advisory", "not enabled", "handed back", "stopped"])
@asynchronous
async def test_nothing_is_kept_against_the_new_site_or_an_operator(tmp_path, by_levels, why):
    keys = {"advisory": {"mode": "advisory"}, "not enabled": {"control": ("Assist",)}}
    async with village(tmp_path, by_levels) as rig:
        await rig.run(1, lambda: rig.plc.stations["Duty"].running)
        await rig.reload(with_keys(rig.site, "live", **keys.get(why, {})))
        if why == "handed back":
            rig.interface.hand_back("ann")
            await rig.loop.dispatch()
        elif why == "stopped":
            await rig.loop.stop()
        assert not is_ours(rig, "Duty")
