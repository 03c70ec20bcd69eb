import codecs
import warnings
from dataclasses import replace
from datetime import date, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.towns.build import problem_of
from tests.towns.tower import RULES, TOWER, varied
from tests.twin.hydraulics.plain_epanet import plain_day
from twin.formulation.problem import Asset, Window
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.inp_file import decode_inp
from twin.hydraulics.level_pairs import Pair
from twin.hydraulics.reading import network_from_text
from twin.hydraulics.simulator import Simulator
from twin.level_control.periods import MINUTES_A_WEEK, MOST_A_DAY, Periods, periods_of
from twin.level_control.timetable import (
    HELD_OFF,
    HELD_ON,
    LevelSwitch,
    Slots,
    Timetable,
    second_of_week,
)
from twin.level_control.writing import file_with_levels
from twin.steps import DAY_S, HOUR_S, WEEK_S

MONDAY, THURSDAY = datetime.fromisoformat("2026-01-12"), date(2026, 1, 15)
LIFT = LevelSwitch("Tower", ("Lift",))
HIGH, LOW = Pair(4.5, 5.5), Pair(1.25, 2.0)
EVERY_MINUTE = range(MINUTES_A_WEEK)


def timetable(*days, speed=1.0):
    """Each day maps hours to pairs. The last stands for the rest of the week."""
    week = [*days, *[days[-1]] * (7 - len(days))]
    rows = {k * DAY_S + round(h * HOUR_S): p for k, day in enumerate(week) for h, p in day.items()}
    return Timetable(LIFT, {"Lift": speed}, tuple(rows), tuple(rows.values()))


WORKDAY = {0: HIGH, 6.5: LOW, 12: HELD_OFF, 12.5: HELD_ON, 13: LOW, 22: HIGH}
DAILY, WEEKLY = timetable(WORKDAY), timetable(*[WORKDAY] * 5, {0: Pair(3, 3.5)})


def read(data):
    return network_from_text(decode_inp(data, "town")[0], "town")


def written(text, table, encoding="utf-8"):
    data = text.encode(encoding)
    return file_with_levels(data, read(data), [table], THURSDAY)


def assert_obeyed(table, first_s, times_s, levels_m, running):
    """As a PLC would, but for the moments between two of EPANET's looks."""
    assert np.count_nonzero(np.diff(running)) >= 4
    for second, level_m, runs in list(zip(times_s, levels_m, running, strict=True))[1:]:
        pair = table.at(first_s + second)
        assert runs or level_m > pair.start_m - 0.01, second
        assert not runs or level_m < pair.stop_m + 0.01, second
    for row in 1 + np.flatnonzero(np.diff(running)):
        pair, level_m = table.at(first_s + times_s[row]), levels_m[row]
        assert level_m < pair.start_m + 0.01 if running[row] else level_m > pair.stop_m - 0.01


@pytest.mark.parametrize(("units", "m_per_unit"), [("LPS", 1), ("GPM", 0.3048)])
def test_plain_epanet_obeys_the_written_file(units, m_per_unit, tmp_path):
    text = varied(("Hydraulic Timestep 1:00", "Hydraulic Timestep 0:10\nStart ClockTime 3 AM"))
    if units == "GPM":
        swaps = {"LPS": units, "50 3 0 6 14": "164 10 0 20 46", "Q 40 55": "Q 640 180"}
        swaps |= {"20 15 Use": "65 240 Use", " 250 ": " 10 "}
        for old, new in swaps.items():
            text = text.replace(old, new)
    (tmp_path / "town.inp").write_bytes(written(text, DAILY))
    day, floor_m = plain_day(tmp_path / "town.inp"), (50 if units == "LPS" else 164) * m_per_unit
    levels_m, running = day.heads_m[:, -1] - floor_m, day.powers_kw[:, 0] > 0
    assert_obeyed(DAILY, 3 * HOUR_S, day.times_s, levels_m, running)


def test_weekday_rules_repeat_each_week_and_the_files_own_timers_each_day():
    timers = "\nLINK Spare CLOSED AT TIME 2\nLINK Spare OPEN AT TIME 5"
    text = varied((RULES, RULES + timers), ("[PUMPS]", "Spare Tower Town 500 150 110\n[PUMPS]"))
    network = read(written(text, WEEKLY))
    first = Conditions.of_model(network, THURSDAY)
    conditions = replace(first, start=first.start + timedelta(16), duration_s=WEEK_S, step_s=120)
    with Simulator(network) as simulator:
        run = simulator.run(conditions)
    running = run.speeds("Lift") > 0
    assert_obeyed(WEEKLY, second_of_week(conditions), run.times_s, run.level_m("Tower"), running)
    assert run.followed("Spare").values.count(0) == 7


