from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daemon.problems.schedule.problem import offline_problem
from daemon.site.defaults.assumed import open_site
from tests.towns.build import WEDNESDAY, network_file
from tests.towns.tower import BRANCHED
from twin.formulation.constraints.switching import MinimumRest, MinimumRun, StartsADay
from twin.formulation.problem import Asset, Window
from twin.schedule.paper.encodings import Hourly, SwitchTimes
from twin.steps import HOUR_S, Steps

quick = settings(derandomize=True, max_examples=60, deadline=None, database=None)

assets = st.builds(
    Asset,
    id=st.just("Lift"),
    values=st.sampled_from([(0.0, 1.0), (0.0, 0.8, 0.9, 1.0), (-1.0, 0.0, 30.0)]),
    max_starts=st.integers(0, 6),
    min_run_s=st.sampled_from([0, 1800, 7200]),
    min_rest_s=st.sampled_from([0, 1800, 7200]),
)
encodings = st.sampled_from([Hourly, SwitchTimes])
seeds = st.integers(0, 2**32)


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    path = network_file(tmp_path_factory.mktemp("tower"), BRANCHED.network)
    return offline_problem(open_site(path)[0], WEDNESDAY)


def drawn(base, kind, asset, seed):
    problem = replace(base, assets=(asset, Asset("Other")))
    encoding = kind(problem)
    return (
        problem,
        encoding,
        encoding.decode(encoding.space.sample(np.random.default_rng(seed), 1)[0]),
    )


def test_the_hourly_encoding_has_one_bit_for_each_asset_and_hour(base):
    encoding = Hourly(base)
    assert encoding.space.levels.tolist() == [2] * 24
    genes = np.array([0, 0, 1, 1, 1] + [0] * 19)
    assert encoding.decode(genes) == {"Lift": Steps((0, 2 * HOUR_S, 5 * HOUR_S), (0, 1, 0))}


@quick
@given(encodings, assets, seeds)
def test_a_decoded_schedule_survives_encoding(base, kind, asset, seed):
    _, encoding, schedule = drawn(base, kind, asset, seed)
    genes = encoding.encode(schedule)
    assert np.array_equal(encoding.space.snap(genes), genes)
    assert encoding.decode(genes) == schedule
    assert set(schedule["Lift"].values) <= set(asset.values)


@quick
@given(assets, seeds)
def test_switch_times_keep_starts_runs_and_rests_by_construction(base, asset, seed):
    problem, _, schedule = drawn(base, SwitchTimes, asset, seed)
    limits = (each for kind in (StartsADay, MinimumRun, MinimumRest) for each in kind.of(problem))
    assert not [each for each in limits if (m := each.margin(None, schedule)) and m.broken]


@quick
@given(encodings, assets, seeds)
def test_outages_and_forced_runs_hold_whatever_the_genes(base, kind, asset, seed):
    asset = replace(asset, windows=(Window(5000, 20_000, False), Window(40_000, 41_000, True)))
    steps = drawn(base, kind, asset, seed)[2]["Lift"]
    assert not any(asset.is_running(steps.at(second)) for second in range(5000, 20_000, 100))
    assert all(asset.is_running(steps.at(second)) for second in range(40_000, 41_000, 100))
