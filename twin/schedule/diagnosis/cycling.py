"""Prove that a tank is so small that what feeds it must switch more than it may."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from twin.formulation.constraint import Constraint, Limit
from twin.formulation.constraints.steady_output import (
    LEAST_JUMP_M3S,
    ONE_CHANGE_S,
    OutputChanges,
    OutputRamp,
)
from twin.formulation.constraints.switching import MinimumRest, MinimumRun, StartsADay
from twin.schedule.diagnosis.allowed import Allowed
from twin.schedule.diagnosis.cause import (
    CHANGE_TOO_LARGE,
    SPELL_TOO_LONG,
    TOO_FEW_CHANGES,
    TOO_FEW_STARTS,
    Cause,
)
from twin.schedule.diagnosis.layout import Zone, ZoneLayout
from twin.steps import DAY_S, HOUR_S, Floats

CELL_S = 60


def too_much_switching(layout: ZoneLayout, allowed: Allowed, zone: Zone) -> Cause | None:
    """Count the fewest switches that keep a zone's tanks in their bands, against the limits.

    A run lasts at most until the tanks are full, and a rest until they are at their reserve.
    """
    if not _is_closed(layout, zone):
        return None
    seconds = np.arange(0, min(DAY_S, allowed.problem.horizon_s), CELL_S)
    rows = np.searchsorted([period.until_s for period in allowed.periods], seconds, "right")
    least_m3s = min(map(layout.least_m3s, zone.inlets))
    onward_m3s = layout.most_m3s(tuple(zone.outlets)) if zone.outlets else 0.0
    falls_m3 = np.append(0, np.cumsum((zone.demand_m3s - zone.optional_m3s)[rows] * CELL_S))
    rises_m3 = np.append(0, np.cumsum((least_m3s - onward_m3s - zone.demand_m3s[rows]) * CELL_S))
    low_m3, high_m3, start_m3 = layout.room_m3(zone)
    room_m3 = high_m3 - low_m3
    on_first = _fewest_spells((rises_m3, falls_m3), high_m3 - start_m3, room_m3)
    off_first = _fewest_spells((falls_m3, rises_m3), start_m3 - low_m3, room_m3)
    starts, switches = min((on_first - 1) // 2, off_first // 2), min(on_first, off_first) - 1

    def on(kind: type[Constraint], places: list[str]) -> list[Limit]:
        return [
            each.limit for each in kind.of(allowed.problem) if each.limit and each.place in places
        ]

    def causes() -> Iterator[tuple[str, float, float, list[Limit]]]:
        given = on(StartsADay, zone.inlets)
        if starts > (most := sum(limit.bound for limit in given)):
            yield TOO_FEW_STARTS, starts, most, given
        spells: tuple[tuple[type[Constraint], Floats], ...] = ((MinimumRun, rises_m3),)
        # Of several pumps, one may start as soon as another stops.
        spells += ((MinimumRest, falls_m3),) if len(zone.inlets) == 1 else ()
        for kind, moved_m3 in spells if switches >= 3 else ():  # a whole run, and a whole rest
            given = on(kind, zone.inlets)
            if len(given) == len(zone.inlets):
                least = min(limit.bound for limit in given)
                if (longest := _longest_cells(moved_m3, room_m3) * CELL_S / 60) < least:
                    yield SPELL_TOO_LONG, longest, least, given
        source = _sole_source(layout, zone) if switches else []
        for limit in on(OutputRamp, source):
            if least_m3s * HOUR_S > limit.bound:
                yield CHANGE_TOO_LARGE, least_m3s * HOUR_S, limit.bound, [limit]
        first = layout.assets[zone.inlets[0]]
        is_slow = len(zone.inlets) == 1 and min(first.min_run_s, first.min_rest_s) >= ONE_CHANGE_S
        for limit in on(OutputChanges, source) if least_m3s > LEAST_JUMP_M3S else ():
            if (changes := switches if is_slow else 1) > limit.bound:
                yield TOO_FEW_CHANGES, changes, limit.bound, [limit]

    for kind, value, bound, given in causes():
        return Cause(kind, zone.places, 0, value, bound, tuple(zone.inlets), tuple(given))
    return None


def _is_closed(layout: ZoneLayout, zone: Zone) -> bool:
    """Tell whether water comes only through scheduled links, and goes only where it is counted."""
    if not (zone.tanks and zone.inlets) or zone.sources or set(zone.inlets) - layout.assets.keys():
        return False
    if layout.may_run_dry(zone) or layout.may_lose(zone):
        return False
    return all(layout.most_m3s((name,), -1) < 1e-6 for name in (*zone.inlets, *zone.outlets))


def _sole_source(layout: ZoneLayout, zone: Zone) -> list[str]:
    """The source whose whole output is what this zone's inlets carry."""
    for other in layout.zones:
        is_bare = not (other.tanks or other.inlets or other.leaks or other.demand_m3s.any())
        if is_bare and len(other.sources) == 1 and other.outlets == zone.inlets:
            return other.sources
    return []


def _fewest_spells(moved_m3: tuple[Floats, Floats], first_m3: float, room_m3: float) -> int:
    """Count runs and rests that take turns, each as long as it can be.

    No other choice needs fewer.
    """
    end = len(moved_m3[0]) - 1
    beyond = np.flatnonzero(moved_m3[0] > first_m3)
    cell, count = min(_last_cell(moved_m3[0], 0, room_m3), *beyond[:1], end), 1
    while cell < end:
        cell, count = _last_cell(moved_m3[count % 2], cell, room_m3), count + 1
    return count


def _last_cell(moved_m3: Floats, cell: int, room_m3: float) -> int:
    """Find the cell by which a spell that begins in `cell` must have ended."""
    ahead_m3 = moved_m3[cell:]
    beyond = np.flatnonzero(ahead_m3 - np.minimum.accumulate(ahead_m3) > room_m3)
    return cell + int(beyond[0]) if len(beyond) else len(moved_m3) - 1


def _longest_cells(moved_m3: Floats, room_m3: float) -> int:
    return 1 + max(_last_cell(moved_m3, cell, room_m3) - cell for cell in range(len(moved_m3)))
