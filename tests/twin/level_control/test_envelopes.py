import math

import pytest

from tests.towns.build import Town, problem_of
from tests.towns.tower import TOWER
from twin.hydraulics.level_pairs import SetpointEnvelope
from twin.level_control.envelopes import find_envelopes
from twin.level_control.timetable import LevelSwitch

AREA_M2, FLOW_M3S, GROUND_BELOW_FLOOR_M = math.pi * 7**2, 0.047, 30
WIDEST = SetpointEnvelope("Tower", floor_m=1.2, top_m=5.4, gap_m=0.3)
TOWN = Town(
    TOWER,
    """
    pumps.Lift = { max_starts = 6, min_run_minutes = 20, min_rest_minutes = 10 }
    tanks.Tower = { min_level_m = 1, max_level_m = 5.6 }
    pressure.min_m = 20
    planner = { horizon_hours = 48, hydraulic_step_minutes = 15 }
    """,
)


def envelopes(folder, *changes):
    return find_envelopes(
        problem_of(folder, TOWN, *changes),
        {"Lift": WIDEST},
        {"Lift": LevelSwitch("Tower", ("Lift",))},
    )


@pytest.mark.parametrize(
    ("keys", "fill_s"),
    [("max_starts = 6", 3600), ("max_starts = 3", 7200), ("min_run_minutes = 150", 9000)],
)
def test_the_gap_holds_a_minimum_run_or_a_quarter_of_the_shortest_cycle(keys, fill_s, tmp_path):
    found = envelopes(tmp_path, f"pumps.Lift.{keys}").found["Lift"]
    assert (found.floor_m, found.top_m) == (WIDEST.floor_m, WIDEST.top_m)
    assert 1 < found.gap_m / (FLOW_M3S * fill_s / AREA_M2) < 1.2


def test_the_floor_is_raised_until_the_town_keeps_its_pressure(tmp_path):
    found = envelopes(tmp_path, f"pressure.min_m = {GROUND_BELOW_FLOOR_M + 1.3}").found["Lift"]
    assert 1.3 < found.floor_m < 2.7
    assert found.top_m == WIDEST.top_m


def test_a_band_with_no_room_for_the_gap_gives_no_envelope_and_names_the_gap(tmp_path):
    result = envelopes(tmp_path, "pumps.Lift.max_starts = 1")
    assert not result.found
    assert result.too_narrow["Lift"] > WIDEST.top_m - WIDEST.floor_m
