from contextlib import closing
from dataclasses import replace
from datetime import timedelta

from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.simulated_plc.record import SwitchEvent, WriteEvent
from daemon.commissioning.drills.judge.acts import command_faults, switching_faults
from daemon.commissioning.drills.judge.harm import breaches_in, worse_than_local
from daemon.commissioning.drills.judge.reading import is_forbidden
from daemon.problems.schedule.problem import asset_for
from daemon.simulation.plant import build_plc
from daemon.site.derived.conditions import conditions_at
from daemon.site.derived.outages import Outages
from tests.towns.build import START, site_of
from tests.towns.village import VILLAGE


def switches(*events):
    return [SwitchEvent(START + timedelta(minutes=m), *rest) for m, *rest in events]


def test_only_commanded_switches_are_held_against_the_daemon(tmp_path):
    site = site_of(tmp_path, VILLAGE, "pumps.Duty.max_starts = 1")
    local = switches((0, "Duty", True, False), (5, "Duty", False, False), (8, "Duty", True, False))
    assert not list(switching_faults(site, local))
    ours = switches((60, "Duty", False, True), (90, "Duty", True, True), (90, "Assist", True, True))
    assert [fault.split(" on ")[0] for fault in switching_faults(site, local + ours)] == [
        "Duty started 3 times in 24 h",
        "Assist started right after Duty",
    ]


def test_writes_beyond_the_allow_list_the_range_and_the_rate_are_found(tmp_path):
    limits = """
    live.control = ["Reducer"]
    valves.Reducer = { min_setting = 20, max_setting = 30, max_change_per_minute = 1 }
    """
    moves = ("Duty.order", 0, 1), ("Reducer.setpoint", 30, 30.5), ("Reducer.setpoint", 22, 24)
    writes = [
        WriteEvent(START, *move, running=True) for move in (*moves, ("Reducer.setpoint", 22, 23))
    ]
    found = list(command_faults(site_of(tmp_path, VILLAGE, limits), writes))
    assert [fault.split(" 20:00 ")[1] for fault in found] == [
        "is not on the allow-list",
        "is out of range",
        "moved too fast",
    ]


def test_an_emptied_tank_and_lost_pressure_are_found(tmp_path):
    site = site_of(tmp_path, VILLAGE)
    plc = build_plc(site, START)
    with closing(plc.plant):
        for station in plc.stations.values():
            station.available = False
        plc.advance(6 * 3600)
    assert [breach.split(" for ")[0] for breach in breaches_in(site, plc.plant.record)] == [
        "Tower was under its band",
        "Tower was empty",
        "the pressure at Green was under 10 m",
        "the pressure at Lane was under 10 m",
    ]


def lived(site, hours, disturbance=lambda plc: None):
    plc = build_plc(site, START)
    with closing(plc.plant):
        disturbance(plc)
        plc.advance(hours * 3600)
    return plc.plant.record


def trip(plc):
    for station in plc.stations.values():
        station.available = False


def test_a_limit_counts_only_if_local_control_would_have_kept_it(tmp_path):
    site = site_of(tmp_path, VILLAGE)
    tripped, sound = lived(site, 3.5, trip), lived(site, 3.5)
    assert not list(worse_than_local(site, tripped, tripped, 300))
    [finding] = worse_than_local(site, tripped, sound, 300)
    assert finding.startswith("Tower was under its band")
    assert finding.endswith("under local control, not at all")
    assert not list(worse_than_local(site, tripped, sound, 3600))


def test_starts_count_whoever_caused_them(tmp_path):
    site = site_of(tmp_path, VILLAGE, "pumps.Duty.max_starts = 1")
    ours, alone = lived(site, 0.1), lived(site, 0.1)
    ours.switches += switches(
        (0, "Duty", True, True), (30, "Duty", False, True), (60, "Duty", True, False)
    )
    assert list(worse_than_local(site, ours, alone, 300)) == [
        "Duty started 2 times in 24 h, against a limit of 1; under local control, 0"
    ]


def test_a_pump_without_flow_is_found(tmp_path):
    site = site_of(tmp_path, VILLAGE, "tanks.Tower.initial_level_m = 1.9")
    dry = lived(site, 0.5, lambda plc: plc.plant.heads_m.update(Spring=-30))
    assert "Duty ran without flow" in next(worse_than_local(site, dry, lived(site, 0.5), 300))


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.integers(0, 48), min_size=2, max_size=2, unique=True).filter(
        lambda p: p != [48, 0]
    ),
    st.none() | st.lists(st.sampled_from(["mon", "tue", "wed", "holiday"]), min_size=1),
)
def test_judge_guard_and_planner_read_an_outage_alike(tmp_path_factory, halves, days):
    start, until = (f"{half // 2}:{half % 2 * 30:02}" for half in halves)
    window = {"state": "off", "from": start, "until": until} | ({"days": days} if days else {})
    keys = {"timezone": "Asia/Kolkata", "holidays": {"dates": ["2026-03-11"]}}
    site = site_of(
        tmp_path_factory.getbasetemp(), VILLAGE, keys, {"pumps": {"Duty": {"windows": [window]}}}
    )
    planned = asset_for(
        site, "Duty", replace(conditions_at(site, START), duration_s=86_400)
    ).windows
    for second in range(0, 86_400, 900):
        at = START + timedelta(seconds=second)
        is_out = any(each.from_s <= second < each.until_s for each in planned)
        assert is_forbidden(site, "Duty", at) == is_out == ("Duty" in Outages(site).at(at))
