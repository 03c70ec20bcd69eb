"""Whether an answer keeps its limits does not turn on rounding. ALLOCATION_SEEDS=200 tries more."""

import os
from dataclasses import replace

import numpy as np
import pytest

from daemon.problems.allocation.problem import allocation_problem
from tests.towns.build import site_of
from tests.towns.examples import RINGS
from tests.twin.allocation.test_day import night
from twin.allocation.outcome import verify
from twin.allocation.solve import allocate
from twin.formulation.constraints.sources import MaximumVolume, MinimumVolume
from twin.steps import Steps

ONCE_INFEASIBLE = 23
SEEDS = sorted({*range(int(os.environ.get("ALLOCATION_SEEDS", "3"))), ONCE_INFEASIBLE})


def with_limits_that_can_be_kept(problem, seed):
    """Each source gets a limit a little beyond what it gives under some allowed settings."""
    rng = np.random.default_rng(seed)
    resolution, slack = rng.choice([0, 0.01, 0.05, 0.1]), rng.choice([0.005, 0.02, 0.1])
    valves = {name: replace(v, resolution=resolution) for name, v in problem.valves.items()}
    problem = replace(problem, valves=valves)
    while True:
        known = verify(problem, {name: Steps.constant(rng.integers(30) / 2) for name in valves})
        if known.critical.room > 0.01:
            break
    sources, volumes = dict(problem.sources), []
    for name, taken_m3 in zip("ABC", known.taken_m3.sum(axis=0), strict=True):
        flows_m3s, kind = known.run.supply_m3s(name)[:-1], rng.integers(5)
        if flows_m3s.min() < 0.001:
            continue
        if kind == 0:
            sources[name] = replace(sources[name], capacity_m3s=flows_m3s.max() * (1 + slack))
        elif kind == 1:
            sources[name] = replace(sources[name], min_take_m3s=flows_m3s.min() * (1 - slack))
        elif kind == 2:
            volumes.append(MinimumVolume(name, 0, 6 * 3600, taken_m3 * (1 - slack)))
        elif kind == 3:
            volumes.append(MaximumVolume(name, 0, 6 * 3600, taken_m3 * (1 + slack)))
    return replace(problem, sources=sources, volumes=tuple(volumes))


@pytest.mark.parametrize("seed", SEEDS)
def test_limits_that_some_settings_keep_are_kept(tmp_path, seed):
    problem = with_limits_that_can_be_kept(allocation_problem(night(tmp_path), day=True), seed)
    assert not allocate(problem, seed=seed).outcome.breaches


def test_how_tightly_a_valve_is_shut_makes_no_odds_to_the_bill(tmp_path):
    problem = allocation_problem(site_of(tmp_path, RINGS)).with_prices({"C": 1.5})
    outcomes = [
        verify(problem, {"VB": Steps.constant(setting), "VC": Steps.constant(0.3)})
        for setting in np.arange(13, 20, 0.25)
    ]
    assert not any(outcome.taken_m3[0, 1] for outcome in outcomes)
    assert np.ptp([outcome.cost for outcome in outcomes]) < 5e-4
