from contextlib import closing
from dataclasses import replace

import pytest

from adapters.signals import order_word
from daemon.simulation.plant import build_plc
from tests.towns.build import START, site_of
from tests.towns.village import VILLAGE
from twin.hydraulics.simulator import Simulator


@pytest.fixture
def plc(tmp_path):
    plc = build_plc(site_of(tmp_path, VILLAGE), START)
    with closing(plc.plant):
        yield plc


def take(plc, *assets):
    plc.write("plc.owner", 7)
    for asset in assets:
        plc.write(f"{asset}.order", order_word(7, 0, False))
        plc.write(f"{asset}.claim", 1)


def beat_for(plc, minutes):
    for count in range(1, minutes + 1):
        plc.write("plc.heartbeat", count)
        plc.advance(60)


def test_a_command_does_nothing_without_an_owner_and_a_claim(plc):
    plc.write("Duty.claim", 1)
    plc.write("Duty.order", order_word(7, 1, True))
    assert [plc.value(f"Duty.{each}") for each in ("claim", "command", "running")] == [0, 0, 0]


def test_a_heartbeat_that_stands_still_ends_the_claims_for_good(plc):
    take(plc, "Duty")
    beat_for(plc, 5)
    assert plc.value("Duty.claim") == 1
    for _ in range(4):
        plc.write("plc.heartbeat", 5)
        plc.advance(60)
    beat_for(plc, 1)
    assert (plc.value("Duty.claim"), plc.value("plc.owner")) == (0, 0)


def test_the_first_owner_keeps_the_plc(plc):
    take(plc)
    plc.write("plc.owner", 8)
    assert plc.value("plc.owner") == 7


def test_an_interlock_takes_back_a_pump_that_would_spill_its_tank(plc):
    take(plc, "Duty")
    plc.write("Duty.order", order_word(7, 1, True))
    beat_for(plc, 400)
    assert plc.value("Duty.claim") == 0
    assert 4.9 <= plc.plant.record.run().level_m("Tower").max() < 4.99


def test_only_the_contracts_signals_can_be_written(plc):
    assert not plc.write("Tower.level", 1)
    assert not plc.write("Duty.running", 1)
    assert not plc.write("Duty.command", 1)
    assert not plc.write("plc.owner", float("nan"))


def test_short_steps_add_up_to_one_long_run(tmp_path):
    plc = build_plc(
        site_of(tmp_path, VILLAGE, "simulation = {demand_bias = 0, demand_noise = 0}"), START
    )
    with closing(plc.plant), Simulator(plc.plant.network) as simulator:
        plc.advance(12 * 3600)
        stepped = plc.plant.record.run()
        whole = simulator.run(replace(stepped.conditions, step_s=60))
    assert len(plc.plant.record.switches) >= 2
    assert stepped.final_levels_m == pytest.approx(whole.final_levels_m, abs=0.005)


def test_each_seed_is_another_plant_and_one_seed_is_one_plant_however_it_is_stepped(tmp_path):
    def level_after(seed, steps_s):
        plc = build_plc(site_of(tmp_path, VILLAGE), START, seed)
        with closing(plc.plant):
            for step_s in steps_s:
                plc.advance(step_s)
        return plc.plant.levels_m["Tower"]

    assert level_after(1, [1800]) == pytest.approx(level_after(1, [30] * 60), abs=1e-3)
    assert level_after(1, [1800]) != pytest.approx(level_after(2, [1800]), abs=1e-3)
