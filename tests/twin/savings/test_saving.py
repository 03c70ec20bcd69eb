from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from twin.billing.rates import Meter, Rates
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.reading import load_network
from twin.hydraulics.simulator import Simulator
from twin.savings.saving import Saving, saving_between, total_of, why_no_baseline
from twin.steps import HOUR_S, Steps

# Two lifts of 100 m in series, through wide pipes into shallow tanks, at 75% efficiency.
STAIRS = """
[JUNCTIONS]
 Village 60 {village}
 Farm 160 {farm}
 City -50 {city}
[RESERVOIRS]
 Lake 0
[TANKS]
 Middle 99 1 0 2 {diameter} 0
 Top 199 1 0 2 {diameter} 0
[PIPES]
 A Middle Village 10 500 130
 B Top Farm 10 500 130
 C Lake City 10 900 130
[PUMPS]
 First Lake Middle HEAD large
 Second Middle Top HEAD small
[CURVES]
 large 120 100
 small 50 100
[CONTROLS]
 LINK First OPEN IF NODE Middle BELOW {low}
 LINK First CLOSED IF NODE Middle ABOVE 1.2
 LINK Second OPEN IF NODE Top BELOW {low}
 LINK Second CLOSED IF NODE Top ABOVE 1.2
[TIMES]
 Hydraulic Timestep 0:15
[OPTIONS]
 Units CMH
"""
KWH_A_LIFT = 9.81 * 100 / 3600 / 0.75
FLAT = Steps.constant(0.2)
QUICK = settings(max_examples=25, derandomize=True, deadline=None, database=None)
towns = st.fixed_dictionaries(
    {"village": st.integers(30, 50), "farm": st.integers(15, 30), "diameter": st.integers(60, 90)}
)
hours = st.lists(st.booleans(), min_size=24, max_size=24).map(
    lambda on: Steps.of((HOUR_S * hour, each) for hour, each in enumerate(on))
)
schedules = st.fixed_dictionaries({"First": hours, "Second": hours})
OFF = Steps.constant(0)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    path = tmp_path_factory.mktemp("stairs") / "stairs.inp"

    def both(schedule, village=40, farm=20, diameter=60, city=0, low=0.95, more=""):
        keys = {"village": village, "farm": farm, "diameter": diameter, "city": city, "low": low}
        path.write_text(STAIRS.format(**keys) + more)
        with Simulator(network := load_network(path)) as simulator:
            day = Conditions.of_model(network)
            return simulator.run(day, schedule), simulator.run(day)

    return both


def priced(per_kwh=FLAT, per_m3=0.0):
    return Rates((Meter("site", ("First", "Second"), per_kwh),), {"Lake": Steps.constant(per_m3)})


def extra_m3(ours, own, tank):
    return float(
        np.diff(own.network.tanks[tank].volume_m3([r.level_m(tank)[-1] for r in (own, ours)]))[0]
    )


@QUICK
@given(towns, schedules, st.sampled_from([0, 0.3]))
def test_one_price_all_day_at_a_constant_lift_saves_next_to_nothing(runs, town, schedule, per_m3):
    ours, own = runs(schedule, **town)
    saving = saving_between(ours, own, priced(per_m3=per_m3))
    assert abs(saving.total) < 0.01 * (saving.corrected_baseline - saving.stored_value)


@QUICK
@given(towns, schedules, hours)
def test_a_plan_against_itself_saves_nothing(runs, town, schedule, prices):
    ours, _ = runs(schedule, **town)
    saving = saving_between(ours, ours, priced(prices, 0.1))
    assert (saving.total, saving.low, saving.high) == (0, 0, 0)


@QUICK
@given(towns, schedules, hours, st.integers(100, 3000), st.sampled_from([0, 0.3]))
def test_a_town_fed_by_gravity_changes_no_saving(runs, town, schedule, prices, city, per_m3):
    without, with_it = (
        saving_between(*runs(schedule, **town, city=each), priced(prices, per_m3))
        for each in (0, city)
    )
    assert with_it.total == pytest.approx(without.total, abs=0.02)


@pytest.mark.parametrize("low", [0.95, 0.1], ids=["the baseline fills", "neither side fills"])
def test_stored_water_is_worth_its_source_and_every_lift(runs, low):
    never_started = "[STATUS]\n First Closed\n Second Closed\n"
    ours, own = runs(
        {"First": OFF, "Second": Steps((0, HOUR_S), (1, 0))}, low=low, more=never_started
    )
    lifts = {"Middle": 1, "Top": 2}
    worth = sum(extra_m3(ours, own, t) * (0.3 + 0.2 * KWH_A_LIFT * n) for t, n in lifts.items())
    assert saving_between(ours, own, priced(per_m3=0.3)).stored_value == pytest.approx(
        worth, rel=0.03
    )


def test_a_large_correction_gives_a_range_from_the_cheapest_hour_to_the_dearest(runs):
    ours, own = runs({"First": OFF, "Second": OFF})
    saving = saving_between(ours, own, priced(Steps((0, 12 * HOUR_S), (0.1, 0.4))))
    kwh = -KWH_A_LIFT * (extra_m3(ours, own, "Middle") + 2 * extra_m3(ours, own, "Top"))
    assert saving.needs_range
    assert saving.low < saving.on_the_bill - 0.4 * kwh < saving.total
    assert saving.total < saving.on_the_bill - 0.1 * kwh < saving.high
    assert saving.mean_stored_m3 < saving.baseline_mean_stored_m3


def test_the_percentage_is_of_the_corrected_baseline():
    assert Saving.of(baseline_cost=10, cost=20, stored_value=30).percent == 50
    assert Saving.of(baseline_cost=10, cost=0, stored_value=-10).percent is None
    days = [Saving.of(10, 20, 30), replace(Saving.of(60, 30), low=25, high=31)]
    whole = total_of(days, [24, 24])
    assert (whole.total, whole.percent, whole.low, whole.high) == (50, 50, 45, 51)


def test_a_baseline_that_leaves_consumers_dry_is_none(runs):
    assert not why_no_baseline(runs({})[1], ["First"])
    assert "without water" in why_no_baseline(runs({}, farm=500, diameter=10)[1], ["First"])
