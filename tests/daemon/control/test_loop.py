import pytest

from adapters.ports import Quality, Reading
from daemon.commissioning.demo.day import result_of
from daemon.commissioning.demo.script import under_local_control
from daemon.commissioning.drills.judge.acts import command_faults
from daemon.commissioning.drills.judge.harm import breaches_in
from daemon.control.planning.maker import PlanMaker
from daemon.control.records.cycle import Outlook
from daemon.site.derived.assets import limits_of
from daemon.site.examples import example_site
from daemon.site.loading import load_site
from tests.rigs import alarms, asynchronous, in_remote, last_request, minutes
from tests.towns.build import rig_of, site_of
from tests.towns.village import VILLAGE
from twin.errors import InputError, PlannerError

BOTH = {"Duty", "Assist"}


@asynchronous
async def test_advisory_mode_plans_and_writes_nothing(tmp_path):
    async with rig_of(tmp_path, VILLAGE, 'live.mode = "advisory"', sockets=True) as rig:
        await minutes(rig, 5)
        assert rig.loop.status.assets["Duty"].wanted is not None
        assert rig.loop.status.reason == "the mode is advisory"
        assert not rig.record.writes
        assert not alarms(rig)


@asynchronous
async def test_takeover_goes_owner_heartbeat_claim_and_moves_nothing(tmp_path):
    async with rig_of(tmp_path, VILLAGE) as rig:
        await rig.run(1, until=lambda: in_remote(rig))
        order = [write.signal.split(".")[1] for write in rig.record.writes]
        assert order == ["owner", "heartbeat", "order", "order", "claim", "claim"]
        assert not rig.record.switches


@asynchronous
async def test_control_is_enabled_asset_by_asset(tmp_path):
    async with rig_of(tmp_path, VILLAGE, 'live.control = ["Duty"]') as rig:
        await minutes(rig, 10)
        assert in_remote(rig) == {"Duty"}
        assert last_request(rig).local == ("Assist",)
        assert not [write for write in rig.record.writes if write.signal.startswith("Assist")]
        assert rig.loop.status.assets["Assist"].reason == "control of it is not enabled"


@asynchronous
async def test_a_dead_plc_blocks_neither_start_up_nor_the_other_plc(tmp_path):
    async with rig_of(tmp_path, VILLAGE, 'live.plcs.shed = ["Assist"]') as rig:
        for signal in ("shed.owner", "shed.heartbeat", "Assist.running", "Assist.claim"):
            rig.plc.sensors.faults[signal] = lambda _: Reading(0, Quality.UNREACHABLE, "no route")
        await minutes(rig, 5)
        assert in_remote(rig) == {"Duty"}
        assert alarms(rig) == {"link"}
        rig.plc.sensors.faults.clear()
        await minutes(rig, 5)
        assert (in_remote(rig), alarms(rig)) == (BOTH, set())


@asynchronous
async def test_an_asset_whose_plc_takes_no_writes_is_planned_on_its_own_rules(tmp_path):
    async with rig_of(tmp_path, VILLAGE, 'live.plcs.shed = ["Assist"]') as rig:
        rig.plc.refuses = lambda signal: signal.startswith("shed.")
        await minutes(rig, 8)
        assert in_remote(rig) == {"Duty"}
        assert last_request(rig).local == ("Assist",)
        assert "asset:Assist" in alarms(rig)


@asynchronous
async def test_no_plc_is_commanded_while_another_daemon_holds_one(tmp_path):
    async with rig_of(tmp_path, VILLAGE, 'live.plcs.shed = ["Assist"]') as rig:
        rig.plc.write("shed.owner", 40_000)
        await minutes(rig, 3)
        assert len(rig.record.writes) == 1
        assert "another daemon" in rig.loop.status.reason


@asynchronous
async def test_an_unreadable_claim_is_cleared_and_the_rest_is_taken_over_again(tmp_path):
    async with rig_of(tmp_path, VILLAGE) as rig:
        await minutes(rig, 4)
        rig.plc.sensors.faults["Assist.claim"] = lambda value: Reading(value, Quality.BAD)
        await minutes(rig, 13)
        for _ in range(4):
            assert in_remote(rig) == {"Duty"}
            await rig.tick()


@asynchronous
async def test_stopping_hands_back_at_once(tmp_path):
    async with rig_of(tmp_path, VILLAGE) as rig:
        await minutes(rig, 4)
        assert in_remote(rig) == BOTH
        await rig.loop.stop()
        assert (in_remote(rig), rig.plc.watchdogs["plc"].owner) == (set(), 0)
        assert not rig.interface.is_alive(rig.interface.status())


