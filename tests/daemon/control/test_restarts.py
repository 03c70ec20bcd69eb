from dataclasses import replace

import pytest

from adapters.ports import Quality, Reading
from tests.rigs import (
    Down,
    Insisting,
    asynchronous,
    commanded,
    in_remote,
    last_request,
    minutes,
    takeovers,
)
from tests.towns.build import START, rig_of, site_of
from tests.towns.village import VILLAGE
from twin.errors import InputError

BOTH = {"Duty", "Assist"}
SUPERVISED = 'live.mode = "supervised"'
CHARGED = "tariffs.grid.demand_charge_per_kw = 10"


async def approved(rig):
    await minutes(rig, 1)
    rig.interface.decide_plan("ann", 1, approve=True)
    await minutes(rig, 4)
    assert in_remote(rig) == BOTH


@asynchronous
async def test_a_lapsed_approval_stays_lapsed(tmp_path):
    async with rig_of(tmp_path, VILLAGE, SUPERVISED) as rig:
        await approved(rig)
        for available in (False, True):
            rig.plc.stations["Assist"].available = available
            await minutes(rig, 2)
        await rig.reload()
        await minutes(rig, 9)
        assert (in_remote(rig), "approval has lapsed" in rig.loop.status.reason) == (set(), True)
        assert rig.journal.audit(kind="action")[0].new == "lapsed"


@pytest.mark.parametrize("changed", ["site", "network"])
@asynchronous
async def test_a_changed_site_voids_approvals(tmp_path, changed):
    async with rig_of(tmp_path, VILLAGE, SUPERVISED) as rig:
        await approved(rig)
        rig.journal.save(
            "orders", replace(rig.interface.orders(), approved_proposals=("rationing",))
        )
        town = VILLAGE.swapped(("Green 5 14", "Green 5 14.1")) if changed == "network" else VILLAGE
        keys = {"live": {"journal": str(rig.journal_path)}}
        await rig.reload(
            site_of(tmp_path, town, SUPERVISED, keys, "pressure.min_m = 11" * (changed == "site"))
        )
        rig.loop.planner = Down()
        await minutes(rig, 5)
        assert (in_remote(rig), rig.interface.orders().approved_proposals) == (set(), ())


@pytest.mark.parametrize("while_down", [False, True])
@asynchronous
async def test_an_order_for_now_holds_when_the_clock_is_set_back(tmp_path, while_down):
    async with rig_of(tmp_path, VILLAGE, planner=Insisting(Duty=1, Assist=0)) as rig:
        await rig.tick()
        rig.interface.give("ann", rig.interface.out_of_service("Duty"))
        if while_down:
            await rig.kill()
        rig.clock.set_forward(-7200)
        if while_down:
            await rig.start()
        await minutes(rig, 15)
        assert (in_remote(rig), commanded(rig, "Duty")) == (BOTH, [])


