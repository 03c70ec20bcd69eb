"""The compiled repair against the plain-Python check of the same limits."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.towns.build import problem_of
from tests.towns.hamlet import HAMLET, PUMPS
from twin.formulation.constraints import switching
from twin.formulation.constraints.catalogue import CATALOGUE
from twin.formulation.problem import Asset, Past, Window
from twin.schedule.encoding.genes import LEVEL, decode, encode, row_width, rules_for
from twin.schedule.encoding.repair import repair
from twin.schedule.search.evolution import seed_moves
from twin.schedule.search.moves import MoveShares, local_move, mend
from twin.steps import Steps

H = 3600
quick = settings(derandomize=True, max_examples=150, deadline=None, database=None)

pasts = st.builds(
    Past,
    value=st.sampled_from([0.0, 1.0]),
    held_s=st.floats(0, 3 * H),
    start_ages_s=st.lists(st.floats(0, 25 * H), max_size=5).map(tuple),
)
windows = st.builds(
    lambda from_s, length_s, running: Window(from_s, min(from_s + length_s, 86_400), running),
    st.integers(0, 80_000),
    st.integers(60, 5 * H),
    st.booleans(),
)
assets = st.builds(
    Asset,
    id=st.just("A"),
    values=st.sampled_from([(0.0, 1.0), (0.0, 0.8, 0.9, 1.0)]),
    max_starts=st.integers(0, 6),
    max_starts_per_hour=st.none() | st.integers(1, 2),
    min_run_s=st.integers(0, 3 * H),
    min_rest_s=st.integers(0, 3 * H),
    windows=st.lists(windows, max_size=2).map(tuple),
    past=st.none() | pasts,
    max_changes=st.integers(0, 4),
    max_step=st.sampled_from([0.1, 1.0]),
)
schedules = st.dictionaries(
    st.integers(0, 86_399), st.sampled_from([0.0, 0.8, 1.0]), max_size=40
).map(lambda events: Steps.of([(0, 0.0), *sorted(events.items())]))


@pytest.fixture(scope="module")
def hamlet(tmp_path_factory):
    return problem_of(tmp_path_factory.mktemp("hamlet"), HAMLET, PUMPS)


def broken(problem, genes):
    steps = decode(problem, genes)["A"]
    assert all(second % problem.grid_s == 0 for second in steps.times_s)
    return breaches_of(problem, steps)


def breaches_of(problem, steps):
    kinds = (kind for kind in CATALOGUE if kind.__module__ == switching.__name__)
    margins = (each.margin(None, {"A": steps}) for kind in kinds for each in kind.of(problem))
    return [margin for margin in margins if margin and margin.broken]


@quick
@given(assets, schedules, st.booleans(), st.sampled_from([60, 900, H]))
def test_whatever_repair_passes_keeps_every_switching_limit(
    hamlet, asset, steps, repeating, grid_s
):
    problem = replace(hamlet, assets=(asset,), repeating=repeating, grid_s=grid_s)
    rules, genes = rules_for(problem), encode(problem, {"A": steps}, row_width(problem))
    mended = repair(rules, 0, genes[0], 200)
    assert mended or asset.windows
    seed_moves(1)
    for _ in range(30):
        is_marked = genes[0, LEVEL, -1]
        assert asset.windows if is_marked else broken(problem, genes) == []
        trial = genes.copy()
        local_move(rules, MoveShares(), trial, genes)
        if mend(rules, trial, genes) < problem.horizon_s:
            genes = trial


@quick
@given(st.sets(st.integers(1, 1439), max_size=8))
def test_a_schedule_on_the_grid_survives_encoding(hamlet, minutes):
    steps = Steps.of((60 * minute, k % 2) for k, minute in enumerate([0, *sorted(minutes)]))
    schedule = dict.fromkeys(["A", "B", "W", "Gate"], steps)
    genes = encode(hamlet, schedule, row_width(hamlet))
    assert decode(hamlet, genes) == schedule
    assert np.array_equal(encode(hamlet, decode(hamlet, genes), row_width(hamlet)), genes)


@pytest.mark.parametrize(
    ("events", "changes", "limit"),
    [
        ([(0, 0), (600, 1), (1200, 0)], {}, "minimum run"),
        ([(0, 1), (600, 0), (1200, 1)], {}, "minimum rest"),
        ([(0, 0)], {"past": Past(1.0, 60)}, "minimum run"),
        ([(0, 1)], {"past": Past(0.0, H, (H, 2 * H, 3 * H, 23 * H))}, "starts in 24 h"),
        ([(0, 1)], {"windows": (Window(H, 2 * H, False),)}, "time run when forbidden"),
        ([(0, 0)], {"windows": (Window(H, 2 * H, True),)}, "time off in a forced run"),
    ],
)
def test_the_plain_check_finds_each_kind_of_breach(hamlet, events, changes, limit):
    problem = replace(hamlet, assets=(Asset("A", **changes),))
    assert [margin.limit for margin in breaches_of(problem, Steps.of(events))] == [limit]
