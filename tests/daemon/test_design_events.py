"""The reserves that follow from design events hold in plans, live, and after the daemon dies."""

import json
import math
import re
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import hydrohelm
from daemon.cli import main
from daemon.console.views.now import now_view
from daemon.console.views.words import Words
from daemon.control.planning.envelopes import envelopes_of
from daemon.site.derived.floors import bands_m, design_reserves
from daemon.site.derived.reserves import reserves_in_force_m
from tests.rigs import Insisting, asynchronous, in_remote
from tests.towns.build import START, WEDNESDAY, network_file, rig_of, site_file, site_of, swapped
from tests.towns.tower import RULES, TOWER, levels, varied
from tests.towns.two_zones import TWO_ZONES
from twin.errors import InputError
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.reading import load_network
from twin.hydraulics.simulator import Simulator
from twin.steps import DAY_S, HOUR_S

SITE = """
pumps.Lift = {}
tanks.Tower.min_level_m = 0.5
tariffs.grid.price_per_kwh = 0.2
tariffs.grid.bands = [
    { from = "00:00", until = "07:00", price_per_kwh = 0.1 },
    { from = "16:00", until = "23:00", price_per_kwh = 0.4 },
]
"""
LIVE = """
planner = { horizon_hours = 8, workers = 1 }
live = { mode = "control", dispatch_s = 60, follow_s = 180 }
"""
USE = [0.5, 0.4, 0.4, 0.4, 0.5, 0.8, 1.3, 1.6, 1.5, 1.2, 1.1, 1.1]
USE += [1.2, 1.1, 1.0, 1.0, 1.1, 1.3, 1.5, 1.4, 1.2, 1.0, 0.8, 0.6]
AREA_M2 = math.pi * 7**2


def event(keys, name="it"):
    return f"design_events.{name} = {{ {keys} }}"


CUT = event("hours = 4, power_cut = true")
FIRE = event('hours = 2, fire_at = "Town", flow_lps = 50')


def hourly_m(site, tank="Tower"):
    return design_reserves(site).levels_m[tank]


def test_a_power_cut_needs_the_demand_of_its_hours_and_a_tenth_more(tmp_path):
    drawn_m = [1.1 * 15 * 3.6 * sum((USE * 2)[h : h + 4]) / AREA_M2 for h in range(24)]
    needed_m = [0.18 + max(drawn_m[h], drawn_m[(h + 1) % 24]) for h in range(24)]
    spare_m = np.subtract(hourly_m(site_of(tmp_path, TOWER, SITE, CUT)), needed_m)
    assert 0 <= spare_m.min() <= spare_m.max() < 0.13


def test_a_fire_needs_more_the_longer_the_pump_must_rest(tmp_path):
    short, long = (
        hourly_m(site_of(tmp_path, TOWER, SITE, FIRE, f"pumps.Lift.min_rest_minutes = {minutes}"))
        for minutes in (10, 70)
    )
    an_hour_of_pumping_m = 48 * 3.6 / AREA_M2
    assert long[18] - short[18] == pytest.approx(an_hour_of_pumping_m, rel=0.25)


def test_a_pump_without_rules_is_as_the_network_file_leaves_it(tmp_path):
    runs, stands = (
        hourly_m(site_of(tmp_path, varied((RULES, status)), SITE, FIRE))[18]
        for status in ("", "[STATUS]\nLift Closed")
    )
    drawn_m3 = 2 * 50 * 3.6 + 1.1 * 15 * 3.6 * sum(USE[18:21])  # with the hour after the fire
    assert stands == pytest.approx(0.18 + drawn_m3 / AREA_M2, abs=0.13)
    assert runs < stands - 1


def test_a_consumer_keeps_the_pressure_that_a_full_tank_would_give(tmp_path):
    high = varied(("Town 20", "Town 30"))
    site = site_of(tmp_path, high, SITE, CUT, "pressure.min_m = 22")
    eased = event("hours = 4, power_cut = true, min_pressure_m = 14")
    lower = site_of(tmp_path, high, SITE, eased, "pressure.min_m = 22")
    assert hourly_m(site)[6] - hourly_m(lower)[6] > 1.8