@pytest.mark.parametrize("hours", [-5, 5])
@asynchronous
async def test_an_order_keeps_the_time_that_it_had_left_and_stays_ended(tmp_path, hours):
    async with rig_of(tmp_path, VILLAGE, planner=Insisting(Duty=1, Assist=0)) as rig:
        await rig.tick()
        rig.interface.give("ann", rig.interface.out_of_service("Duty", 0.25))
        rig.interface.give("ann", rig.interface.reserve("Tower", 1.2, 0.25))
        await minutes(rig, 5)
        rig.clock.set_forward(hours * 3600)
        await minutes(rig, 5)
        assert rig.interface.orders().reserves
        await minutes(rig, 10)
        assert [(each.at - START).seconds // 60 for each in commanded(rig, "Duty")] == [15]
        rig.clock.set_forward(-3600)
        await rig.tick()
        assert (rig.interface.orders().overrides, rig.interface.orders().reserves) == ({}, {})


@asynchronous
async def test_distrust_outlives_a_restart_a_clock_step_and_a_dead_planner(tmp_path):
    quick = (
        "live.replan_min = 15\ntanks.Tower.initial_level_m = 1.5\ntracking.distrust_level_m = 0.4"
    )
    async with rig_of(tmp_path, VILLAGE, quick, tracker="site") as rig:
        await minutes(rig, 5)
        rig.loop.planner = Down()
        rig.plant.bursts_m3s["Green"] = -0.035  # water that the model knows nothing of
        await rig.run(2, until=lambda: "trusted" in rig.loop.status.reason)
        rig.plant.bursts_m3s.clear()
        for step_s in (0, 8 * 3600):
            await rig.reload()
            rig.clock.set_forward(step_s)
            await minutes(rig, 20)
            assert (in_remote(rig), "trusted" in rig.loop.status.reason) == (set(), True)


@pytest.mark.parametrize(
    ("signal", "kw", "samples"), [("Duty", 60, 1), ("site", 700, 1), ("Duty", 32767, 5)]
)
@asynchronous
async def test_a_wild_power_sample_sets_no_peak(tmp_path, signal, kw, samples):
    meter = 'opcua.plc = { url = "opc.tcp://127.0.0.1:0", node_template = "nsu=urn:t;s={signal}" }'
    meter = f"{meter}\ntags.site.power = {{}}" * (signal == "site")
    async with rig_of(
        tmp_path, VILLAGE, CHARGED, meter, planner=Insisting(Duty=0, Assist=0)
    ) as rig:
        await minutes(rig, 3)
        rig.plc.sensors.faults[f"{signal}.power"] = lambda _: Reading(kw)
        await minutes(rig, samples)
        rig.plc.sensors.faults.clear()
        await minutes(rig, 3)
        assert [peak.kw for peak in rig.interface.peaks()] == [0]


@asynchronous
async def test_an_operator_enters_the_bills_peak_and_corrects_it(tmp_path):
    async with rig_of(tmp_path, VILLAGE, CHARGED) as rig:
        await minutes(rig, 3)
        for kw in (400, 35):
            rig.interface.set_peak("ann", "site", "standard", kw)
            await rig.tick()
            assert [peak.kw for peak in last_request(rig).peaks] == [kw]
        await rig.reload()
        await minutes(rig, 3)
        assert [peak.kw for peak in rig.interface.peaks()] == [35]
        assert (rig.journal.audit(kind="action")[0].old, rig.interface.orders().peaks) == (
            "400.0 kW",
            (),
        )
        with pytest.raises(InputError, match="did you mean 'site, standard'"):
            rig.interface.set_peak("ann", "sight", "standard", 1)


@asynchronous
async def test_a_daemon_that_keeps_crashing_waits_ever_longer(tmp_path):
    async with rig_of(tmp_path, VILLAGE, planner=Insisting(Duty=0, Assist=0)) as rig:
        for _ in range(8):
            await minutes(rig, 14)
            await rig.kill()
            await rig.start()
        assert takeovers(rig, "Duty") == 3


@asynchronous
async def test_the_days_starts_still_count_after_a_restart(tmp_path):
    keys = "pumps.Duty = { max_starts = 1, min_run_minutes = 1, min_rest_minutes = 1 }"
    async with rig_of(tmp_path, VILLAGE, keys, planner=(planner := Insisting(Duty=1))) as rig:
        await minutes(rig, 6)
        for value in (0, 1):
            planner.schedule["Duty"] = ((0, value),)
            await rig.reload()
            await minutes(rig, 6)
        assert (in_remote(rig), len(commanded(rig, "Duty"))) == ({"Duty"}, 1)


@asynchronous
async def test_a_clock_set_ahead_shortens_no_run_where_the_plc_has_no_timer(tmp_path):
    async with rig_of(tmp_path, VILLAGE, planner=(planner := Insisting(Duty=1))) as rig:
        rig.plc.sensors.faults["Duty.held"] = lambda value: Reading(value, Quality.BAD)
        await rig.run(0.5, lambda: commanded(rig, "Duty"))
        await minutes(rig, 17)
        planner.schedule["Duty"] = ((0, 0),)
        rig.clock.set_forward(240)
        await minutes(rig, 8)
        (start,), (stop,) = commanded(rig, "Duty"), commanded(rig, "Duty", on=False)
        assert (stop.at - start.at).total_seconds() >= 20 * 60
