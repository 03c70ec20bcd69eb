"""A spoiled record gives the clean record's saving within its range, or says why it gives none."""

import numpy as np
import pytest

from daemon.reports.text import as_text
from daemon.studies.replay.days import replay_days
from daemon.studies.replay.report import replay_report
from daemon.studies.replay.spans import Options
from tests.towns.build import site_of
from tests.towns.spoiled_records import (
    DAY,
    FLOW,
    HOUR,
    LEVEL,
    MIDNIGHT,
    POWER,
    SITE,
    SPARE,
    STATE,
    VILLAGE,
    recorded,
    spoiled,
    with_values,
)
from twin.errors import InputError


def replayed(folder, record, more=""):
    record.to_csv(folder / "history.csv", na_rep="I/O Timeout")
    site = site_of(folder, VILLAGE, SITE, more)
    summary = replay_days(site, DAY, DAY, Options(720, evaluations=300), folder, workers=1)
    return summary, " ".join(as_text(replay_report(site, summary)).split())


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return replayed(tmp_path_factory.mktemp("clean"), recorded())[0]


def test_no_meter_is_asked_for_that_was_recorded(tmp_path):
    resting = recorded().assign(**{STATE: 0.0, FLOW: 0.0, POWER: 0.0, "Rise.flow (L/s)": 0.0})
    resting[LEVEL] = np.linspace(4.9, 3, len(resting))
    assert replayed(tmp_path, resting)[0].twin.meters_wanted == ("Fall.flow",)


def test_a_dropout_in_the_last_level_is_no_water_used(tmp_path, clean):
    summary, text = replayed(tmp_path, with_values(recorded(), LEVEL, -1, 0))
    assert summary.recorded.stored_m3 == pytest.approx(clean.recorded.stored_m3, abs=10)
    assert summary.saving.low < clean.saving.total < summary.saving.high
    assert summary.saving.percent == pytest.approx(clean.saving.percent, abs=2)
    assert "T.level 1 dropout" in text
    assert "Checked on the twin: " in text


def test_a_state_that_timed_out_is_not_held_and_may_hide_a_peak(tmp_path, clean):
    record = recorded().drop(columns=[FLOW, POWER])
    begins = MIDNIGHT + record[STATE].diff().iloc[MIDNIGHT:].argmax() + 1
    record = with_values(record, STATE, slice(begins, begins + 16 * HOUR), np.nan)
    record = with_values(record, SPARE, slice(begins, begins + 2 * HOUR), np.nan)
    summary, text = replayed(tmp_path, record, "tariffs.grid.demand_charge_per_kw = 300")
    assert summary.recorded.energy_kwh == pytest.approx(clean.recorded.energy_kwh, rel=0.12)
    assert summary.saving.gap_error > 0.5 * summary.recorded.demand_cost
    assert not summary.saving.valid
    assert "No saving is given: Duty.running was measured for only" in text


def test_the_record_is_not_blamed_for_what_was_guessed_in_a_gap(tmp_path):
    record = recorded().drop(columns=[FLOW, POWER])
    begins = MIDNIGHT + record[STATE].diff().iloc[MIDNIGHT:].argmax() - 2 * HOUR
    record = with_values(record, STATE, slice(begins, begins + 8 * HOUR), np.nan)
    summary, _ = replayed(tmp_path, record, "pumps.Duty.min_run_minutes = 600")
    firsts = [each.first_at for each in summary.recorded.breaches]
    assert not any(record.index[begins] <= at <= record.index[begins + 8 * HOUR] for at in firsts)


@pytest.mark.parametrize("state", [0, 1])
def test_a_stuck_state_with_no_meter_gives_no_saving(tmp_path, state):
    record = with_values(recorded().drop(columns=[FLOW, POWER]), STATE, slice(-70, None), state)
    saving = replayed(tmp_path, record)[0].saving
    assert not saving.valid
    assert "Duty.running" in saving.why_invalid


@pytest.mark.parametrize("seed", [0, 5, 9, 10])
def test_the_clean_saving_is_in_the_range_or_the_signal_is_named(tmp_path, clean, seed):
    record, signals = spoiled(recorded(), np.random.default_rng(seed))
    try:
        saving = replayed(tmp_path, record)[0].saving
        why = saving.why_invalid
    except InputError as error:
        why = str(error)
    if why:
        assert any(signal in why for signal in signals)
    else:
        assert saving.low <= clean.saving.total <= saving.high
        assert saving.high - saving.low < 0.4 * clean.recorded.cost