def test_controls_that_are_moved_in_a_run_obey_the_timetable_too():
    network = read(TOWER.encode())
    conditions = replace(Conditions.of_model(network, THURSDAY), duration_s=5 * DAY_S)
    first_s, changes = second_of_week(conditions), WEEKLY.level_changes(conditions)
    with Simulator(network) as simulator:
        rules, in_order = WEEKLY.level_rules(HIGH), sorted(changes, key=lambda each: each[0])
        run = simulator.run(conditions, level_rules=rules, level_changes=in_order)
    assert_obeyed(WEEKLY, first_s, run.times_s, run.level_m("Tower"), run.speeds("Lift") > 0)


def test_a_speed_pattern_gives_way_to_one_speed():
    text = varied(("HEAD Q", "HEAD Q PATTERN Use"))
    pump = read(written(text, timetable(WORKDAY, speed=0.9))).pumps["Lift"]
    assert not pump.speed_pattern
    assert 0.9 in pump.speeds


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_every_line_of_the_file_is_kept_in_its_own_spelling(encoding):
    text = ("[TITLE]\nÉté ; über" + TOWER).replace("Tower", "Château").replace("\n", "\r\n")
    data = written(text, replace(DAILY, switch=LevelSwitch("Château", ("Lift",))), encoding)
    assert data.startswith(codecs.encode("[", encoding))
    lines, old = data.decode(encoding).split("\r\n"), text.split("\r\n")
    kept = iter(lines)
    assert all(f";{line}" in kept if line.startswith("LINK") else line in kept for line in old)
    assert "AND TANK Château LEVEL BELOW 4.5" in lines


def test_wntr_reads_the_times_as_epanet_does(tmp_path):
    import wntr

    (tmp_path / "town.inp").write_bytes(written(TOWER, WEEKLY))
    with warnings.catch_warnings(action="ignore"):
        model = wntr.network.WaterNetworkModel(str(tmp_path / "town.inp"))
        wntr.network.write_inpfile(model, str(tmp_path / "again.inp"))
    days = [plain_day(tmp_path / name) for name in ("town.inp", "again.inp")]
    np.testing.assert_allclose(days[0].heads_m, days[1].heads_m, atol=1e-3)


PAIRS = st.builds(lambda low, gap: Pair(low, low + gap), st.integers(0, 9), st.integers(1, 4))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(PAIRS, min_size=3, max_size=3), st.integers(10, 300), st.integers(0, 1439))
def test_no_change_of_band_undoes_a_switch_within_the_lead(pairs, width, outage):
    day = np.minimum(np.arange(1440) // width, 2)
    asset = Asset("Lift", windows=(Window(60 * (1440 + outage), 60 * (1445 + outage), False),))
    slots = Slots(Periods(np.tile(day, 7), False), [asset], 30, EVERY_MINUTE)
    table = Timetable(LIFT, {}, *slots.filled(pairs))
    starts, stops = np.array([tuple(table.at(60 * m)) for m in range(1200, 3000)], float).T
    for later in range(31):
        now, then = slice(len(starts) - later), slice(later, None)
        assert ((starts[now] < stops[then]) | np.isinf(starts[now])).all()
        assert (starts[then] < stops[now])[np.isfinite(stops[now])].all()
    assert [table.at(60 * (1440 + outage + m)) for m in (0, 29)] == [HELD_OFF] * 2


def periods(folder, *changes):
    found = periods_of(
        problem_of(folder, TOWER, "planner.horizon_hours = 168", *changes, start=MONDAY)
    )
    days = found.numbers.reshape(7, -1)
    return found, [(np.flatnonzero(day != np.roll(day, 1)) / 60).tolist() for day in days]


def test_periods_end_where_prices_demand_charges_or_targets_do(tmp_path):
    found, hours = periods(tmp_path)
    assert (hours, found.are_merged, found.differ_by_day) == ([[7, 17, 20, 23]] * 7, False, False)
    band = {"from": "16:30", "until": "19:00", "days": ["tue"], "demand_charge_per_kw": 9}
    target = 'tanks.Tower.targets = [{ at = "05:00", level_m = 4 }]'
    found, hours = periods(
        tmp_path, {"tariffs": {"t": {"price_per_kwh": 1, "bands": [band]}}}, target
    )
    assert (hours[1], found.differ_by_day) == ([5, 16.5, 19], True)


def test_hourly_prices_are_merged_into_a_few_bands_at_their_large_steps(tmp_path):
    prices = [0.1 + 0.001 * (h % 3) + 0.2 * (8 <= h < 11) + 0.3 * (17 <= h < 21) for h in range(24)]
    bands = [
        {"from": f"{h}:00", "until": f"{h + 1}:00", "price_per_kwh": p}
        for h, p in enumerate(prices)
    ]
    found, hours = periods(tmp_path, {"tariffs": {"t": {"bands": bands}}})
    assert (found.are_merged, found.count) == (True, MOST_A_DAY)
    assert {8, 11, 17, 21} <= set(hours[0])
