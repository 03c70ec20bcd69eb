"""The limits on switching, checked in plain Python, apart from the search that obeys them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from twin.formulation.margin import Margin
from twin.formulation.problem import Asset, Problem, Window
from twin.steps import DAY_S, HOUR_S, Steps


def switches(problem: Problem, asset: Asset, steps: Steps) -> list[tuple[int, bool]]:
    """Each start (True) and stop within the horizon."""
    events = [(s, asset.is_running(value)) for s, _, value in steps.spans(problem.horizon_s)]
    if problem.repeating:
        before = events[-1][1]
    else:
        before = asset.is_running(asset.past.value) if asset.past else events[0][1]
    return [now for last, now in pairwise([(0, before), *events]) if now[1] != last[1]]


def start_times_s(problem: Problem, asset: Asset, steps: Steps) -> list[int]:
    return [second for second, running in switches(problem, asset, steps) if running]


def lock_of(problem: Problem, asset: Asset) -> Window | None:
    """The rest of a run or rest that is under way, on the plan's grid. An outage ends a run."""
    if asset.past is None or problem.repeating:
        return None
    running = asset.is_running(asset.past.value)
    left_s = (asset.min_run_s if running else asset.min_rest_s) - asset.past.held_s
    if left_s <= 0:
        return None
    until_s = math.ceil(left_s / problem.grid_s) * problem.grid_s
    if running:
        outages = [
            w.from_s // problem.grid_s * problem.grid_s for w in asset.windows if not w.running
        ]
        until_s = min([until_s, *outages])
    return Window(0, until_s, running)


def binding_windows(problem: Problem, asset: Asset) -> list[Window]:
    """An asset's windows, where a forced run waits for a rest, and gives way to an outage."""
    lock = lock_of(problem, asset)
    stops = [widened(w, problem.grid_s) for w in asset.windows if not w.running]
    runs = [w for w in asset.windows if w.running]
    for stop in [*stops, lock] if lock and not lock.running else stops:
        before = [replace(w, until_s=min(w.until_s, stop.from_s)) for w in runs]
        after = [replace(w, from_s=max(w.from_s, stop.until_s)) for w in runs]
        runs = [w for w in before + after if w.from_s < w.until_s]
    return runs + [w for w in asset.windows if not w.running]


def widened(window: Window, grid_s: int) -> Window:
    """To whole steps of the grid."""
    from_s, until_s = window.from_s // grid_s * grid_s, -(-window.until_s // grid_s) * grid_s
    return replace(window, from_s=from_s, until_s=until_s)


def switching_margins(problem: Problem, asset: Asset, steps: Steps) -> Iterator[Margin]:
    yield from _starts(problem, asset, steps)
    yield from _dwells(problem, asset, steps)
    yield from _windows(problem, asset, steps)
    if len(asset.values) > 2:
        yield from _changes(problem, asset, steps)


def _starts(problem: Problem, asset: Asset, steps: Steps) -> Iterator[Margin]:
    planned = start_times_s(problem, asset, steps)
    earlier = [-age for age in asset.past.start_ages_s] if asset.past else []
    if problem.repeating:
        earlier = [second - problem.horizon_s for second in planned]
    day_s = min(DAY_S, problem.horizon_s) if problem.repeating else DAY_S
    for limit, span_s, most in (
        ("starts in 24 h", day_s, asset.max_starts),
        ("starts in an hour", HOUR_S, asset.max_starts_per_hour),
    ):
        if most is not None:
            counts = [(sum(t - span_s < s <= t for s in [*earlier, *planned]), t) for t in planned]
            count, at_s = max(counts, default=(0, 0))
            yield Margin.at_most(limit, asset.id, at_s, count, most, "")


def _dwells(problem: Problem, asset: Asset, steps: Steps) -> Iterator[Margin]:
    changes: list[tuple[float, bool]] = list(switches(problem, asset, steps))
    if problem.repeating and changes:
        changes.insert(0, (changes[-1][0] - problem.horizon_s, changes[-1][1]))
    elif asset.past and asset.past.held_s < DAY_S:
        changes.insert(0, (-asset.past.held_s, asset.is_running(asset.past.value)))
    for limit, running, least_s in (
        ("minimum run", True, asset.min_run_s),
        ("minimum rest", False, asset.min_rest_s),
    ):
        spans = [
            (until_s - from_s, int(until_s))
            for (from_s, state), (until_s, _) in pairwise(changes)
            if state == running and not (from_s <= 0 and _is_forced(problem, asset, until_s, state))
        ]
        if spans:
            length_s, at_s = min(spans)
            yield Margin.at_least(limit, asset.id, at_s, length_s / 60, least_s / 60, "min")


def _is_forced(problem: Problem, asset: Asset, second: float, running: bool) -> bool:
    """An outage ends a run under way however short it is. A forced run still waits for a rest."""
    return (
        running
        and not problem.repeating
        and any(not w.running and 0 <= w.from_s - second < problem.grid_s for w in asset.windows)
    )


def _windows(problem: Problem, asset: Asset, steps: Steps) -> Iterator[Margin]:
    for window in binding_windows(problem, asset):
        against = [
            (max(from_s, window.from_s), min(until_s, window.until_s))
            for from_s, until_s, value in steps.spans(problem.horizon_s)
            if not asset.keeps(window, value)
        ]
        if against := [(from_s, until_s) for from_s, until_s in against if from_s < until_s]:
            limit = "time off in a forced run" if window.running else "time run when forbidden"
            minutes = sum(until_s - from_s for from_s, until_s in against) / 60
            yield Margin.at_most(limit, asset.id, against[0][0], minutes, 0, "min")


def _changes(problem: Problem, asset: Asset, steps: Steps) -> Iterator[Margin]:
    events = [(s, value) for s, _, value in steps.spans(problem.horizon_s)]
    pinned = (widened(w, problem.grid_s) for w in asset.windows if w.value is not None)
    ordered_s = {edge for window in pinned for edge in (window.from_s, window.until_s)}
    moves = [
        (second, abs(value - before), second - since_s)
        for (since_s, before), (second, value) in pairwise(events)
        if asset.is_running(before) and asset.is_running(value) and second not in ordered_s
    ]
    if moves:
        day_s = DAY_S if problem.horizon_s > DAY_S + HOUR_S else problem.horizon_s
        count, at_s = max((sum(t - day_s < s <= t for s, _, _ in moves), t) for t, _, _ in moves)
        yield Margin.at_most("changes of setting", asset.id, at_s, count, asset.max_changes, "")
        at_s, size, _ = max(moves, key=lambda move: move[1])
        if size > asset.max_step:
            yield Margin.at_most(
                "change of setting", asset.id, at_s, size, asset.max_step, "", 1e-9
            )
