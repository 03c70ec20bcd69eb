"""The moves that make a trial from a schedule: local edits, the differential move and crossover."""

import math
from typing import NamedTuple

import numpy as np

from twin.schedule.compiling import compiled, helper, inlined
from twin.schedule.encoding.genes import LEVEL, TIME, Genes, SwitchingRules
from twin.schedule.encoding.interlocking import obey_interlocks
from twin.schedule.encoding.repair import repair
from twin.schedule.encoding.rows import (
    first_difference_s,
    paint,
    paint_from,
    running_s,
    segment_at,
    segments,
    shift_edge,
)
from twin.steps import HOUR_S, Ints

REPAIRS = 4
LONGEST_SHIFT_S = 4 * HOUR_S
NEARBY_S = 20 * 60


class MoveShares(NamedTuple):
    """How often each kind of move is made."""

    differential: float = 0.1
    crossover: float = 0.05
    # Of the local edits. The rest are one edit that is balanced.
    swap: float = 0.06
    slide: float = 0.14
    together: float = 0.07
    two_edits: float = 0.12


@inlined
def below(limit: int) -> int:
    """Draw a whole number from 0 up to, but not including, `limit`."""
    return int(np.random.random() * limit)


@helper
def _one_of(listed: Ints) -> int:
    count = 0
    while listed[count] >= 0:
        count += 1
    return int(listed[below(count)])


@inlined
def _on_grid(rules: SwitchingRules, seconds: float) -> int:
    return math.floor(seconds / rules.grid_s + np.random.random()) * rules.grid_s


@helper
def _some_length_s(rules: SwitchingRules, least_s: int) -> int:
    """Draw a length of time.

    Short and long ones both come, so one rule serves at any temperature.
    """
    least_s = max(least_s, rules.grid_s)
    return _on_grid(
        rules, least_s * max(2.0, LONGEST_SHIFT_S / least_s) ** np.random.random() ** 1.5
    )


@helper
def _some_shift_s(rules: SwitchingRules) -> int:
    return _some_length_s(rules, rules.grid_s) * (1 - 2 * below(2))


@helper
def _some_place_s(rules: SwitchingRules, length_s: int) -> int:
    """Draw where a stretch begins: anywhere, or so that it meets a change of price."""
    if np.random.random() < 0.3:
        return int(rules.marks_s[below(len(rules.marks_s))] - length_s * below(2))
    return _on_grid(rules, np.random.random() * (rules.horizon_s - length_s))


@helper
def _nearest_edge(row: Genes, second: int, horizon_s: int) -> int:
    count, k = segments(row, horizon_s), segment_at(row, min(second, horizon_s - 1))
    if k + 1 < count and (k == 0 or row[TIME, k + 1] - second < second - row[TIME, k]):
        return k + 1
    return k


@helper
def _lengthen(rules: SwitchingRules, row: Genes, by_s: int) -> None:
    """Add running time, or take it away, at any edge."""
    count = segments(row, rules.horizon_s)
    if count > 1:
        k = 1 + below(count - 1)
        shift_edge(row, k, by_s if row[LEVEL, k - 1] > row[LEVEL, k] else -by_s, rules.horizon_s)


@helper
def _other_level(rules: SwitchingRules, asset: int, level: int) -> int:
    return int((level + 1 + below(rules.levels[asset] - 1)) % rules.levels[asset])


@helper
def _edit(rules: SwitchingRules, asset: int, row: Genes) -> None:
    """Change one row in a way that changes how much is pumped."""
    horizon_s = rules.horizon_s
    count, choice = segments(row, horizon_s), np.random.random()
    if count > 1 and choice < 0.62:
        shift_edge(row, 1 + below(count - 1), _some_shift_s(rules), horizon_s)
    elif count > 1 and choice < 0.68:
        k, by_s = 1 + below(count - 1), LONGEST_SHIFT_S
        for mark_s in rules.marks_s:
            if 0 < abs(mark_s - row[TIME, k]) < abs(by_s):
                by_s = mark_s - row[TIME, k]
        shift_edge(row, k, by_s, horizon_s)
    elif choice < 0.78:
        k = below(count)
        paint(
            row,
            row[TIME, k],
            row[TIME, k + 1],
            _other_level(rules, asset, row[LEVEL, k]),
            horizon_s,
        )
    else:
        length_s = _some_length_s(rules, rules.min_dwell_s[asset, below(2)])
        from_s = _some_place_s(rules, length_s)
        level = row[LEVEL, segment_at(row, min(max(from_s, 0), horizon_s - 1))]
        paint(row, from_s, from_s + length_s, _other_level(rules, asset, level), horizon_s)


@helper
def _edit_and_balance(rules: SwitchingRules, asset: int, trial: Genes) -> None:
    """Edit a row, and usually give back the running time that the edit took.

    Tanks are tight at the optimum, so most good moves leave the volume pumped as it was.
    """
    row = trial[asset]
    before_s = running_s(row, rules.horizon_s)
    _edit(rules, asset, row)
    if np.random.random() < 0.25 or not repair(rules, asset, row, REPAIRS):
        return
    owed_s, choice = float(before_s - running_s(row, rules.horizon_s)), np.random.random()
    if choice > 0.6:
        asset = _one_of(rules.parallel[asset] if choice < 0.85 else rules.neighbours[asset])
    if choice > 0.85 or np.random.random() < 0.5:
        owed_s *= math.exp((np.random.random() - 0.5) * (2.5 if choice > 0.85 else 1.0))
    _lengthen(rules, trial[asset], _on_grid(rules, owed_s))


