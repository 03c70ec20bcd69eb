"""A plan for the terminal."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import timedelta

from daemon.problems.schedule import verdict
from daemon.problems.schedule.answer import ScheduleAnswer, Side
from daemon.reports.text import text_table
from daemon.site.model import Site
from daemon.site.sections.assets import si_per_setting_unit
from twin.formulation.margin import Margin
from twin.steps import SHUT, Steps

BAR_CELLS = 48
MARGINS_A_LIMIT, MOST_BROKEN = 3, 6
ONE_MARGIN = ("least pump flow", "most pump flow", "minimum run", "minimum rest")


def plan_text(site: Site, answer: ScheduleAnswer) -> str:
    parts = [
        _verdict(site, answer),
        _why(answer),
        _schedule(site, answer),
        _costs(site, answer),
        _margins(site, answer),
        "\n".join(f"Note: {note}" for note in answer.notes),
    ]
    return "\n\n".join(filter(None, parts))


def _clock(site: Site, answer: ScheduleAnswer, second: float, form: str = "%H:%M") -> str:
    instant = answer.start + timedelta(seconds=second)
    return instant.astimezone(site.tzinfo).strftime(form)


def _verdict(site: Site, answer: ScheduleAnswer) -> str:
    start = _clock(site, answer, 0, "%a %Y-%m-%d %H:%M %Z")
    title = f"{site.name}: {answer.horizon_s / 3600:g} hours from {start}"
    step = verdict.judged_text(answer)
    if allowances := verdict.allowances_text(answer):
        return f"{title}\n{allowances}\nEPANET confirms the relaxed limits{step}."
    if answer.feasible:
        return f"{title}\nFeasible: EPANET confirms that every limit holds{step}."
    breaches = (f"  {breach}" for breach in verdict.first_breaches(answer))
    return "\n".join([title, f"NOT FEASIBLE{step}. It breaks:", *breaches])


def _why(answer: ScheduleAnswer) -> str:
    lines = [f"  {line}" for line in verdict.diagnosis_lines(answer)]
    return "\n".join(["Why:", *lines]) if lines else ""


def _schedule(site: Site, answer: ScheduleAnswer) -> str:
    horizon_s = answer.horizon_s
    quarter = BAR_CELLS // 4
    axis = "".join(_clock(site, answer, horizon_s * k // 4).ljust(quarter) for k in range(4))
    rows = []
    for name, events in answer.schedule.items():
        steps, off = Steps.of(events), SHUT if name in answer.regulated else 0
        middles = ((k + 0.5) * horizon_s / BAR_CELLS for k in range(BAR_CELLS))
        bar = "".join("." if steps.at(second) == off else "#" for second in middles)
        spells = ", ".join(_spells(site, answer, name, steps, off)) or "off"
        rows.append((name, bar, str(answer.starts[name]), spells))
    return text_table(("", axis, "starts", "on or open"), rows, left=4) if rows else ""


def _spells(
    site: Site, answer: ScheduleAnswer, name: str, steps: Steps, off: float
) -> Iterator[str]:
    unit = si_per_setting_unit(site.network.links[name].kind) if off == SHUT else 1
    for from_s, until_s, value in steps.spans(round(answer.horizon_s)):
        if value != off:
            setting = "" if value == 1 and not off else f" at {value / unit:.4g}"
            span = f"{_clock(site, answer, from_s)}-{_clock(site, answer, until_s)}"
            yield ("throughout" if until_s - from_s == answer.horizon_s else span) + setting


def _costs(site: Site, answer: ScheduleAnswer) -> str:
    own = answer.own_rules
    sides: list[Side] = [answer, own] if own else [answer]
    bills = [side.bill for side in sides]
    rows: list[tuple[str, *tuple[float, ...]]] = []
    for name, meter in answer.bill.meters.items():
        rows.append((f"energy, {name}", *(bill.meters[name].energy_cost for bill in bills)))
        if meter.peaks_kw:
            rows.append((f"demand, {name}", *(bill.meters[name].demand_cost for bill in bills)))
    for name in answer.bill.sources:
        rows.append((f"water, {name}", *(bill.sources[name].cost for bill in bills)))
    rows.append(("total", *(side.cost for side in sides)))
    cells = [(what, *(f"{cost:,.2f}" for cost in costs)) for what, *costs in rows]
    cells.append(("starts", *(str(sum(side.starts.values())) for side in sides)))
    cells.append(("limits broken", *(str(len(side.breaches)) for side in sides)))
    for k in (k for k, side in enumerate(sides, 1) if not side.complete):
        cells = [(*row[:k], "-", *row[k + 1 :]) for row in cells]
    header = (f"Cost {site.currency}", "plan", "own rules")[: len(sides) + 1]
    return "\n".join([text_table(header, cells), *verdict.saving_lines(site, answer)])


def _margins(site: Site, answer: ScheduleAnswer) -> str:
    by_limit: dict[str, list[Margin]] = {}
    for margin in answer.margins:
        if not verdict.is_idle(margin):
            by_limit.setdefault(margin.limit, []).append(margin)
    rows = []
    for limit, margins in by_limit.items():
        closest = sorted(margins, key=lambda margin: margin.room)
        broken = min(MOST_BROKEN, sum(margin.broken for margin in margins))
        shown = max(1 if limit in ONE_MARGIN else MARGINS_A_LIMIT, broken)
        for m in closest[:shown]:
            digits = 2 if m.unit not in ("", "min") else 0
            numbers = (f"{round(n, digits) + 0:,.{digits}f}" for n in (m.value, m.bound, m.room))
            when = _clock(site, answer, m.at_s)
            rows.append((limit, m.place, when, *numbers, m.unit, "BROKEN" * m.broken))
        if rest := sum(margin.broken for margin in closest[shown:]):
            rows.append((limit, f"{rest} more", *[""] * 5, "BROKEN"))
    header = ("Closest margins", "", "at", "value", "limit", "room", "", "")
    return text_table(header, rows, left=3)
