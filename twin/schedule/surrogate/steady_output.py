"""The penalties for a source whose output changes too far or too often."""

import numpy as np

from twin.formulation.constraints.steady_output import (
    JUMP_SHARE,
    LEAST_JUMP_M3S,
    ONE_CHANGE_S,
    change_times_s,
)
from twin.formulation.rows import ChannelChange
from twin.schedule.compiling import compiled
from twin.schedule.surrogate.layout import UNSEEN
from twin.steps import DAY_S, HOUR_S, Floats, Ints

# The first output and the last; the changes so far; and for the last two moves, when and from what.
FIRST, LAST, CHANGES, CHANGED_S, MOVED_S, MOVED_FROM, EARLIER_S, EARLIER_FROM = range(8)
SLOTS = 8
NOTABLE = 0.2  # of the largest change: a smaller move is not remembered


def first_slots(limit: ChannelChange) -> Floats:
    """Return the slots as they stand after a channel's recent past."""
    slots = np.zeros(SLOTS)
    slots[[FIRST, LAST]], slots[[CHANGED_S, MOVED_S, EARLIER_S]] = -1, -DAY_S
    for second, output_m3s in limit.past:
        follow_output(slots, float(output_m3s), float(second), min(limit.most, UNSEEN), UNSEEN)
    slots[CHANGES] = 0
    return slots


def most_changes(limit: ChannelChange, edges_s: Ints) -> Floats:
    """Return the jumps allowed by each period's end. Past ones count until they are a day old."""
    if np.isinf(limit.most_jumps):
        return np.full(len(edges_s), UNSEEN)
    past = np.array(limit.past, float).reshape(-1, 2)
    earlier_s = np.array(change_times_s(past[:, 0], past[:, 1]))
    recent = (earlier_s > edges_s[:, None] - DAY_S).sum(axis=1)
    days = np.maximum(1, np.ceil((edges_s - HOUR_S) / DAY_S))
    return np.asarray(np.maximum(limit.most_jumps * days - recent, 0), float)


@compiled
def follow_output(
    slots: Floats, now_m3s: float, second: float, most_m3s: float, most: float
) -> float:
    """Note the output of a new step, and return its penalty.

    That is about 1 for one change too many, or for one that is twice too large.
    """
    before_m3s, beyond = slots[LAST], 0.0
    slots[LAST] = now_m3s
    if before_m3s < 0:
        slots[FIRST] = now_m3s
        return beyond
    change_m3s = abs(now_m3s - before_m3s)
    is_jump = change_m3s > max(JUMP_SHARE * max(now_m3s, before_m3s), LEAST_JUMP_M3S)
    if is_jump and second - slots[CHANGED_S] >= ONE_CHANGE_S:
        slots[CHANGES], slots[CHANGED_S] = slots[CHANGES] + 1, second
        beyond += slots[CHANGES] > most
    if change_m3s > NOTABLE * most_m3s:
        if second - slots[MOVED_S] <= HOUR_S:
            change_m3s = max(change_m3s, abs(now_m3s - slots[MOVED_FROM]))
        if second - slots[EARLIER_S] <= HOUR_S:
            change_m3s = max(change_m3s, abs(now_m3s - slots[EARLIER_FROM]))
        slots[EARLIER_S], slots[EARLIER_FROM] = slots[MOVED_S], slots[MOVED_FROM]
        slots[MOVED_S], slots[MOVED_FROM] = second, before_m3s
        if change_m3s > most_m3s:
            beyond += change_m3s / most_m3s - 0.8
    return beyond
