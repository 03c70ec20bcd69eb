"""What EPANET runs, we run alike.

PARITY_SEEDS=2000 searches further; see docs/measurements/networks.md.
"""

import os
from dataclasses import replace

import numpy as np
import pytest

from tests.twin.hydraulics.awkward import FILES
from tests.twin.hydraulics.generated import Town
from tests.twin.hydraulics.plain_epanet import plain_day, without_orders_for
from twin.hydraulics.conditions import Conditions, PressureDriven
from twin.hydraulics.reading import load_network, network_from_text
from twin.hydraulics.simulator import Simulator
from twin.steps import Steps

AT_A_THRESHOLD = {135, 390}  # a rule turns on less than a centimetre of pressure
SEEDS = sorted({*range(int(os.environ.get("PARITY_SEEDS", "44"))), *AT_A_THRESHOLD})


def assert_alike(simulator, path, step_s=None, schedule=None):
    """Returns the last second that was compared."""
    expected = plain_day(path, step_s, schedule)
    if not (rows := len(expected.times_s)):
        return 0
    conditions = replace(Conditions.of_model(simulator.network), step_s=step_s)
    steps = {link: Steps.of(events) for link, events in (schedule or {}).items()}
    run = simulator.run(conditions, steps, max_steps=rows)
    np.testing.assert_array_equal(run.times_s, expected.times_s)
    np.testing.assert_allclose(run.heads_m, expected.heads_m, rtol=1e-6, atol=1e-3)
    np.testing.assert_allclose(run.flows_m3s, expected.flows_m3s, rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(run.powers_kw, expected.powers_kw, rtol=1e-6, atol=1e-2)
    return run.times_s[-1]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_generated_town_runs_as_in_plain_epanet(seed, tmp_path):
    town, own, released = Town(seed), tmp_path / "own.inp", tmp_path / "released.inp"
    schedule = town.schedule()
    own.write_text(town.text)
    released.write_text(without_orders_for(town.text, schedule))
    with Simulator(load_network(own)) as simulator:  # one for all, so no run may leave a trace
        assert_alike(simulator, own)
        assert_alike(simulator, released, 60, schedule)
        other = replace(Conditions.of_model(simulator.network), pressure_driven=PressureDriven())
        simulator.run(other, max_steps=3)
        assert_alike(simulator, released, None, schedule)
        assert_alike(simulator, own, 60)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_an_awkward_file_runs_as_in_plain_epanet(path):
    with Simulator(load_network(path)) as simulator:
        assert assert_alike(simulator, path) == 86_400


def test_a_level_control_on_a_general_purpose_valve_is_read_either_way_round():
    text = (
        FILES[0]
        .read_text()
        .replace("AT TIME 3", "IF NODE T BELOW 1\nlink V open if node T above 5")
    )
    rules = network_from_text(text, "gpv").level_rules
    assert [(rule.above, rule.state.open) for rule in rules] == [(False, False), (True, True)]
