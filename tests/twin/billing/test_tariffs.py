from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daemon.problems.schedule.answer import answer_of
from daemon.site.derived.conditions import offline_conditions
from daemon.site.derived.rates import rates_for
from tests.towns.build import problem_of, site_of
from tests.towns.hamlet import HAMLET
from twin.billing.prices import PriceSeries
from twin.billing.rates import Rates, meter_on_tariff
from twin.billing.tariff import Band, Tariff
from twin.formulation.cost_term import Usage
from twin.formulation.costs.bill import bill_for_usage
from twin.formulation.evaluate import own_rules
from twin.hydraulics.conditions import Conditions
from twin.steps import Steps

H = 3600
MIDNIGHT = datetime(2026, 1, 14, tzinfo=UTC)
DAY = Conditions(MIDNIGHT)
# The contracts of the pump-scheduling paper's Table 1.
BLUE = Tariff(
    0.16325, 7.0471, (Band("peak", 1080, 1260, price_per_kwh=0.2564, demand_charge_per_kw=28.2395),)
)
GREEN = Tariff(0.16325, 7.0471, (Band("peak", 1080, 1260, price_per_kwh=0.91231),))
quick = settings(derandomize=True, max_examples=60, deadline=None, database=None)

SEASONS = """
timezone = "Europe/Berlin"
holidays = { country = "DE", dates = [2026-01-15] }
[tariffs.grid]
price_per_kwh = 0.2
bands = [
    { days = ["sat", "sun", "holiday"], price_per_kwh = 0.05 },
    { from = "17:00", until = "20:00", months = [11, 12, 1, 2], price_per_kwh = 0.5 },
    { from = "22:30", until = "06:00", price_per_kwh = 0.1 },
]
"""


def billed(tariff, power, conditions=DAY, peaks=None):
    times = np.array([*power.times_s, conditions.duration_s])
    rates = Rates((meter_on_tariff("m", ["P"], tariff, conditions, peaks),))
    return bill_for_usage(Usage(times, {"m": np.array([*power.values, 0])}), rates).meters["m"]


def hourly(prices, start=MIDNIGHT, minutes=60):
    return PriceSeries.of((start + timedelta(minutes=minutes * k), p) for k, p in enumerate(prices))


def test_blue_charges_each_bands_peak_and_green_only_the_highest():
    power = Steps.of([(0, 100), (18 * H, 40), (21 * H, 100)])
    blue, green = billed(BLUE, power), billed(GREEN, power)
    assert blue.energy_cost == pytest.approx(2100 * 0.16325 + 120 * 0.2564)
    assert blue.demand_cost == pytest.approx((100 * 7.0471 + 40 * 28.2395) / 30)
    assert green.energy_cost == pytest.approx(2100 * 0.16325 + 120 * 0.91231)
    assert green.demand_cost == pytest.approx(100 * 7.0471 / 30)


def test_a_peak_is_a_mean_over_the_meters_interval():
    burst = Steps.of([(0, 0), (600, 90), (1200, 0)])  # five minutes in each of two intervals
    assert billed(GREEN, burst).peaks_kw == {"standard": pytest.approx(30)}
    assert billed(replace(GREEN, meter_interval_s=H), burst).peaks_kw["standard"] == pytest.approx(
        15
    )


def test_live_only_power_above_this_periods_peak_costs_and_it_costs_in_full():
    peaks = {(date(2026, 1, 1), "standard"): 80.0}
    assert billed(GREEN, Steps.constant(80), peaks=peaks).demand_cost == pytest.approx(0)
    assert billed(GREEN, Steps.constant(90), peaks=peaks).demand_cost == pytest.approx(70.471)


def test_a_new_billing_period_forgets_the_old_peak():
    evening = Conditions(datetime(2026, 1, 31, 12, tzinfo=UTC))
    peaks = {(date(2026, 1, 1), "standard"): 80.0}
    assert billed(GREEN, Steps.constant(50), evening, peaks).demand_cost == pytest.approx(
        50 * 7.0471
    )


