from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from tests.towns.tower import TOWER
from twin.estimation.measurements import Measurements, Samples
from twin.estimation.monitors import BurstDetector, Drift
from twin.estimation.observer import Observer
from twin.estimation.zones import find_zones
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.reading import network_from_text
from twin.hydraulics.simulator import Simulator
from twin.steps import HOUR_S, Steps

NETWORK = network_from_text(TOWER, "tower")
DAY = replace(Conditions.of_model(NETWORK), step_s=300)


def observed_hour(plant, demand_factor, metered, **conditions):
    """The first hour of a plant whose pump runs throughout, as the observer of NETWORK sees it."""
    factors = {"all": Steps.constant(demand_factor)}
    conditions = replace(DAY, duration_s=HOUR_S, zones={"all": ("Town",)}, **conditions)
    conditions = replace(conditions, demand_factors=factors)
    with Simulator(plant) as simulator:
        run = simulator.run(conditions, {"Lift": Steps.constant(1)})
    rows = {"Tower.level": run.level_m("Tower"), "Lift.running": np.ones(len(run.times_s))}
    rows |= {"Lift.flow": run.flow_m3s("Lift")} if metered else {}
    times_s = DAY.start.timestamp() + run.times_s
    measured = Measurements({signal: Samples(times_s, each) for signal, each in rows.items()})
    zones = find_zones(NETWORK, ["Lift"] * metered)
    with closing(Observer(NETWORK, zones, DAY, {"Lift": 1.0})) as observer:
        return observer.follow(measured, DAY.start, HOUR_S)


@pytest.mark.parametrize("metered", [True, False])
def test_a_zones_demand_is_found_from_its_tanks_level(metered):
    interval = observed_hour(NETWORK, 1.6, metered)
    assert interval.modelled_m3s == {"Tower": pytest.approx(0.015 * 0.5)}
    assert interval.demand_m3s == {"Tower": pytest.approx(1.6 * 0.015 * 0.5, rel=0.01)}
    assert abs(interval.level_errors_m["Tower"]) < 0.002


def test_an_empty_tank_says_nothing_of_demand():
    floor_m = NETWORK.tanks["Tower"].min_level_m
    interval = observed_hour(NETWORK, 9, metered=True, levels_m={"Tower": floor_m + 0.1})
    assert interval.demand_m3s == {}


def test_a_worn_pump_shows_at_its_meter_as_drift_and_not_as_demand():
    interval = observed_hour(NETWORK.adjusted({"Lift": 0.85}), 1.0, metered=True)
    assert interval.demand_m3s["Tower"] == pytest.approx(interval.modelled_m3s["Tower"], rel=0.03)
    drift = Drift()
    drift.add(interval)
    residual = drift.errors()["Lift.flow"]
    assert residual.error > 0.1 * residual.measured


@pytest.mark.parametrize(
    ("times_s", "held_s", "span_s"),
    [
        ([0, 600, 1200], None, (601, 1200)),
        ([0, 600, 777], None, (777, 777)),
        ([0, 600, 1200], 200, (1000, 1000)),
    ],
    ids=["polled", "logged on change", "with the PLC's own timer"],
)
def test_a_start_is_timed_as_closely_as_its_samples_allow(times_s, held_s, span_s):
    signals = {"Lift.running": Samples(np.array(times_s, float), np.array([0.0, 0.0, 1.0]))}
    if held_s:
        signals["Lift.held"] = Samples(np.array([1200.0]), np.array([held_s]))
    (start,) = Measurements(signals).switches["Lift"]
    assert (start.earliest_s, start.latest_s, start.running) == (*span_s, True)


def test_a_lasting_excess_is_a_burst_until_it_ends_and_noise_is_none():
    detector = BurstDetector(least_m3s=0.002, tank_area_m2=150)

    def losses_m3s(*excesses_m3s):
        for k, excess_m3s in enumerate(excesses_m3s):
            detector.add(DAY.start + k * timedelta(minutes=15), 900, excess_m3s, band_m3s=0.001)
            yield detector.loss_m3s

    assert not any(losses_m3s(*[0.008, -0.008] * 10))
    assert list(losses_m3s(0.008, 0.008, 0.008)) == pytest.approx([0, 0.008, 0.008])
    assert list(losses_m3s(*[0.0015] * 200))[-1] == pytest.approx(0.0015)
    assert list(losses_m3s(*[0] * 8))[-1] == 0
    assert detector.burst is None
