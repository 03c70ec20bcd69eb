"""Refine speeds and settings: each stage of a search has finer values than the last."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from twin.formulation.problem import Asset, Problem
from twin.optimisers.budget import Budget
from twin.steps import Schedule, Steps

FIRST_SHARE = 0.5  # of the budget
# Of what is left. With no plan yet, a limit may leave only a narrow range between two values.
REFINING, HUNTING = (0.6, 0.4), (0.25, 0.25, 0.25, 0.25)
FEWEST_EVALUATIONS = 6000  # a smaller budget is not divided


def stage_budgets(
    problem: Problem, budget: Budget, has_plan: Callable[[], bool]
) -> Iterator[Budget]:
    """Share a budget among the stages. `has_plan` is asked once the first stage is over."""
    count = budget.evaluations
    if not any(map(_is_refined, problem.assets)) or (count and count < FEWEST_EVALUATIONS):
        yield budget
        return

    yield budget.part(FIRST_SHARE)
    for share in REFINING if has_plan() else HUNTING:
        yield budget.part(share * (1 - FIRST_SHARE))


def on_finer_grid(problem: Problem, stage: int, around: Schedule | None) -> Problem:
    """Return the problem with the values that `around` uses, and others close beside them.

    Each stage halves the distance between them.
    """
    assets = [
        with_values(asset, _values(problem, asset, stage, around[asset.id]))
        if around and asset.id in around and _is_refined(asset)
        else asset
        for asset in problem.assets
    ]
    return replace(problem, assets=tuple(assets))


def with_values(asset: Asset, running: Iterable[float]) -> Asset:
    """Return the asset with these running values, and any that its windows name."""
    named = (window.value for window in asset.windows if window.value is not None)
    return replace(asset, values=(asset.values[0], *sorted({*running, *named})))


def _is_refined(asset: Asset) -> bool:
    return asset.continuous and len(asset.values) > 2


def _values(problem: Problem, asset: Asset, stage: int, steps: Steps) -> list[float]:
    usual = asset.values[1:]
    low, high = usual[0], usual[-1]
    gap = (high - low) / (len(usual) - 1) / 2**stage
    held_s = Counter[float]()
    for from_s, until_s, value in steps.spans(problem.horizon_s):
        if asset.is_running(value):
            held_s[min(max(value, low), high)] += until_s - from_s
    used = [value for value, _ in held_s.most_common()]
    if not used:
        return list(usual)
    if not stage:  # the last plan's values take the places of the steps nearest to them
        values = used[: len(usual)]
        kept = [v for v in usual if v in (low, high) or min(abs(v - u) for u in values) > gap / 2]
        return sorted({*values, *kept})
    values = list(used)
    for near in (round(value + side * gap, 12) for value in used for side in (-1, 1)):
        near = min(max(near, low), high)
        is_new = min(abs(near - other) for other in values) > gap / 4
        if is_new and len(values) < max(len(usual) + 1, len(used) + 2):
            values.append(near)
    return sorted(values)
