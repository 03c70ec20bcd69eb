"""A plan's figures and tables, and the report that holds them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING

from daemon.problems.schedule import verdict
from daemon.problems.schedule.answer import ScheduleAnswer, Side
from daemon.problems.schedule.figure import plan_figure
from daemon.problems.schedule.pump_curves import LEGEND, pump_figures
from daemon.reports.blocks import Block, Facts, Gallery, Heading, Items, Notice, Table
from daemon.reports.page import html_page
from daemon.reports.saving import amount_text
from daemon.reports.units import Unit, Units, money
from twin.formulation.margin import Margin

if TYPE_CHECKING:
    from daemon.site.model import Site

# A limit binds when the plan comes this near to it, by the limit's unit.
_NEAR = {"m": 0.1, "min": 1.0, "%": 1.0, "": 0.0}
_NEAR_PRESSURE_M = 1.0
_NEAR_SHARE = 0.02
_NEAR_BAND = 0.1  # a live plan keeps a margin inside the band


def plan_report(site: Site, answer: ScheduleAnswer) -> str:
    start = answer.start.astimezone(site.tzinfo)
    hours = answer.horizon_s / 3600
    subtitle = f"{hours:g} hours from {start:%a %d %b %Y, %H:%M} ({site.timezone})"
    if step := verdict.judged_text(answer):
        subtitle += f", judged{step}"
    return html_page(f"{site.name}: pump schedule", _blocks(site, answer), subtitle)


def _blocks(site: Site, answer: ScheduleAnswer) -> Iterator[Block]:
    yield from (Notice(f"Breaks a limit: {each}") for each in verdict.first_breaches(answer))
    if allowances := verdict.allowances_text(answer):
        yield Notice(allowances)
    if why := verdict.diagnosis_lines(answer):
        yield from (Heading("Why"), Items(why))
    yield plan_facts(site, answer)
    yield " ".join(verdict.saving_lines(site, answer))
    yield from answer.notes
    yield plan_figure(site, answer)
    yield Heading("Cost")
    yield from cost_tables(site, answer)
    if (limits := limits_table(site, answer)).rows:
        yield from (Heading("Limits that bind"), limits)
    if figures := pump_figures(site, answer):
        yield from (Heading("Duty points"), LEGEND, Gallery(figures))
    if assumptions := answer.assumptions:
        yield from (Heading("Assumed, with no site file"), Items(assumptions))


def plan_facts(site: Site, answer: ScheduleAnswer) -> Facts:
    def cost(side: Side) -> str:
        return money(site, side.cost) if side.complete else "unknown"

    pairs = [("Cost", cost(answer))]
    if own := answer.own_rules:
        which = "Own rules" if own.feasible else "Own rules, which break a limit"
        pairs.append((which, cost(own)))
        if (saving := answer.saving) and not verdict.why_no_saving(answer):
            pairs.append(("Saving, counting stored water", amount_text(site, saving)))
    pairs.append(("Starts", str(sum(answer.starts.values()))))
    kept = "kept within allowances" if verdict.allowances_text(answer) else "all kept"
    return Facts([*pairs, ("Limits", kept if answer.feasible else "broken")])


def cost_tables(site: Site, answer: ScheduleAnswer) -> Iterator[Table]:
    bill, volume = answer.bill, Units.of(site).volume
    if bill.meters:
        yield Table(
            ("Unit", "kWh", "Energy", "Demand charge", "Total"),
            [
                (
                    name,
                    f"{m.energy_kwh:,.0f}",
                    *(f"{cost:z,.2f}" for cost in (m.energy_cost, m.demand_cost, m.cost)),
                )
                for name, m in bill.meters.items()
            ],
        )
    if bill.sources:
        sources = bill.sources.items()
        rows = [(name, volume.text(s.volume_m3), f"{s.cost:z,.2f}") for name, s in sources]
        yield Table(("Source", "Volume", "Cost"), rows)


def binding_margins(answer: ScheduleAnswer) -> list[Margin]:
    """The limits that the plan breaks or only just keeps, the broken first."""
    margins = (margin for margin in answer.margins if not verdict.is_idle(margin))
    near = [m for m in margins if m.broken or m.room <= _reach(answer, m)]
    return sorted(near, key=lambda margin: (not margin.broken, margin.at_s))


def _reach(answer: ScheduleAnswer, margin: Margin) -> float:
    if margin.limit.startswith("starts") and margin.bound <= 1:
        return -1  # any start at all would touch it
    if "pressure" in margin.limit:
        return _NEAR_PRESSURE_M
    if margin.limit in ("minimum level", "maximum level"):
        low_m, high_m = answer.bands_m[margin.place]
        return float(_NEAR_BAND * (high_m - low_m))
    return float(_NEAR.get(margin.unit, _NEAR_SHARE * abs(margin.bound)))


def limits_table(site: Site, answer: ScheduleAnswer) -> Table:
    start, units = answer.start, Units.of(site)
    rows = []
    for margin in binding_margins(answer):
        unit = Unit(margin.unit, 1, int(margin.unit == "kW"))
        if margin.unit == "m":
            unit = units.pressure if "pressure" in margin.limit else units.level
        elif margin.unit == "m3/h":
            unit = replace(units.flow, per_si=units.flow.per_si / 3600)
        elif margin.unit == "m3":
            unit = units.volume
        at = (start + timedelta(seconds=margin.at_s)).astimezone(site.tzinfo)
        name = margin.limit.capitalize() + " (broken)" * margin.broken
        reached = unit.text(margin.value), unit.text(margin.bound)
        rows.append((name, margin.place, f"{at:%a %H:%M}", *reached))
    return Table(("Limit", "Where", "When", "Planned", "Allowed"), rows, left=3)