@pytest.mark.parametrize(
    ("when", "price"),
    [
        ("2026-01-14T18:00", 0.5),
        ("2026-07-15T18:00", 0.2),
        ("2026-01-14T22:29", 0.2),
        ("2026-01-14T22:30", 0.1),
        ("2026-01-14T05:59", 0.1),
        ("2026-01-17T18:00", 0.05),
        ("2026-01-15T18:00", 0.05),
        ("2026-12-25T18:00", 0.05),
    ],
)
def test_bands_follow_hour_weekday_season_and_holiday(tmp_path, when, price):
    rates = problem_of(tmp_path, HAMLET, SEASONS, start=datetime.fromisoformat(when)).rates
    assert rates.meters[0].price_per_kwh.at(0) == price


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25)])
def test_a_day_on_which_the_clocks_change_has_its_true_length(tmp_path, day, hours):
    toml = """timezone = "Europe/Berlin"
    [tariffs.t]
    demand_charge_per_kw = 30
    bands = [{ until = "06:00", price_per_kwh = 1 }]"""
    site = site_of(tmp_path, HAMLET, toml)
    conditions = offline_conditions(site, datetime.fromisoformat(day))
    meter = rates_for(site, conditions).meters[0]
    assert conditions.duration_s == hours * H
    assert list(meter.price_per_kwh) == [(0, 1), ((hours - 18) * H, 0)]
    assert meter.charges[0].per_kw == pytest.approx(1)


def test_a_series_of_any_resolution_adds_to_the_bands_and_may_be_negative():
    tariff = Tariff(0.01, series=hourly([-0.11, 0.09, -0.11] * 96, minutes=5))
    assert billed(tariff, Steps.constant(3)).energy_cost == pytest.approx(24 * (-0.1 + 0.1 - 0.1))


def test_prices_that_end_early_repeat_the_last_known_day_and_are_flagged():
    prices, guessed_from_s = hourly(range(24)).over(Conditions(MIDNIGHT + timedelta(hours=20)))
    assert guessed_from_s == 4 * H
    assert [prices.at(h * H) for h in (0, 3, 4, 10, 23)] == [20, 23, 0, 6, 19]


def test_a_gap_in_the_prices_is_filled_from_the_day_before():
    series = hourly([*range(24), 50, 51, float("nan"), float("nan"), *range(54, 74)])
    prices, guessed_from_s = series.over(Conditions(MIDNIGHT + timedelta(days=1)))
    assert guessed_from_s == 2 * H
    assert [prices.at(h * H) for h in range(5)] == [50, 51, 2, 3, 54]


def test_a_plan_on_stand_in_prices_says_so(tmp_path):
    rows = "".join(f"2026-01-14 {hour:02}:00,{40 + hour}\n" for hour in range(12))
    (tmp_path / "prices.csv").write_text(f"time,price [EUR/MWh]\n{rows}")
    problem = problem_of(tmp_path, HAMLET, '[tariffs.spot]\nprices = { file = "prices.csv" }')
    assert problem.rates.meters[0].price_per_kwh.at(H) == pytest.approx(0.041)
    assert "missing from Wed 12:00" in answer_of(own_rules(problem)).notes[0]


def test_backflow_into_a_source_earns_nothing():
    rates = Rates((), {"R": Steps.of([(0, 2), (50, 4)])})
    bill = bill_for_usage(
        Usage(np.array([0, 100, 200]), {}, {"R": np.array([1.0, -5.0, 0.0])}), rates
    )
    assert (bill.sources["R"].volume_m3, bill.total) == (100, 300)


bands = st.builds(
    Band,
    name=st.just("band"),
    from_minute=st.integers(0, 1439),
    until_minute=st.integers(1, 1440),
    days=st.frozensets(st.integers(0, 7), min_size=1),
    price_per_kwh=st.floats(-1, 1),
)


@quick
@given(
    st.lists(bands, max_size=3),
    st.integers(0, 365 * 86_400),
    st.sampled_from(["Europe/Berlin", "Asia/Kathmandu", "Australia/Lord_Howe"]),
    st.integers(0, 86_399),
)
def test_the_price_at_any_second_is_that_of_the_band_on_the_clock(bands, offset, zone, second):
    tariff = Tariff(0.3, bands=tuple(bands))
    conditions = Conditions(MIDNIGHT + timedelta(seconds=offset), timezone=zone)
    prices = meter_on_tariff("m", [], tariff, conditions).price_per_kwh
    assert prices.at(second) == tariff.band_price_at(conditions.local(second))


@quick
@given(
    st.dictionaries(st.integers(1, 86_399), st.floats(0, 500), max_size=12), st.integers(1, 86_399)
)
def test_the_bill_does_not_depend_on_how_time_is_cut(changes, cut):
    power = Steps.of([(0, 7), *sorted(changes.items())])
    times = tuple(sorted({*power.times_s, cut}))
    finer = Steps(times, tuple(power.at(second) for second in times))
    assert billed(BLUE, finer).cost == pytest.approx(billed(BLUE, power).cost)
    assert max(billed(BLUE, power).peaks_kw.values()) <= max(power.values) + 1e-6


def test_with_only_tomorrows_prices_they_stand_in_for_today():
    prices, guessed_from_s = hourly(range(24), MIDNIGHT + timedelta(days=1)).over(
        Conditions(MIDNIGHT)
    )
    assert (guessed_from_s, prices.values) == (0, tuple(range(24)))
