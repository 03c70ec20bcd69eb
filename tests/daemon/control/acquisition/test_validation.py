import math
from datetime import UTC, datetime

import pytest

from adapters.ports import Quality, Reading
from daemon.control.acquisition.validation import Expectation, SignalValidator
from twin.estimation.believable import PlausibleRange

AT = datetime(2026, 1, 1, tzinfo=UTC)
LEVEL = "T.level"


def screened(readings, change=0.0, reliable=True, signal=LEVEL):
    """A snapshot a minute, while the twin expects `change` each minute."""
    validator = SignalValidator(
        {LEVEL: PlausibleRange(0, 5, 0.2, 0.05)}, stand_in_s=180, frozen_m=0.15
    )
    expectation = Expectation({LEVEL: change}, frozenset([LEVEL] * reliable))
    return [
        validator.snapshot(
            AT, 60 * k, {signal: r if isinstance(r, Reading) else Reading(r)}, expectation
        )
        for k, r in enumerate(readings)
    ]


@pytest.mark.parametrize(
    ("bad", "fault"),
    [
        (Reading(2.0, Quality.BAD, "BadSensorFailure"), "BadSensorFailure"),
        (Reading(2.0, Quality.STALE), "stale"),
        (math.nan, "not a number"),
        (math.inf, "not a number"),
        (-1.0, "out of range"),
        (4.9, "spiking"),
    ],
)
def test_the_twin_stands_in_for_a_bounded_time_and_is_flagged(bad, fault):
    snapshots = screened([2.0, bad, bad, bad, bad, 2.1], change=0.02)
    assert [s.values.get(LEVEL) for s in snapshots] == pytest.approx(
        [2, 2.02, 2.04, 2.06, None, 2.1]
    )
    assert all(fault in s.faults[LEVEL] and not s.measured for s in snapshots[1:5])
    assert not snapshots[5].faults


def test_a_level_is_frozen_only_if_the_twin_is_sure_that_it_moved():
    still = [2.003, 2.002, 2.001, *[2.0] * 6]
    assert screened(still, change=0.04)[-1].faults == {LEVEL: "frozen"}
    assert not screened(still, change=0.0)[-1].faults
    assert not screened(still, change=0.04, reliable=False)[-1].faults


def test_a_true_step_is_believed_once_enough_time_has_passed():
    assert [bool(s.faults) for s in screened([2.0, 2.5, 2.51, 2.52])] == [False, True, True, False]


def test_a_level_that_drops_to_zero_and_stays_there_is_never_believed():
    snapshots = screened([2.0, *[0.0] * 60, 2.1])
    assert [bool(s.faults) for s in snapshots] == [False, *[True] * 60, False]


def test_a_flag_that_is_neither_true_nor_false_is_bad_and_has_no_stand_in():
    last = screened([1.0, 2.0], signal="P.running")[-1]
    assert (last.values, list(last.faults)) == ({}, ["P.running"])


def outstation(minutes, change, every=15):
    return [1 + change * (k - k % every) for k in range(minutes)]


@pytest.mark.parametrize("is_reliable", [True, False])
def test_a_level_that_reports_every_quarter_hour_is_neither_frozen_nor_spiking(is_reliable):
    snapshots = screened(outstation(90, 0.04), change=0.04 * is_reliable, reliable=is_reliable)
    assert not any(each.faults for each in snapshots)


def test_between_reports_the_level_moves_on_and_only_the_report_counts_as_measured():
    last = screened(outstation(30, 0.04), change=0.04)[-1]
    assert (last.values[LEVEL], last.measured[LEVEL]) == pytest.approx((2.16, 1.6))


def test_an_outstation_that_stops_reporting_is_frozen_within_two_reports():
    reports = outstation(46, 0.02)
    snapshots = screened([*reports, *reports[-1:] * 31], change=0.02)
    assert (snapshots[45 + 20].faults, snapshots[-1].faults) == ({}, {LEVEL: "frozen"})


def test_an_outstations_spike_is_still_one():
    assert "spiking" in screened([*outstation(45, 0.02), 4.9], change=0.02)[-1].faults[LEVEL]


def test_an_hourly_report_must_be_stated():
    def faults(reports_s):
        validator = SignalValidator(
            {LEVEL: PlausibleRange(0, 5, 0.2, 0.05)}, 180, 0.15, None, reports_s
        )
        expectation = Expectation({LEVEL: 0.02}, frozenset([LEVEL]))
        readings = enumerate(outstation(130, 0.02, every=60))
        return [
            validator.snapshot(AT, 60 * k, {LEVEL: Reading(r)}, expectation).faults
            for k, r in readings
        ]

    assert any(faults({}))
    assert not any(faults({LEVEL: 3600}))