@helper
def _slide(rules: SwitchingRules, asset: int, trial: Genes) -> None:
    """Move a whole run or rest, a little or anywhere, to this asset or one beside it."""
    row, horizon_s = trial[asset], rules.horizon_s
    count = segments(row, horizon_s)
    k = below(count)
    from_s, length_s, level = row[TIME, k], row[TIME, k + 1] - row[TIME, k], row[LEVEL, k]
    around = row[LEVEL, k - 1 if k else min(1, count - 1)]
    paint(row, from_s, from_s + length_s, around, horizon_s)
    if np.random.random() < 0.6:
        from_s += _some_shift_s(rules)
    else:
        asset = _one_of(rules.parallel[asset])
        from_s = _some_place_s(rules, length_s)
    paint(trial[asset], from_s, from_s + length_s, min(level, rules.levels[asset] - 1), horizon_s)


@helper
def _shift_together(rules: SwitchingRules, asset: int, trial: Genes) -> None:
    """Move the switches that fall near one time, as pumps in series need."""
    horizon_s = rules.horizon_s
    second = trial[asset, TIME, below(segments(trial[asset], horizon_s))]
    by_s = _some_shift_s(rules)
    for other in rules.neighbours[asset]:
        if other >= 0:
            k = _nearest_edge(trial[other], second, horizon_s)
            if k and abs(trial[other, TIME, k] - second) <= NEARBY_S:
                shift_edge(trial[other], k, by_s, horizon_s)


@helper
def _swap(rules: SwitchingRules, asset: int, trial: Genes, parent: Genes) -> None:
    """Let two parallel assets trade duties for a while, which frees starts and evens wear."""
    other, horizon_s = _one_of(rules.parallel[asset]), rules.horizon_s
    if rules.levels[other] == rules.levels[asset]:
        from_s = parent[asset, TIME, below(segments(parent[asset], horizon_s))]
        if below(2):
            from_s = _on_grid(rules, np.random.random() * horizon_s)
        until_s = parent[other, TIME, 1 + below(segments(parent[other], horizon_s))]
        from_s, until_s = min(from_s, until_s), max(from_s, until_s)
        paint_from(trial[asset], parent[other], from_s, until_s, horizon_s)
        paint_from(trial[other], parent[asset], from_s, until_s, horizon_s)


@compiled
def local_move(rules: SwitchingRules, shares: MoveShares, trial: Genes, parent: Genes) -> None:
    """Make one random local edit: swap two pumps' duties, slide a run, or shift some switches."""
    asset, choice = below(len(trial)), np.random.random()
    if choice < shares.swap and rules.parallel[asset, 1] >= 0:
        _swap(rules, asset, trial, parent)
    elif choice < shares.swap + shares.slide:
        _slide(rules, asset, trial)
    elif choice < shares.swap + shares.slide + shares.together:
        _shift_together(rules, asset, trial)
    else:
        _edit_and_balance(rules, asset, trial)
        if choice > 1 - shares.two_edits:
            _edit_and_balance(rules, _one_of(rules.neighbours[asset]), trial)


@helper
def differential_move(
    rules: SwitchingRules, trial: Genes, plus: Genes, minus: Genes, scale: float
) -> None:
    """Shift a station's switch times by the scaled difference of two others' nearest ones."""
    horizon_s = rules.horizon_s
    for asset in rules.parallel[below(len(trial))]:
        if asset < 0:
            break
        row = trial[asset]
        for k in range(segments(row, horizon_s) - 1, 0, -1):
            second = row[TIME, k]
            to_s = plus[asset, TIME, _nearest_edge(plus[asset], second, horizon_s)]
            from_s = minus[asset, TIME, _nearest_edge(minus[asset], second, horizon_s)]
            if second < horizon_s and max(abs(to_s - second), abs(from_s - second)) < HOUR_S:
                shift_edge(row, k, _on_grid(rules, scale * (to_s - from_s)), horizon_s)


@helper
def crossover(rules: SwitchingRules, trial: Genes, donor: Genes) -> None:
    """Take a station or its surroundings from another member, for all or part of the day."""
    asset, horizon_s = below(len(trial)), rules.horizon_s
    from_s, until_s = 0, horizon_s
    if below(2):
        from_s = _some_place_s(rules, 0)
        until_s = horizon_s if below(2) else from_s + 3 * _some_length_s(rules, HOUR_S)
    for each in rules.parallel[asset] if below(3) else rules.neighbours[asset]:
        if each >= 0:
            paint_from(trial[each], donor[each], from_s, until_s, horizon_s)


@compiled
def mend(rules: SwitchingRules, trial: Genes, parent: Genes) -> int:
    """Repair what a move changed, and return the second at which the trial first differs.

    That is the horizon if the trial cannot be used.
    """
    earliest_s = rules.horizon_s
    obey_interlocks(rules, trial, parent)
    for asset in range(len(trial)):
        if first_difference_s(trial[asset], parent[asset], rules.horizon_s) < rules.horizon_s:
            if not repair(rules, asset, trial[asset], REPAIRS) and not parent[asset, LEVEL, -1]:
                return rules.horizon_s
            differs_s = first_difference_s(trial[asset], parent[asset], rules.horizon_s)
            earliest_s = min(earliest_s, differs_s)
    return earliest_s
