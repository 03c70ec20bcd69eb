import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from twin.optimisers.budget import Budget
from twin.optimisers.dds import DDS
from twin.optimisers.evolution import AdaptiveDE, ClassicDE, ScipyDE
from twin.optimisers.genetic import Genetic
from twin.optimisers.grid import Grid, grid_seconds, grid_size
from twin.optimisers.minimise import SearchProblem, minimise
from twin.optimisers.space import Space

OPEN_ENDED = [AdaptiveDE(), ClassicDE(population=20), Genetic(), DDS(), DDS(batch=4)]
EVERY = [*OPEN_ENDED, ScipyDE(), Grid()]
CENTRE = np.array([1.5, -2.0, 0.25])


def bowl(points):
    return np.sum((points - CENTRE) ** 2, axis=1)


@pytest.mark.parametrize("search", EVERY, ids=repr)
def test_every_search_finds_the_bottom_of_a_bowl_on_allowed_points_only(search):
    seen = []

    def fitness(points):
        seen.extend(points.copy())
        return bowl(points)

    space = Space.of([-3] * 3, 3, 0.25)
    result = minimise(
        SearchProblem(space, fitness),
        search,
        Budget(evaluations=16_000 if search == Grid() else 2000),
    )
    assert result.best.tolist() == CENTRE.tolist()
    assert np.array_equal(space.snap(seen), seen)
    assert result.evaluations == len(seen)


@pytest.mark.parametrize("search", EVERY, ids=repr)
def test_a_seed_and_an_evaluation_budget_repeat_exactly(search):
    problem = SearchProblem(Space.of([-3] * 3, 3, 0.01), bowl)
    first, second = (minimise(problem, search, Budget(evaluations=123), seed=7) for _ in range(2))
    assert first.evaluations == second.evaluations == 123
    assert first.best.tolist() == second.best.tolist()
    scores = [each.fitness for each in first.history]
    assert scores == sorted(scores, reverse=True)
    assert scores[-1] == first.fitness == bowl(first.best[None])[0]


@pytest.mark.parametrize("search", [*OPEN_ENDED, Grid()], ids=repr)
def test_the_result_is_never_worse_than_a_start(search):
    def needle(points):
        return np.where(np.all(points == CENTRE, axis=1), 0.0, np.nan)

    problem = SearchProblem(Space.of([-3] * 3, 3, 0.05), needle, starts=[CENTRE])
    assert minimise(problem, search, Budget(evaluations=200)).fitness == 0


@pytest.mark.parametrize("search", [Genetic(population=10, mutation=0.02), DDS(r=0.3)], ids=repr)
def test_binary_genes_reach_a_hidden_pattern(search):
    pattern = np.arange(40) % 3 == 0
    problem = SearchProblem(Space.binary(40), lambda points: np.sum(points != pattern, axis=1))
    assert minimise(problem, search, Budget(evaluations=3000)).fitness == 0


def test_adaptive_de_leaves_local_minima():
    def rastrigin(points):
        return np.sum(points**2 + 10 - 10 * np.cos(2 * np.pi * points), axis=1)

    problem = SearchProblem(Space.of([-5] * 4, 5), rastrigin)
    assert minimise(problem, AdaptiveDE(), Budget(evaluations=15_000)).fitness < 1e-4


def test_a_budget_of_no_time_still_gives_an_answer():
    result = minimise(SearchProblem(Space.of([-3] * 3, 3), bowl), AdaptiveDE(), Budget(seconds=0))
    assert result.fitness == bowl(result.best[None])[0]


def test_the_grid_knows_its_size_before_it_runs():
    problem = SearchProblem(Space.of([0, 0, 0], [1, 0.3, 0.25], [0.5, 0.1, 0.1]), bowl)
    assert grid_size(problem.space) == 3 * 4 * 3 == minimise(problem, Grid(), None).evaluations
    assert grid_seconds(problem) > 0
    with pytest.raises(ValueError, match="needs a resolution"):
        grid_size(Space.of(0, 1))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.floats(-50, 50), st.floats(0, 50), st.floats(0.001, 60), st.floats(-200, 200))
def test_snapping_stays_inside_and_is_settled_at_once(lower, span, resolution, value):
    space = Space.of(lower, lower + span, resolution)
    snapped = space.snap([value])
    assert space.lower <= snapped <= space.upper
    assert space.snap(snapped) == snapped
