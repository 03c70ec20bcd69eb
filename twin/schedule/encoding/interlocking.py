"""Make a trial obey the interlocks, by carrying a change of one asset over to its partners."""

import numpy as np

from twin.schedule.compiling import compiled, helper
from twin.schedule.encoding.genes import LEVEL, TIME, Genes, SwitchingRules
from twin.schedule.encoding.rows import paint, segment_at
from twin.steps import Ints

MOST_CHANGES = 24  # for one interlock in one pass
PASSES = 2  # mending one interlock can break another


@helper
def _level_at(genes: Genes, asset: int, second: int) -> int:
    return int(genes[asset, LEVEL, segment_at(genes[asset], second)])


@helper
def _running(genes: Genes, assets: Ints, second: int, until_s: int) -> tuple[int, int]:
    """Count those of the assets that run, and find until when all stay as they are."""
    count = 0
    for asset in assets:
        if asset >= 0:
            k = segment_at(genes[asset], second)
            count += genes[asset, LEVEL, k] > 0
            until_s = min(until_s, genes[asset, TIME, k + 1])
    return count, until_s


@helper
def _is_free(rules: SwitchingRules, asset: int, second: int, until_s: int) -> tuple[bool, int]:
    """Tell whether no window keeps an asset off, and find until when that stays so."""
    windows, w, is_free = rules.windows[asset], 0, True
    while windows[w] >= 0:
        if windows[w + 2] == 0 and second < windows[w + 1]:
            is_free = is_free and second < windows[w]
            until_s = min(until_s, windows[w] if second < windows[w] else windows[w + 1])
        w += 3
    return is_free, until_s


@helper
def _least(rules: SwitchingRules, lock: int, second: int, until_s: int) -> tuple[int, int]:
    """Count how many of an interlock's assets must run, and find until when that stays so."""
    free = 0
    for asset in rules.lock_assets[lock]:
        if asset >= 0 and rules.lock_least[lock] > 0:
            is_free, until_s = _is_free(rules, asset, second, until_s)
            free += is_free
    return min(rules.lock_least[lock], free), until_s


@helper
def _next_breach(rules: SwitchingRules, genes: Genes, lock: int, from_s: int) -> tuple[int, int]:
    """Find the next span in which an interlock is broken. It is at the horizon if none is."""
    while from_s < rules.horizon_s:
        counted, until_s = _running(genes, rules.lock_assets[lock], from_s, rules.horizon_s)
        excusing, until_s = _running(genes, rules.lock_unless[lock], from_s, until_s)
        least, until_s = _least(rules, lock, from_s, until_s)
        if counted < least or (counted > rules.lock_most[lock] and not excusing):
            return from_s, until_s
        from_s = until_s
    return from_s, from_s


@helper
def breach_s(rules: SwitchingRules, genes: Genes) -> int:
    """Return for how long a schedule breaks its interlocks."""
    total_s = 0
    for lock in range(len(rules.lock_most)):
        until_s = 0
        while until_s < rules.horizon_s:
            from_s, until_s = _next_breach(rules, genes, lock, until_s)
            total_s += until_s - from_s
    return total_s


@helper
def _pick(assets: Ints, trial: Genes, parent: Genes, second: int, running: bool) -> int:
    """Pick an asset that is in the given state both in the trial and in its parent, or -1."""
    chosen, seen = -1, 0
    for asset in assets:
        if asset >= 0:
            now, before = _level_at(trial, asset, second), _level_at(parent, asset, second)
            if (now > 0) == running and (before > 0) == running:
                seen += 1
                chosen = asset if np.random.random() * seen < 1 else chosen
    return chosen


@helper
def _stand_in(rules: SwitchingRules, lock: int, trial: Genes, parent: Genes, second: int) -> int:
    """Pick an idle asset that is free to run, if possible not one that the move has stopped."""
    chosen, best = -1, -1.0
    for asset in rules.lock_assets[lock]:
        if asset >= 0 and not _level_at(trial, asset, second):
            merit = np.random.random() + (_level_at(parent, asset, second) == 0)
            if merit > best and _is_free(rules, asset, second, rules.horizon_s)[0]:
                chosen, best = asset, merit
    return chosen


@helper
def _usual_level(rules: SwitchingRules, genes: Genes, asset: int, second: int) -> int:
    row, k = genes[asset], segment_at(genes[asset], second)
    beside = row[LEVEL, k - 1] if k else row[LEVEL, k + 1]
    return int(beside if beside else rules.levels[asset] - 1)


@compiled
def obey_interlocks(rules: SwitchingRules, trial: Genes, parent: Genes) -> None:
    """Start or stop partners until a trial keeps its interlocks.

    What the move itself changed stays, if anything else can give way.
    """
    for turn in range(PASSES * len(rules.lock_most)):
        lock, from_s = turn % len(rules.lock_most), 0
        for _ in range(MOST_CHANGES):
            from_s, until_s = _next_breach(rules, trial, lock, from_s)
            if from_s >= rules.horizon_s:
                break
            counted = _running(trial, rules.lock_assets[lock], from_s, until_s)[0]
            if counted < rules.lock_least[lock]:
                stop, start = -1, _stand_in(rules, lock, trial, parent, from_s)
            else:
                stop = _pick(rules.lock_assets[lock], trial, parent, from_s, True)
                start = _pick(rules.lock_unless[lock], trial, parent, from_s, False)
            if start >= 0 and (stop < 0 or np.random.random() < 0.3):
                level = _usual_level(rules, trial, start, from_s)
                paint(trial[start], from_s, until_s, level, rules.horizon_s)
                continue
            if stop < 0:
                stop = _pick(rules.lock_assets[lock], trial, trial, from_s, True)
            if stop < 0:
                break
            paint(trial[stop], from_s, until_s, 0, rules.horizon_s)