def test_a_reserve_is_no_higher_than_a_tank_stands_when_its_neighbour_is_full(tmp_path):
    # Low floats on the same main, and is at its top when the tower is at 3 m.
    changes = [
        ("[TANKS]", "[TANKS]\nLow 50 2 0 3 14 0"),
        ("[PIPES]", "[PIPES]\nTie Town Low 300 300 120"),
    ]
    network = varied(*changes, ("ABOVE 5", "ABOVE 2.8"), (" 3 0 6", " 2 0 6"))
    long = event("hours = 9.5, power_cut = true")
    site = site_of(tmp_path, network, SITE, long, "tanks.Low.min_level_m = 0.5")
    assert 2.3 < max(hourly_m(site)) < 2.8


def test_the_heaviest_day_of_the_week_counts(tmp_path):
    week = " ".join(["1"] * 24)
    network = varied(("15 Use", "15 Week"), ("[CONTROLS]", f"Week {week}\n" * 3 + "[CONTROLS]"))
    heavy = swapped(network, ("[CONTROLS]", f"Week {week.replace('1', '1.5')}\n[CONTROLS]"))
    assert hourly_m(site_of(tmp_path, heavy, SITE, CUT))[9] == pytest.approx(2.55, abs=0.07)


def test_only_a_tank_on_which_an_event_bears_loses_its_default(tmp_path):
    before = bands_m(site_of(tmp_path, TWO_ZONES))
    small_fire = event('hours = 1, fire_at = "Ridge", flow_lps = 5')
    after = bands_m(site_of(tmp_path, TWO_ZONES, small_fire))
    assert after["Low"] == before["Low"]
    assert after["High"][0] < before["High"][0] - 1
    stated = bands_m(site_of(tmp_path, TWO_ZONES, small_fire, "tanks.High.min_level_m = 2"))
    assert stated["High"][0] == 2


def test_a_tank_holds_what_the_booster_beyond_it_may_draw(tmp_path):
    lost = event('hours = 3, pumps_out = ["Pump"]')
    market_m = 0.18 + 1.1 * 12 * 3.6 * (1.4 + 1.8 + 1.5) / AREA_M2
    booster_m = 12 * 3.6 * 3 / AREA_M2
    needed_m = hourly_m(site_of(tmp_path, TWO_ZONES, lost), "Low")[6]
    assert needed_m == pytest.approx(market_m + booster_m, abs=0.2)


