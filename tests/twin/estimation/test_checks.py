from random import Random

import pytest

from twin.estimation.bounds import Range
from twin.estimation.checks import FlowCheck, GaugeCheck, LevelCheck

AREA_M2, FALLING = 200, Range(-1.5e-4, -0.5e-4)  # m/s


def follow(check, level_at, minutes, step_s=60, noise_m=0.005, seed=0):
    """Yield each minute at which the check disagrees."""
    random = Random(seed)
    for now_s in range(0, 60 * minutes, step_s):
        check.flow(FALLING, step_s)
        level_m = level_at(now_s) + random.gauss(0, noise_m)
        check.read(now_s, level_m, AREA_M2, FALLING.radius * AREA_M2)
        if check.disagreement:
            yield now_s / 60


def usual(now_s):
    return -1e-4 * now_s


@pytest.mark.parametrize(
    ("level_at", "step_s", "noise_m"),
    [
        (usual, 60, 0.005),
        (usual, 5, 0.02),
        (lambda s: round(usual(s) / 0.05) * 0.05, 5, 0),  # a coarse sensor
        (lambda s: usual(s // 900 * 900), 60, 0),  # an outstation
        (lambda s: usual(s) + 0.2 * (s % 3600 == 1800), 60, 0.005),  # single spikes
    ],
)
def test_a_sound_level_never_disagrees(level_at, step_s, noise_m):
    assert not list(follow(LevelCheck(30), level_at, 1440, step_s, noise_m))


@pytest.mark.parametrize("step_s", [5, 60])
def test_a_fire_is_seen_in_minutes_and_its_doubt_outlasts_it(step_s):
    check = LevelCheck(30)

    def level_at(now_s):
        return usual(now_s) - 0.063 / AREA_M2 * min(max(now_s - 3600, 0), 7200)

    minutes = list(follow(check, level_at, 300, step_s))
    assert 60 < minutes[0] <= 65
    assert 200 < minutes[-1] < 240
    assert len(minutes) == round((minutes[-1] - minutes[0]) * 60 / step_s) + 1
    assert check.fell_at_s == pytest.approx(10_800, abs=300)


def test_a_jump_stands_until_the_level_jumps_back():
    minutes = list(follow(LevelCheck(30), lambda s: usual(s) + 0.4 * (3600 <= s < 72_000), 1440))
    assert (minutes[0], minutes[-1]) == (61, 1200)


def test_a_level_that_stood_still_agrees_only_once_it_has_moved():
    check, random = LevelCheck(30), Random(0)
    balanced = Range(-0.4e-4, 0.8e-4)  # a pump about meets the demand, so it might stand still
    for minute in range(600):
        rise = FALLING if minute < 30 else balanced
        check.flow(rise, 60)
        level_m = 3 + 0.002 * max(0, minute - 400) + random.gauss(0, 0.002)
        check.read(60 * minute, level_m, AREA_M2, rise.radius * AREA_M2)
        assert check.disagreement or not 30 <= minute <= 400
    assert not check.disagreement


def gauged(error_at, hours, radius_at=lambda hour: 0.05 if hour % 24 < 6 else 1.0):
    check, random = GaugeCheck(30), Random(1)
    for minute in range(60 * hours):
        hour = minute / 60
        expected = Range(30, 30).widened(radius_at(hour))
        pressure_m = 33 + 0.8 * expected.radius + error_at(hour) + random.gauss(0, 0.05)
        check.read(60 * minute, pressure_m, expected)
        if check.disagreement:
            yield hour


def test_a_gauge_may_have_any_constant_offset():
    assert not list(gauged(lambda hour: 0, 72))


def test_a_drift_stands_through_the_hours_in_which_it_cannot_be_seen():
    hours = list(gauged(lambda hour: -0.1 * min(max(hour - 22, 0), 7) * (hour < 60), 96))
    assert 24 < hours[0] < 28
    assert len(hours) == round(60 * (hours[-1] - hours[0])) + 1
    assert 60 < hours[-1] < 74


def test_a_surge_is_no_disagreement_and_a_lasting_step_is_one_in_a_minute():
    assert not list(gauged(lambda hour: 20 * (hour == 8), 12))
    assert next(gauged(lambda hour: 20 * (hour >= 8), 12)) == pytest.approx(8 + 1 / 60)


def test_a_flow_that_an_operator_has_accepted_agrees_from_then_on():
    check, expected = FlowCheck(30), Range(0.02, 0.03)
    for minute in range(3):
        check.read(60 * minute, 0.012 + minute * 1e-5, expected)
    assert check.disagreement.excess == pytest.approx(-0.013, abs=1e-3)
    check.accept()
    check.read(180, 0.012, expected)
    assert not check.is_suspect


def test_a_jump_is_named_although_its_first_minutes_were_set_aside_as_a_spike():
    check, random = LevelCheck(30), Random(0)
    for minute in range(1440):
        check.flow(FALLING, 60)
        if not (60 <= minute < 70 or 1200 <= minute < 1210):
            level_m = usual(60 * minute) + 2 * (60 <= minute < 1200) + random.gauss(0, 0.005)
            check.read(60 * minute, level_m, AREA_M2, FALLING.radius * AREA_M2)
        found = check.disagreement
        assert (found and found.kind) == ("jump" if 70 <= minute < 1210 else None)


def test_a_drift_that_no_gauge_can_show_stands_through_the_day_that_hides_it():
    check, random, level_m = LevelCheck(30), Random(0), 0.0
    for minute in range(1440):
        is_night = minute < 60 or minute > 1300
        fall = Range(-0.45e-4, -0.15e-4) if is_night else Range(-1.2e-4, -0.2e-4)
        check.flow(fall, 60)
        level_m += 60 * (fall.middle + 0.45e-4)
        reading_m = level_m + random.gauss(0, 0.002)
        check.read(60 * minute, reading_m, AREA_M2, fall.radius * AREA_M2, has_gauge=False)
        assert check.disagreement or minute < 30


def test_a_drift_that_has_grown_large_is_no_step_until_the_pressure_steps():
    check, random, kinds = GaugeCheck(30), Random(1), []
    for minute in range(900):
        pressure_m = 33 - 0.2 * max(minute - 60, 0) / 60 - 5 * (minute >= 890)
        check.read(60 * minute, pressure_m + random.gauss(0, 0.02), Range(30, 30).widened(0.1))
        kinds.append(check.disagreement and check.disagreement.kind)
    assert (kinds[889], kinds[899]) == ("slow", "sudden")
