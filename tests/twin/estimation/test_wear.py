from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from twin.estimation.measurements import Measurements, Samples
from twin.estimation.observer import Observer
from twin.estimation.wear import Wear
from twin.estimation.zones import find_zones
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.reading import network_from_text
from twin.hydraulics.simulator import Simulator
from twin.steps import HOUR_S, Steps

# A third of the pump's head goes on friction, and the tank is too wide for its level to move.
TEXT = """
[JUNCTIONS]
 Out 0 0
 Town 5 20
[RESERVOIRS]
 Well 5
[TANKS]
 Tower 35 4 0 8 400 0
[PIPES]
 Main Out Town 2500 220 120
 Relief Out Town 2500 130 120
 Stem Town Tower 100 300 120
[PUMPS]
 Lift Well Out HEAD Curve
[CURVES]
 Curve 50 50
[OPTIONS]
 Units LPS
[END]
"""
MODEL = network_from_text(TEXT, "model")
HOUR = replace(Conditions.of_model(MODEL), step_s=900, duration_s=HOUR_S)
FLOW, POWER, HEAD = ("Lift.flow",), ("Lift.flow", "Lift.power"), ("Lift.flow", "Out.pressure")
ROUGH, WORN, BOTH = (MODEL.adjusted({"Lift": h}, r) for h, r in ((1, 1.15), (0.9, 1), (0.9, 1.15)))


def changed(old, new):
    return network_from_text(TEXT.replace(old, new), "plant")


SHUT = changed("130 120", "130 120 0 Closed")


def readings(plant):
    with Simulator(plant) as simulator:
        run = simulator.run(HOUR, {"Lift": Steps.constant(1)})
    return {
        "Tower.level": run.level_m("Tower")[0],
        "Lift.running": 1,
        "Lift.flow": run.flow_m3s("Lift")[0],
        "Lift.power": run.power_kw("Lift")[0],
        "Out.pressure": run.pressure_m("Out")[0],
    }


def learned(tags, *plants):
    """The twin after two days beside each plant in turn, whose pump never stops."""
    wear, start, random = Wear(MODEL), HOUR.start, np.random.default_rng(1)
    with closing(Observer(MODEL, find_zones(MODEL, ["Lift"]), HOUR, {"Lift": 1.0})) as observer:
        for true in map(readings, plants):
            for _ in range(48):
                times_s = start.timestamp() + np.arange(0, HOUR_S + 1, 300.0)
                noise = {s: random.normal(1, 0.005 * (s in tags), len(times_s)) for s in true}
                seen = ("Tower.level", "Lift.running", *tags)
                measured = Measurements({s: Samples(times_s, true[s] * noise[s]) for s in seen})
                observer.adopt(wear.network)
                wear.learn(observer.follow(measured, start, HOUR_S))
                start += timedelta(hours=1)
    return wear.network


def head_of(twin):
    return twin.pump_head_factors.get("Lift", 1)


@pytest.mark.parametrize("tags", [FLOW, POWER, HEAD])
def test_rough_pipes_are_not_wear_and_flow_and_power_are_still_predicted(tags):
    twin = learned(tags, ROUGH)
    assert head_of(twin) == 1
    for signal in POWER:
        assert readings(twin)[signal] == pytest.approx(readings(ROUGH)[signal], rel=0.01)


@pytest.mark.parametrize("plant", [WORN, BOTH], ids=["alone", "with rough pipes"])
@pytest.mark.parametrize("tags", [POWER, HEAD])
def test_a_measured_head_or_power_finds_true_wear(tags, plant):
    twin = learned(tags, plant)
    assert head_of(twin) == pytest.approx(0.9, abs=0.015)
    for signal in POWER:
        assert readings(twin)[signal] == pytest.approx(readings(plant)[signal], rel=0.015)


def test_a_flow_alone_shows_only_wear_that_no_pipes_could_explain():
    assert head_of(learned(FLOW, MODEL.adjusted({"Lift": 0.95}))) == 1
    assert head_of(learned(FLOW, MODEL.adjusted({"Lift": 0.85}))) == pytest.approx(0.85, abs=0.015)


@pytest.mark.parametrize("tags", [FLOW, POWER, HEAD])
@pytest.mark.parametrize(
    "fault",
    [SHUT, changed("Tower 35", "Tower 42"), changed("2500 220", "2500 90")],
    ids=["a shut main", "a wrong level", "a throttled main"],
)
def test_a_sudden_fault_is_not_wear(tags, fault):
    assert head_of(learned(tags, MODEL, fault)) == 1


def test_a_great_and_sudden_loss_of_flow_is_left_for_the_alarms_to_find():
    twin = learned(POWER, MODEL, changed("2500 220", "2500 150"))
    assert readings(twin)["Lift.flow"] == pytest.approx(readings(MODEL)["Lift.flow"], rel=0.01)


def test_sudden_damage_is_wear_if_the_power_shows_it():
    damaged = MODEL.adjusted({"Lift": 0.82})
    assert head_of(learned(POWER, MODEL, damaged)) == pytest.approx(0.82, abs=0.015)


def test_an_efficiency_that_the_file_has_wrong_is_not_wear():
    thrifty = changed("[OPTIONS]", "[ENERGY]\n Global Efficiency 88\n[OPTIONS]")
    assert head_of(learned(POWER, thrifty.adjusted({}, 1.15))) == 1
