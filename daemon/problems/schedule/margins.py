"""Which of a plan's margins are worth showing, and their tables in the site's units."""

from __future__ import annotations

from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING

from daemon.problems.schedule.answer import ScheduleAnswer
from daemon.reports.blocks import Table
from daemon.reports.units import Unit, Units
from twin.formulation.margin import Margin

if TYPE_CHECKING:
    from daemon.site.model import Site

_HEADER = ("Limit", "Where", "When", "Planned", "Allowed")
_PLACES_A_LIMIT, _MOST_BINDING = 3, 6
_ONE_PLACE = ("least pump flow", "most pump flow", "minimum run", "minimum rest")
_EVENTS = ("time against an interlock", "spill", "undelivered water", "time empty")

# A limit binds when the plan comes this near to it, by the limit's unit.
_NEAR = {"m": 0.1, "min": 1.0, "%": 1.0, "": 0.0}
_NEAR_PRESSURE_M = 1.0
_NEAR_SHARE = 0.02
_NEAR_BAND = 0.1  # a live plan keeps a margin inside the band


def margins_table(site: Site, answer: ScheduleAnswer) -> Table:
    """Tabulate the few closest margins of each limit, and mark those that bind or are broken."""
    by_limit: dict[str, list[Margin]] = {}
    for margin in _worth_showing(answer):
        by_limit.setdefault(margin.limit, []).append(margin)
    rows = []
    for limit, margins in by_limit.items():
        closest = sorted(margins, key=lambda margin: margin.room)
        states = [_state(answer, margin) for margin in closest]
        binding = min(_MOST_BINDING, sum(map(bool, states)))
        shown = max(1 if limit in _ONE_PLACE else _PLACES_A_LIMIT, binding)
        for margin, state in zip(closest[:shown], states, strict=False):
            rows.append((limit, *_cells(site, answer, margin), state))
        for state in ("BROKEN", "binds"):
            if rest := states[shown:].count(state):
                rows.append((limit, f"{rest} more", *[""] * 4, state))
    return Table((*_HEADER, "Margin", ""), rows, left=3)


def limits_table(site: Site, answer: ScheduleAnswer) -> Table:
    """Tabulate the limits that the plan breaks or only just keeps, the broken ones first."""
    binding = [margin for margin in _worth_showing(answer) if _state(answer, margin)]
    rows = [
        (m.limit.capitalize() + " (broken)" * m.broken, *_cells(site, answer, m)[:-1])
        for m in sorted(binding, key=lambda margin: (not margin.broken, margin.at_s))
    ]
    return Table(_HEADER, rows, left=3)


def _cells(site: Site, answer: ScheduleAnswer, margin: Margin) -> tuple[str, ...]:
    unit = _unit_of(margin, Units.of(site))
    at = (answer.start + timedelta(seconds=margin.at_s)).astimezone(site.tzinfo)
    numbers = map(unit.text, (margin.value, margin.bound, margin.room))
    return margin.place, f"{at:%a %H:%M}", *numbers


def _worth_showing(answer: ScheduleAnswer) -> list[Margin]:
    """Leave out events that must not happen and did not, which have no closest approach."""
    return [m for m in answer.margins if m.limit not in _EVENTS or m.broken or m.value >= 0.005]


def _state(answer: ScheduleAnswer, margin: Margin) -> str:
    if margin.broken:
        return "BROKEN"
    return "binds" if margin.room <= _binds_within(answer, margin) else ""


def _binds_within(answer: ScheduleAnswer, margin: Margin) -> float:
    if margin.limit.startswith("starts") and margin.bound <= 1:
        return -1  # any start at all would touch it
    if "pressure" in margin.limit:
        return _NEAR_PRESSURE_M
    if margin.limit in ("minimum level", "maximum level") and margin.place in answer.bands_m:
        low_m, high_m = answer.bands_m[margin.place]
        return float(_NEAR_BAND * (high_m - low_m))
    return float(_NEAR.get(margin.unit, _NEAR_SHARE * abs(margin.bound)))


def _unit_of(margin: Margin, units: Units) -> Unit:
    """Choose the site's unit for a margin, with enough decimals to show a near miss."""
    unit = {
        "m": units.pressure if "pressure" in margin.limit else units.level,
        "m3/h": replace(units.flow, per_si=units.flow.per_si / 3600),
        "m3": units.volume,
    }.get(margin.unit, Unit(margin.unit))
    return replace(unit, digits=0 if margin.unit in ("", "min") else max(2, unit.digits))
