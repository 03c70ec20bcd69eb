import numpy as np
import pytest

from twin.optimisers.budget import Budget
from twin.optimisers.descent import Descent
from twin.optimisers.minimise import Assessment, SearchProblem, SharedBudget, minimise
from twin.optimisers.space import Space


def inside_a_circle(point):
    """The second variable has no effect below 0.5, as a shut valve has none."""
    x, y = point[0], max(point[1] - 0.5, 0)
    room = 1 - x**2 - y**2
    objective = 10 - x - 2 * y
    return Assessment(
        objective + 99 * (room < 0), objective, np.array([room]), np.array([x, y]) * 100
    )


def problem(resolution=0.0):
    return SearchProblem.assessed(Space.of([0, -9], [2, 2], resolution), inside_a_circle, [[0, -9]])


def test_a_descent_leaves_a_plateau_and_ends_just_inside_the_limit():
    result = minimise(problem(), Descent(patience=0), None)
    assert result.fitness == pytest.approx(10 - 5**0.5, abs=1e-3)


def test_with_a_resolution_it_finds_the_best_allowed_point():
    assert minimise(problem(0.1), Descent(patience=3), None).fitness == pytest.approx(7.8)


def test_a_proven_bound_ends_the_search():
    first = problem()
    ended = SearchProblem(first.space, first.fitness, first.starts, first.assess, good_enough=10)
    assert minimise(ended, Descent(), None).evaluations == 1


def test_searches_share_one_budget():
    effort = SharedBudget(Budget(evaluations=40), seed=0)
    assert effort.spend(problem(), Descent(), usual=999, share=0.25).evaluations == 10
    assert effort.spend(problem(), Descent(), usual=999).evaluations == 30
