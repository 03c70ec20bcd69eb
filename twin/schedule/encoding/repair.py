"""Make a row obey the limits on switching. They are repaired, and never traded against cost."""

from twin.schedule.compiling import compiled, helper, inlined
from twin.schedule.encoding.genes import ANY_LEVEL, LEVEL, TIME, UNKNOWN, Genes, SwitchingRules
from twin.schedule.encoding.rows import paint, segment_at, segments
from twin.steps import DAY_S, HOUR_S

SOUND = -1
BEYOND_REPAIR = -2


@compiled
def repair(rules: SwitchingRules, asset: int, row: Genes, attempts: int) -> bool:
    """Drop offending segments one by one, and tell whether that was enough.

    The answer is also noted in the row's last level.
    """
    for _ in range(attempts):
        _paint_windows(rules, asset, row)
        count = segments(row, rules.horizon_s)
        k = _short_spell(rules, asset, row, count)
        if k == SOUND:
            k = _extra_start(rules, asset, row, count)
        if k == SOUND and rules.levels[asset] > 2:
            k = _extra_change(rules, asset, row, count)
        if k == SOUND:
            row[LEVEL, -1] = 0
            return True
        if k == BEYOND_REPAIR:
            break
        _drop(rules, asset, row, k, count)
    _paint_windows(rules, asset, row)
    row[LEVEL, -1] = 1
    return False


@helper
def _drop(rules: SwitchingRules, asset: int, row: Genes, k: int, count: int) -> None:
    if count == 1:
        level = max(rules.past_level[asset], 0)
    elif k == 0 or (
        k + 1 < count and row[LEVEL, k] and row[LEVEL, k + 1] and not row[LEVEL, k - 1]
    ):
        level = row[LEVEL, k + 1]
    else:
        level = row[LEVEL, k - 1]
    paint(row, row[TIME, k], row[TIME, k + 1], level, rules.horizon_s)


@inlined
def _fits(level: int, wanted: int) -> bool:
    return level == wanted or (wanted == ANY_LEVEL and level > 0)


@helper
def _paint_windows(rules: SwitchingRules, asset: int, row: Genes) -> None:
    windows, horizon_s = rules.windows[asset], rules.horizon_s
    w = 0
    while windows[w] >= 0:
        second, until_s, wanted = windows[w], min(windows[w + 1], horizon_s), windows[w + 2]
        while second < until_s:
            k = segment_at(row, second)
            end_s = min(row[TIME, k + 1], until_s)
            if not _fits(row[LEVEL, k], wanted):
                level = wanted
                if wanted == ANY_LEVEL:
                    level = max(row[LEVEL, k - 1] if k else rules.past_level[asset], 0)
                    level = level or row[LEVEL, k + 1] or rules.levels[asset] - 1
                paint(row, second, end_s, level, horizon_s)
            second = end_s
        w += 3


@helper
def obeys_windows(rules: SwitchingRules, asset: int, row: Genes) -> bool:
    """Tell whether a row keeps its asset's outages and forced runs."""
    windows, w = rules.windows[asset], 0
    while windows[w] >= 0:
        for k in range(segments(row, rules.horizon_s)):
            overlaps = max(row[TIME, k], windows[w]) < min(row[TIME, k + 1], windows[w + 1])
            if overlaps and not _fits(row[LEVEL, k], windows[w + 2]):
                return False
        w += 3
    return True


@inlined
def _level_before(rules: SwitchingRules, asset: int, row: Genes, k: int, count: int) -> int:
    if k:
        return int(row[LEVEL, k - 1])
    if rules.repeating:
        return int(row[LEVEL, count - 1])
    return int(row[LEVEL, 0] if rules.past_level[asset] == UNKNOWN else rules.past_level[asset])


@helper
def _short_spell(rules: SwitchingRules, asset: int, row: Genes, count: int) -> int:
    """Find the first segment of a run or rest that is too short."""
    first = last = -1
    for k in range(count):
        if (row[LEVEL, k] > 0) == (_level_before(rules, asset, row, k, count) > 0):
            continue
        if last < 0:
            first = k
        elif row[TIME, k] - row[TIME, last] < rules.min_dwell_s[asset, min(row[LEVEL, last], 1)]:
            return last
        last = k
    if rules.repeating and last >= 0:
        round_the_clock_s = row[TIME, first] + rules.horizon_s - row[TIME, last]
        if round_the_clock_s < rules.min_dwell_s[asset, min(row[LEVEL, last], 1)]:
            return last
    return SOUND


@inlined
def is_start(rules: SwitchingRules, asset: int, row: Genes, k: int, count: int) -> bool:
    """Tell whether segment `k` begins with a start."""
    return bool(row[LEVEL, k] > 0 and _level_before(rules, asset, row, k, count) == 0)


@helper
def _extra_start(rules: SwitchingRules, asset: int, row: Genes, count: int) -> int:
    """Find the shortest of the segments that lead up to one start too many."""
    ages_s = rules.past_ages_s[asset]
    for k in range(count):
        if not is_start(rules, asset, row, k, count):
            continue
        in_day = in_hour = past = 0
        while ages_s[past] >= 0:
            in_day += ages_s[past] + row[TIME, k] < DAY_S
            in_hour += ages_s[past] + row[TIME, k] < HOUR_S
            past += 1
        for other in range(count if rules.repeating else k + 1):
            if is_start(rules, asset, row, other, count):
                age_s = row[TIME, k] - row[TIME, other] + rules.horizon_s * (other > k)
                in_day += age_s < DAY_S
                in_hour += age_s < HOUR_S
        if in_hour > rules.max_hourly_starts[asset]:
            return k
        if in_day > rules.max_starts[asset]:
            return _shortest(row, 0 if rules.repeating or k == 0 else 1, k + 1)
    return SOUND


@helper
def _shortest(row: Genes, first: int, count: int) -> int:
    best = first
    for k in range(first, count):
        if row[TIME, k + 1] - row[TIME, k] < row[TIME, best + 1] - row[TIME, best]:
            best = k
    return best


@inlined
def _is_change(rules: SwitchingRules, asset: int, row: Genes, k: int, count: int) -> bool:
    """Tell whether segment `k` begins with a change of speed that no order has asked for."""
    before, windows, w = _level_before(rules, asset, row, k, count), rules.windows[asset], 0
    while windows[w] >= 0:
        if windows[w + 2] > 0 and (row[TIME, k] == windows[w] or row[TIME, k] == windows[w + 1]):
            return False
        w += 3
    return bool(before > 0 and row[LEVEL, k] > 0 and before != row[LEVEL, k])


@helper
def _extra_change(rules: SwitchingRules, asset: int, row: Genes, count: int) -> int:
    """Find a change of speed or setting that is too large, too soon, or one too many."""
    changes = oldest = 0
    for k in range(count):
        if not _is_change(rules, asset, row, k, count):
            continue
        before = _level_before(rules, asset, row, k, count)
        if (
            abs(rules.values[asset, row[LEVEL, k]] - rules.values[asset, before])
            > rules.max_step[asset]
        ):
            return k if k or count > 1 else BEYOND_REPAIR
        changes += 1
        while rules.horizon_s > DAY_S + HOUR_S and row[TIME, k] - row[TIME, oldest] >= DAY_S:
            changes -= _is_change(rules, asset, row, oldest, count)
            oldest += 1
        if changes > rules.max_changes[asset]:
            return k
        if row[TIME, k + 1] - row[TIME, k] < rules.min_hold_s[asset] and k + 1 < count:
            return k
        if k > 1 and row[TIME, k] - row[TIME, k - 1] < rules.min_hold_s[asset]:
            return k
    return SOUND
