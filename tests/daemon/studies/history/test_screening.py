"""What is taken for a measurement, in records that are logged and spoiled as real ones are."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import hydrohelm
from adapters.samples import good_series
from adapters.scaling import Scaling
from daemon.control.estimation.tracker import tracker_for
from daemon.site.derived.signals import screening_of
from daemon.studies.history.account import account_of
from daemon.studies.history.sources import read_past
from tests.towns.build import site_of
from tests.towns.spoiled_records import (
    DAY,
    FLOW,
    LEVEL,
    POWER,
    SITE,
    STATE,
    VILLAGE,
    in_si,
    recorded,
    spoiled,
    with_values,
)
from twin.errors import InputError
from twin.estimation.screening.record import Screening
from twin.steps import HOUR_S

TOLERATED = {"level": 0.2, "running": 0, "flow": 0.003, "power": 2}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return site_of(tmp_path_factory.mktemp("village"), VILLAGE, SITE)


def account(measured, signal):
    start = pd.Timestamp(DAY, tz="UTC")
    return account_of(measured, signal, start, start + timedelta(days=1))


@pytest.mark.parametrize("every", [1, 4])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_nothing_is_set_aside_from_a_sound_record(site, every, noise):
    series, random = in_si(recorded()[::every]), np.random.default_rng(0)
    series["T.level"] = (series["T.level"] + random.normal(0, noise, len(series["T.level"]))).round(
        2
    )
    measured = screening_of(site).of(series)
    assert all(account(measured, signal).is_whole for signal in series)


def test_whatever_is_kept_of_a_spoiled_record_is_true(site):
    truth, screening = in_si(recorded()), screening_of(site)
    for seed in range(150):
        measured = screening.of(in_si(spoiled(recorded(), np.random.default_rng(seed))[0]))
        for signal, kept in measured.signals.items():
            true = truth[signal][pd.to_datetime(kept.times_s, unit="s", utc=True)]
            is_off = np.abs(kept.values - true) > TOLERATED[signal.split(".")[1]]
            # One sample may pass for a switch that two loggers saw a little apart.
            assert is_off.sum() <= (signal != "T.level"), (seed, signal)


@pytest.mark.parametrize("is_metered", [True, False])
@pytest.mark.parametrize("rows", [1, 8])
def test_a_logger_that_writes_zeros_stops_no_pump(site, is_metered, rows):
    record = recorded() if is_metered else recorded().drop(columns=[FLOW, POWER])
    begins = 24 + record[STATE].diff().iloc[24:].argmax() + 2
    spoilt = record.copy()
    spoilt.iloc[begins : begins + rows] = 0
    measured = screening_of(site).of(in_si(spoilt))
    assert all(account(measured, s).set_aside == {"dropout": rows} for s in in_si(record))


def test_a_logger_that_repeats_its_last_row_keeps_no_pump_running(site):
    spoilt = recorded().copy()
    begins = np.flatnonzero(spoilt[STATE].diff() < 0)[1] - 2
    spoilt.iloc[begins : begins + 9] = spoilt.iloc[begins].to_numpy()
    measured = screening_of(site).of(in_si(spoilt))
    assert all(account(measured, s).set_aside == {"frozen": 8} for s in in_si(spoilt))


@pytest.mark.parametrize("value", [0, 3.3])
def test_a_level_that_fails_alone_takes_no_resting_pump_with_it(site, value):
    begins = 24 + recorded()[STATE].diff().iloc[24:].argmin() + 2
    spoilt = with_values(recorded(), LEVEL, slice(begins, begins + 8), value)
    assert list(screening_of(site).of(in_si(spoilt)).set_aside) == ["T.level"]


def test_an_idle_meters_noise_is_no_run(site):
    series = in_si(recorded())
    noise = np.random.default_rng(0).choice([0, 1e-4, 2e-4], len(series["T.level"]))
    meters = {"Duty.flow": series["Duty.flow"] + noise, "Spare.flow": series["T.level"] * 0 + noise}
    measured = screening_of(site).of(meters | {"Duty.setting": series["T.level"] * 0 + 0.9})
    for pump in ("Duty", "Spare"):
        assert list(measured[f"{pump}.running"].values) == list(series[f"{pump}.running"])
    assert not measured["Spare.flow"].values.any()
    assert account(measured, "Spare.running").taken_from == "Spare.flow"


def test_the_sites_own_sensor_limits_hold_for_its_record(tmp_path):
    site = site_of(tmp_path, VILLAGE, SITE, 'live.sensors."T.level".max = 4')
    assert screening_of(site).of(in_si(recorded()))["T.level"].values.max() <= 4


@pytest.mark.parametrize(
    ("signal", "usual"),
    [("Town.pressure", 32), ("Bore.head", 10), ("Fall.flow", 0.012), ("site.power", 40)],
)
def test_a_meter_that_drops_to_zero_has_a_gap(site, signal, usual):
    series = in_si(recorded())
    meter = series["T.level"] / 100 * usual + usual
    begins = 24 + series["Duty.running"].diff().iloc[24:].argmax() + 2
    meter.iloc[begins : begins + 4] = 0
    measured = screening_of(site).of(series | {signal: meter})
    assert account(measured, signal).set_aside == {"dropout": 4}


def test_a_tank_that_fills_quickly_or_rests_at_an_end_is_believed(site):
    day = [*np.linspace(4.4, 0, 12), 0, 0, 0, 2.4, 4.7, 5, 5, 5, 5, 5, 5, 4.8]
    times = pd.date_range(DAY, periods=72, freq="h", tz="UTC")
    assert not Screening(site.network).of({"T.level": pd.Series(day * 3, times)}).set_aside


ON_CHANGE = {
    "long": "time,tag,value\n{0},Duty.running,1\n{1},Duty.running,I/O Timeout\n{2},Duty.running,0",
    "flagged": "time,tag,value,quality\n{0},Duty.running,1,Good\n{1},Duty.running,1,Bad\n"
    "{2},Duty.running,0,Good",
    "wide": "time,Duty.running,T.level\n{0},1,\n2026-05-13 01:00,,3\n{1},Comm Fail,\n{2},0,",
}


@pytest.mark.parametrize("form", [*ON_CHANGE, "server"])
def test_a_state_that_is_logged_on_change_is_unknown_from_a_bad_sample_on(site, form):
    times = [pd.Timestamp(DAY, tz="UTC") + timedelta(hours=hour) for hour in (0, 2, 18)]
    if form == "server":
        samples = zip(times, (1, None, 0), strict=True)
        series = good_series(samples, Scaling(), "Duty.running")
        measured = screening_of(site).of({"Duty.running": series})
    else:
        text = ON_CHANGE[form].format(*(f"{at:%Y-%m-%d %H:%M}" for at in times))
        site.history.files[0].file.write_text(text, encoding="utf-8")
        measured = read_past(site, times[0], times[-1], None)
    found = account(measured, "Duty.running")
    assert (found.longest_gap_from, found.longest_gap_h) == (times[1], 16)


def test_what_is_logged_on_change_has_a_gap_only_while_nothing_is_logged(site):
    series = in_si(recorded())
    state, flow = series["Duty.running"], series["Duty.flow"]
    on_change = {"Duty.running": state[state.diff() != 0], "T.level": series["T.level"]}
    assert account(screening_of(site).of(on_change), "Duty.running").is_whole
    by_meter = screening_of(site).of({"Duty.flow": flow[flow.diff() != 0]})
    assert account(by_meter, "Duty.running").measured_share == 1
    outage = series["T.level"].index[50:70]
    cut = {signal: each.drop(outage, errors="ignore") for signal, each in on_change.items()}
    assert account(screening_of(site).of(cut), "Duty.running").longest_gap_h == 5


def test_the_daemon_learns_no_demand_from_a_dropout_or_a_gap(site):
    series, day = in_si(recorded()), pd.Timestamp(DAY, tz="UTC").to_pydatetime()
    series = {
        signal: series[signal].copy() for signal in ("T.level", "Duty.running", "Spare.running")
    }
    series["T.level"].iloc[32] = 0
    series["Duty.running"] = series["Duty.running"].drop(series["T.level"].index[60:100])
    estimator = tracker_for(site)._estimator
    estimator.learn_past_day(day, series)
    learned = estimator.demand.history(day + timedelta(days=1), {})["T"]
    assert 12 <= len(learned) <= 14
    assert learned.between(0.003, 0.03).all()
    assert (learned.index[-1] - learned.index[0]).total_seconds() == 23 * HOUR_S


def test_replay_names_all_that_is_missing_at_once(tmp_path):
    site = site_of(tmp_path, VILLAGE, 'pumps.Duty = {}\nhistory.files = [{ file = "h.csv" }]')
    rows = (
        "time,T.level,Duty.flow,Town.pressure\n01/02/2026 00:00,3,30,3\n01/02/2026 01:00,3,30,3\n"
    )
    (tmp_path / "h.csv").write_text(rows, encoding="utf-8")
    with pytest.raises(InputError) as caught:
        hydrohelm.replay(site, DAY, DAY)
    for setting in ("day_first", "units = {flow", "units = {pressure", "tariffs"):
        assert setting in str(caught.value)
