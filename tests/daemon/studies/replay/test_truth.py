"""Replays of a record that plain EPANET wrote, on the true model and on wrong ones."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from adapters.simulated_plc.logic import Plc
from daemon.reports.text import as_text
from daemon.studies.replay.days import replay_days
from daemon.studies.replay.report import replay_report
from daemon.studies.replay.spans import Options
from tests.towns.build import network_file, site_of, swapped
from tests.towns.hill import HILL
from twin.estimation.sizing import unsized_pumps
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.reading import load_network
from twin.hydraulics.simulator import Simulator
from twin.steps import DAY_S

DAY = date(2026, 6, 15)
SITE = """
pumps.P = {}
tariffs.grid.price_per_kwh = 0.2
forecast.history_days = 1
history.files = [{ file = "history.csv" }]
live = { dispatch_s = 300, follow_s = 900 }
"""
LARGE_PUMP, WIDE_TANK = ("c  70  45", "c  140  45"), ("4  16  0", "4  24  0")
POOR_MOTOR = "Units CMH", "Units CMH\n[ENERGY]\n Global Efficiency 50"
FLOW, POWER = "P.flow (m3/s)", "P.power (kW)"


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    network = load_network(network_file(tmp_path_factory.mktemp("truth"), HILL))
    days = Conditions.of_model(network, DAY - timedelta(days=2))
    with Simulator(network) as simulator:
        run = simulator.run(replace(days, duration_s=4 * DAY_S))
    seconds = np.arange(0, 4 * DAY_S + 1, 300)
    rows = [run.row_at(second) for second in seconds]
    columns = {
        "T.level (m)": np.interp(seconds, run.times_s, run.level_m("T")),
        "P.running": run.speeds("P")[rows],
        FLOW: run.flow_m3s("P")[rows],
        POWER: run.power_kw("P")[rows],
    }
    return pd.DataFrame(columns, pd.Index(days.start + pd.to_timedelta(seconds, "s"), name="time"))


def replayed(folder, record, *swaps, days=1, replan_min=720, more=""):
    record.to_csv(folder / "history.csv")
    site = site_of(folder, swapped(HILL, *swaps), SITE, more)
    options = Options(replan_min, evaluations=500)
    summary = replay_days(site, DAY, DAY + timedelta(days=days - 1), options, folder, workers=1)
    return summary, as_text(replay_report(site, summary))


def test_one_price_saves_little_and_the_tank_is_refilled_every_day(tmp_path, record):
    summary, _ = replayed(tmp_path, record, days=2, replan_min=180)
    assert summary.twin.verdict == "good"
    assert 0 < summary.saving.percent < 4
    assert abs(summary.saving.extra_stored_m3) < 15
    assert summary.saving.mean_stored_m3 > 0.6 * summary.saving.baseline_mean_stored_m3
    levels_m = pd.read_csv(tmp_path / "series.csv")["T.level replayed"]
    assert levels_m[96 + 6 * 4] > 3


def test_the_meter_is_the_record_and_a_twin_that_is_off_it_widens_the_range(tmp_path, record):
    summary, text = replayed(tmp_path, record, POOR_MOTOR)
    metered_kwh = record.loc[str(DAY), POWER].sum() / 12
    assert summary.twin.verdict == "poor"
    assert "hydrohelm calibrate" in text
    assert summary.recorded.energy_kwh == pytest.approx(metered_kwh, rel=0.005)
    assert summary.saving.percent < 4
    assert summary.saving.high - summary.saving.total > 0.45 * 0.2 * metered_kwh


def test_a_units_meter_counts_as_its_pumps_do(tmp_path, record):
    by_unit = record.rename(columns={POWER: "site.power (kW)"})
    summary, text = replayed(tmp_path, by_unit, POOR_MOTOR)
    assert summary.twin.verdict == "poor"
    assert "The meter site shows 67% of the twin's energy" in text


def test_levels_alone_cannot_tell_and_the_meter_that_would_is_named(tmp_path, record):
    summary, text = replayed(tmp_path, record.drop(columns=[FLOW, POWER]), LARGE_PUMP, WIDE_TANK)
    assert summary.twin.level_rms_m < 0.02
    assert (summary.twin.verdict, summary.twin.meters_wanted) == (None, ("P.power",))
    assert "cannot tell" in text


@pytest.mark.parametrize(
    ("swap", "dropped"), [(LARGE_PUMP, [FLOW, POWER]), (WIDE_TANK, [FLOW])], ids=["pump", "tank"]
)
def test_the_answer_to_a_switch_shows_what_the_demand_hides(tmp_path, record, swap, dropped):
    summary, text = replayed(tmp_path, record.drop(columns=dropped), swap)
    assert summary.twin.verdict == "poor"
    assert "When P switches" in text


def test_a_factor_at_its_bound_is_a_finding(tmp_path, record):
    swap, longer = ("c  70  45", "c  70  38"), "forecast.history_days = 2"
    summary, text = replayed(tmp_path, record.drop(columns=POWER), swap, more=longer)
    assert summary.twin.verdict != "good"
    assert "The head of P was fitted to its bound" in text


def test_a_site_that_is_worked_by_levels_is_replayed_so(tmp_path, record, monkeypatch):
    written, write = set(), Plc.write

    def noted(plc, signal, value):
        written.add(signal)
        return write(plc, signal, value)

    monkeypatch.setattr(Plc, "write", noted)
    summary, text = replayed(
        tmp_path, record, more='live.by_levels = ["P"]\ntanks.T.min_level_m = 0.4'
    )
    assert written == {"P.start_level", "P.stop_level"}
    assert summary.control.controlled_share > 0.9
    assert "It worked P by start and stop levels alone." in text


def test_no_saving_is_given_where_nothing_was_ever_commanded(tmp_path, record):
    summary, text = replayed(tmp_path, record, more="live.control = []")
    assert not summary.saving.valid
    assert "No saving is given" in text


@pytest.mark.parametrize(("meter", "is_sized"), [("Main", True), ("A", False), ("B", False)])
def test_a_flow_meter_sizes_a_pump_only_if_all_its_water_passes_it(tmp_path, meter, is_sized):
    swaps = ("P  Town  T", "P  Town  Out"), ("[RESERVOIRS]", " Out 10 0\n[RESERVOIRS]")
    inp = swapped(HILL, *swaps, ("[PUMPS]", " Main Out T 100 300 120\n[PUMPS]"))
    network = load_network(network_file(tmp_path, inp))
    assert list(unsized_pumps(network, {meter}, (), ())) == ["P"] * (not is_sized)
