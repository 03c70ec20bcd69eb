from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from tests.towns.tower import TANK, TOWER, varied
from twin.estimation.measurements import Measurements, Samples
from twin.estimation.monitors import Drift
from twin.estimation.observer import Observer
from twin.estimation.zones import find_zones
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.reading import network_from_text
from twin.hydraulics.simulator import Simulator
from twin.steps import HOUR_S, Steps

DAY = replace(Conditions.of_model(network_from_text(TOWER, "tower")), step_s=300)


def test_the_drift_of_tanks_that_float_on_one_zone_is_no_more_than_the_twin_is_off():
    def two_tanks(roughness):
        spur = f"Spur Town Mast 600 150 {roughness} 0 Open\n[PUMPS]"
        return network_from_text(
            varied((TANK, f"{TANK}\nMast 50 3 0 6 6 0"), ("[PUMPS]", spur)), ""
        )

    model, drift, runs = two_tanks(120), Drift(), []
    for network in (two_tanks(40), model):
        with Simulator(network) as simulator:
            runs.append(simulator.run(DAY, {"Lift": Steps.constant(1)}))
    rows = {f"{tank}.level": runs[0].level_m(tank) for tank in model.tanks}
    rows["Lift.running"], times_s = np.ones(len(runs[0].times_s)), runs[0].times_s
    samples = {s: Samples(DAY.start.timestamp() + times_s, each) for s, each in rows.items()}
    with closing(Observer(model, find_zones(model, []), DAY, {"Lift": 1.0})) as observer:
        for step in range(16):
            start = DAY.start + timedelta(minutes=15 * step)
            interval = observer.follow(Measurements(samples), start, 900)
            drift.add(interval, observer.errors_kept(interval))
    plant_m, twin_m = (run.level_at_m("Mast", 4 * HOUR_S) for run in runs)
    assert drift.errors()["Mast.level"].error == pytest.approx(twin_m - plant_m, rel=0.3)