@asynchronous
async def test_the_last_plan_carries_on_until_it_is_out_of_date(tmp_path):
    class Broken:
        async def plan(self, request):
            raise PlannerError("no licence")

    async with rig_of(tmp_path, VILLAGE, "live = {replan_min = 10, plan_life_min = 30}") as rig:
        await minutes(rig, 4)
        rig.loop.planner = Broken()
        await minutes(rig, 20)
        assert (in_remote(rig), alarms(rig)) == (BOTH, {"planner"})
        await minutes(rig, 8)
        assert (in_remote(rig), alarms(rig)) == (set(), {"planner", "handed back"})
        assert rig.loop.status.reason == "plan 1 is out of date"


@asynchronous
async def test_an_infeasible_plan_is_shown_and_never_followed(tmp_path):
    async with rig_of(tmp_path, VILLAGE, "pressure.min_m = 80") as rig:
        await minutes(rig, 5)
        assert "no plan keeps every limit: node Lane " in rig.loop.status.reason
        assert not rig.record.writes


@asynchronous
async def test_a_twin_that_cannot_be_trusted_ends_control(tmp_path):
    class Doubter:
        distrust = ""

        def observe(self, snapshot):
            pass

        async def outlook(self, snapshot, history):
            return Outlook(distrust=self.distrust)

    async with rig_of(tmp_path, VILLAGE, tracker=(tracker := Doubter())) as rig:
        await minutes(rig, 4)
        tracker.distrust = "Tower drifts"
        await rig.loop.replan()
        await rig.tick()
        assert not in_remote(rig)
        assert "Tower drifts" in rig.loop.status.reason


@asynchronous
async def test_a_tank_off_its_course_is_replanned_at_once(tmp_path):
    async with rig_of(tmp_path, VILLAGE) as rig:
        await minutes(rig, 3)
        rig.plant.bursts_m3s["Green"] = 0.06
        await minutes(rig, 15)
        assert rig.journal.latest_plan_id() == 2


@asynchronous
async def test_a_tank_that_starts_below_its_band_is_brought_back_under_control(tmp_path):
    async with rig_of(
        tmp_path, VILLAGE, "tanks.Tower = {min_level_m = 2.8, initial_level_m = 2.5}"
    ) as rig:
        await minutes(rig, 4)
        assert (in_remote(rig), alarms(rig)) == (BOTH, {"tank:Tower"})
        await minutes(rig, 60)
        assert rig.plant.levels_m["Tower"] > 2.8
        assert not alarms(rig)


@asynchronous
async def test_a_journaled_cycle_gives_the_same_plan_again(tmp_path):
    async with rig_of(tmp_path, VILLAGE) as rig:
        await minutes(rig, 62)
        request, plan = rig.journal.request(2), rig.journal.plan(2)
        assert request.previous == rig.journal.plan(1).shifted(request.snapshot.at)
        with PlanMaker(rig.site, evaluations=2000, workers=0) as maker:
            assert maker.make(request).schedule == plan.schedule


@asynchronous
async def test_an_order_may_spend_the_usual_pressure_and_the_operator_is_told(tmp_path):
    async with rig_of(
        tmp_path, VILLAGE, "valves.Reducer = { min_setting = 20, max_setting = 30 }"
    ) as rig:
        await minutes(rig, 5)
        assert rig.plant.measure("Lane.pressure") > 21
        rig.interface.give("ann", rig.interface.forced("Reducer", 20, 1))
        await minutes(rig, 3)
        assert (rig.plant.measure("Lane.pressure"), alarms(rig)) == (
            pytest.approx(20),
            {"usual:Lane"},
        )


@asynchronous
async def test_speeds_and_settings_are_ramped_within_their_range(tmp_path):
    limits = """
    pumps.Duty = { min_speed = 0.9, max_change_per_minute = 0.01 }
    valves.Reducer = { min_setting = 20, max_setting = 30, max_change_per_minute = 1 }
    pressure.min_m = 15
    """
    async with rig_of(tmp_path, VILLAGE, limits) as rig:
        await minutes(rig, 1)
        for speed, setting, wait in ((1.0, 30, 14), (0.9, 20, 14)):
            rig.interface.give("ann", rig.interface.forced("Duty", speed, 1))
            rig.interface.give("ann", rig.interface.forced("Reducer", setting, 1))
            await minutes(rig, wait)
            assert rig.plant.state("Duty").setting == pytest.approx(speed)
            assert rig.plant.measure("Lane.pressure") == pytest.approx(setting, abs=0.01)
            for asset in ("Duty", "Reducer"):
                rig.interface.withdraw("ann", "force", asset)
        assert sum(write.signal == "Reducer.setpoint" for write in rig.record.writes) >= 15
        assert not list(command_faults(rig.site, rig.record.writes))
        assert not alarms(rig)