def test_a_plan_keeps_it(tmp_path):
    site = site_of(tmp_path, TOWER, SITE, CUT)
    plan = hydrohelm.plan(site, start=WEDNESDAY.replace(hour=12), evaluations=10_000, seed=1)
    times_s, levels_m = plan["predicted"]["times_s"], plan["predicted"]["levels_m"]["Tower"]
    spare_m = [
        m - hourly_m(site)[(12 + int(s) // HOUR_S) % 24]
        for s, m in zip(times_s, levels_m, strict=True)
    ]
    assert plan["feasible"]
    assert -0.002 < min(spare_m) < 0.1


def test_a_tank_that_starts_far_under_it_has_time_to_regain_it(tmp_path):
    site = site_of(tmp_path, TOWER, SITE, CUT, "tanks.Tower.initial_level_m = 0.6")
    start = WEDNESDAY.replace(hour=6)
    plan = hydrohelm.plan(site, start=start, evaluations=5000, seed=1)
    assert plan["feasible"]
    assert any("design events need" in note and "regains it" in note for note in plan["notes"])
    idle = hydrohelm.evaluate(site, {"Lift": [[0, 0]]}, start=start)
    assert any("design events need" in breach for breach in idle["breaches"])


def test_an_event_beyond_a_full_tank_leaves_it_what_local_control_keeps(tmp_path):
    site = site_of(tmp_path, TOWER, SITE, event("hours = 20, power_cut = true"))
    assert set(hourly_m(site)) == {1.98}
    assert hydrohelm.plan(site, start=WEDNESDAY, evaluations=5000, seed=1)["feasible"]


@pytest.mark.parametrize(
    "reserve", [CUT, 'tanks.Tower.reserves = [{ from = "19:00", until = "23:00", level_m = 1.7 }]']
)
@asynchronous
async def test_the_guard_overrules_a_plan_under_the_reserve_in_force(tmp_path, reserve):
    low = varied(("Tower 50 3 ", "Tower 50 1.2 "), levels(0.8, 5))
    async with rig_of(tmp_path, low, SITE, LIVE, reserve, planner=Insisting(Lift=0)) as rig:
        await rig.run(1)
        assert in_remote(rig) == {"Lift"}
        assert rig.plant.levels_m["Tower"] > 1.3
        assert not [alarm for alarm in rig.journal.alarms() if alarm.severity == "critical"]


@asynchronous
async def test_the_guard_keeps_it_with_the_whole_band_of_a_plc_that_restores_its_levels(tmp_path):
    keys = 'live.by_levels = ["Lift"]\nlive.restores_levels = ["Lift"]'
    low = varied(("Tower 50 3 ", "Tower 50 1.2 "), levels(0.8, 5))
    async with rig_of(tmp_path, low, SITE, LIVE, CUT, keys, planner=Insisting(Lift=0)) as rig:
        await rig.run(1)
        assert envelopes_of(rig.site)[0]["Lift"].floor_m < 1.2
        assert rig.loop.status.assets["Lift"].controlled
        assert rig.plant.levels_m["Tower"] > 1.3


def test_the_reserve_in_force_follows_the_clock_of_the_site(tmp_path):
    site = site_of(tmp_path, TOWER, SITE, CUT, 'timezone = "Asia/Kolkata"')
    at = START.replace(hour=0, minute=29)
    found = [reserves_in_force_m(site, at + timedelta(minutes=m))["Tower"] for m in (-60, 0, 1)]
    assert found == list(hourly_m(site)[4:7])


@pytest.mark.parametrize("own_start_m", [1.5, 3])
def test_levels_left_by_a_dead_daemon_start_the_pump_in_time(tmp_path, own_start_m):
    network = varied(levels(own_start_m, 5))
    site = site_of(tmp_path, network, SITE, CUT, 'live.by_levels = ["Lift"]')
    assert envelopes_of(site)[0]["Lift"].low.start_m == min(own_start_m, max(hourly_m(site)))


def test_fixed_levels_keep_it(tmp_path):
    site, out = site_of(tmp_path, TOWER, SITE, CUT), tmp_path / "ruled.inp"
    assert hydrohelm.rules(site, out=out, start=WEDNESDAY.date(), evaluations=100)["feasible"]
    network = load_network(out)
    with Simulator(network) as simulator:
        run = simulator.run(replace(Conditions.of_model(network), duration_s=4 * DAY_S, step_s=300))
    due_m = np.take(hourly_m(site), run.times_s // HOUR_S, mode="wrap")
    assert (run.level_m("Tower") >= due_m).all()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("hours = 2", "design_events.it: needs at least one of"),
        ("power_cut = true", "design_events.it.hours"),
        ('hours = 2, fire_at = "Twon", flow_lps = 9', "fire_at: there is no junction 'Twon'"),
        ('hours = 2, fire_at = "Tower", flow_lps = 9', "fire_at: there is no junction"),
        ('hours = 2, fire_at = "Town"', "fire_at: needs the fire's flow"),
        ("hours = 2, flow_m3h = 96", "fire_at: is missing"),
        ('hours = 2, fire_at = "Town", flow_lps = 9, flow_m3h = 9', "keep one of the two"),
        ('hours = 2, pumps_out = ["Rise"]', "pumps_out: there is no pump 'Rise'"),
    ],
)
def test_an_event_that_makes_no_sense_is_refused(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        site_of(tmp_path, TOWER, SITE, LIVE, 'live.by_levels = ["Lift"]', event(keys))


def test_a_tank_that_is_fed_by_the_pressure_of_a_lost_pump_holds_a_reserve_too(tmp_path):
    network = varied(
        ("Town 20 15 Use", "Town 20 15 Use\nTop 30 3 Use\nGate 10 0"),
        ("[PIPES]", "Upper 54 2 0 4 6 0\n[PIPES]\nFeed Gate Upper 100 100 120 0 CV"),
        ("[PUMPS]", "Down Upper Top 100 150 120\n[VALVES]\nHold Out Gate 100 FCV 6\n[PUMPS]"),
        ("Rise Out Tower 800 250", "Rise Out Tower 800 150"),
    )
    site = site_of(tmp_path, network, SITE, CUT, "tanks.Upper.min_level_m = 0.3")
    assert hourly_m(site, "Upper")[7] > 3 * 3.6 * sum(USE[7:11]) / (math.pi * 3**2)


def test_a_plan_says_what_the_reserve_costs(tmp_path, capsys):
    start = WEDNESDAY.replace(hour=12)
    free = hydrohelm.plan(site_of(tmp_path, TOWER, SITE), start=start, evaluations=8000, seed=1)
    path, page = site_file(tmp_path, TOWER, SITE + CUT), tmp_path / "plan.html"
    flags = ["--start", f"{start:%FT%R}", "--evaluations", "8000", "--workers", "1"]
    out = tmp_path / "plan.json"
    assert main(["plan", str(path), *flags, "--out", str(out), "--report", str(page)]) == 0
    plan = json.loads(out.read_text())
    reserves = plan["design_reserves"]
    assert reserves["highest_m"] == {"Tower": 2.35}
    assert reserves["cost"] == pytest.approx(plan["cost"] - free["cost"], rel=0.3)
    said = f"a reserve of up to 2.35 m in Tower. It costs {reserves['cost']:.2f}"
    assert said in capsys.readouterr().out
    assert said in page.read_text()


def test_check_times_the_floor_and_the_start_level_and_says_what_is_too_much(tmp_path, capsys):
    path = site_file(tmp_path, TOWER, SITE + CUT)
    assert main(["check", str(path), "--json"]) == 0
    [row] = json.loads(capsys.readouterr().out)["design_events"]
    assert 4 < row["floor_lasts_h"] < 4.3
    hours = (2 - 0.18) * AREA_M2 / (1.1 * 15 * 3.6 * np.mean(USE[6:9]))
    assert (row["own_start_m"], row["own_start_lasts_h"]) == (2, pytest.approx(hours, abs=0.15))
    path = site_file(tmp_path, TOWER, SITE + event("hours = 20, power_cut = true"))
    assert main(["check", str(path)]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert re.search(r"it Tower 20 1.98 3\.[123] 2.00 3\.[123]", said)
    assert "Even full tanks cannot ride out the design event 'it'" in said


def test_the_example_that_init_writes_works_once_it_is_uncommented(tmp_path):
    path = tmp_path / "site.toml"
    assert main(["init", str(network_file(tmp_path, TOWER)), "--out", str(path)]) == 0
    before, example = path.read_text().split("# [design_events.fire]")
    example, after = example.split("\n\n", 1)
    path.write_text(f"{before}[design_events.fire]{example.replace('# ', '')}\n\n{after}")
    assert set(design_reserves(hydrohelm.load_site(path)).by_event) == {"fire", "blackout"}


@asynchronous
async def test_the_gauge_shows_the_reserve_in_force(tmp_path):
    async with rig_of(tmp_path, TOWER, SITE, LIVE, CUT) as rig:
        await rig.run(0.05)
        [tank] = now_view(rig.interface, Words(rig.site), None).tanks
        assert tank.min_level_m == hourly_m(rig.site)[START.hour] > 1


def test_a_reserve_that_the_pump_cannot_reach_is_kept_as_nearly_as_it_can_be(tmp_path):
    weak, long_cut = varied(("Q 40 55", "Q 16 50")), event("hours = 9, power_cut = true")
    site = site_of(tmp_path, weak, SITE, long_cut)
    plan = hydrohelm.plan(site, start=WEDNESDAY, evaluations=5000, seed=1)
    assert (plan["feasible"], plan["allowances"]) == (True, ["a design reserve is not kept"])
    assert any("No plan was found that keeps the design reserves" in n for n in plan["notes"])
    assert min(plan["predicted"]["levels_m"]["Tower"]) > 2.8