@asynchronous
async def test_a_ramp_finer_than_the_plcs_integer_arrives_and_then_rests(tmp_path):
    rounded = """
    valves.Reducer = { min_setting = 20, max_setting = 30, max_change_per_minute = 0.2 }
    opcua.plc = { url = "opc.tcp://127.0.0.1:1", node_template = "nsu=urn:t;s={signal}" }
    tags.Reducer.setpoint = { type = "Int16", scale = 0.5 }
    """
    async with rig_of(tmp_path, VILLAGE, rounded, sockets=True) as rig:
        await minutes(rig, 1)
        rig.interface.give("ann", rig.interface.forced("Reducer", 26.2, 1))
        await minutes(rig, 14)
        sent = [write.new for write in rig.record.writes if write.signal == "Reducer.setpoint"]
        assert sent == [25, 25.5, 25.5, 26, 26, 26]
        assert "Reducer" in in_remote(rig)


@asynchronous
async def test_outages_and_forced_runs_of_the_site_file_hold_in_the_plant(tmp_path):
    windows = """
    pumps.Duty.windows = [{ state = "off", from = "19:00", until = "23:00" }]
    pumps.Assist.windows = [{ state = "on", from = "20:30", until = "21:00" }]
    """
    async with rig_of(tmp_path, VILLAGE, windows) as rig:
        await minutes(rig, 33)
        for _ in range(26):
            assert rig.plc.stations["Assist"].running
            await rig.tick()
        await minutes(rig, 115)
        assert "Duty" not in {switch.asset for switch in rig.record.switches}
        assert not breaches_in(rig.site, rig.record)


@asynchronous
async def test_a_stale_verdict_is_not_written(tmp_path):
    async with rig_of(tmp_path, VILLAGE) as rig:
        await minutes(rig, 4)
        idle = next(name for name, station in rig.plc.stations.items() if not station.running)
        rig.interface.give("ann", rig.interface.forced(idle, 1, 1))
        rig.plc.on_write = lambda _: rig.clock.advance(600)  # frozen just after the heartbeat
        await rig.loop.dispatch()
        assert not rig.plc.stations[idle].running


@asynchronous
async def test_the_saving_of_a_day_matches_the_plants_own_bill(tmp_path):
    exact = """
    simulation = { demand_bias = 0, demand_noise = 0, roughness = 0, pump_wear = 0 }
    tariffs.grid.bands = [{ from = "20:00", until = "22:00", price_per_kwh = 0.6 }]
    """
    async with rig_of(tmp_path, VILLAGE, exact) as rig:
        await minutes(rig, 236)
        await rig.loop.account()
        ran = rig.record.run().conditions
        local = under_local_control(rig.site, ran.start, ran.duration_s, 0)
        [day], truth = rig.journal.savings(), result_of(rig.site, rig.record, local)
        allowed = 0.04 * day.own_rules_cost
        assert day.cost == pytest.approx(truth.hydrohelm.energy_cost, abs=allowed)
        assert day.saving == pytest.approx(truth.saving, abs=allowed)
        assert day.controlled_share > 0.95
        assert day.level_error_m < 0.05


def test_contradictory_live_keys_are_all_reported(tmp_path):
    wrong = """
    [live]
    control = ["Dutty"]
    plcs = { a = ["Duty"], b = ["Duty"] }
    plan_life_min = 30
    sensors."Towr.level" = { min = 3, max = 1 }
    """
    with pytest.raises(InputError) as refusal:
        site_of(tmp_path, VILLAGE, wrong)
    for words in (
        "did you mean 'Duty'",
        "more than once",
        "plan_life_min",
        "below max",
        "Tower.level",
    ):
        assert words in str(refusal.value)


def test_the_layout_tells_which_tanks_an_asset_moves():
    assets = limits_of(load_site(example_site("demo"))).assets
    assert {name: (a.drains, a.fills) for name, a in assets.items() if name[-1] != "2"} == {
        "River1": ((), ("Castle",)),
        "Well": ((), ("Castle",)),
        "Boost1": (("Castle",), ("Hill",)),
        "HarbourInlet": (("Castle",), ("Harbour",)),
    }
