"""Fixed levels for the terminal."""

from __future__ import annotations

from collections.abc import Iterator

from daemon.problems.breaches import number_text
from daemon.reports.saving import account_lines, amount_text, no_saving_text
from daemon.reports.text import text_table
from daemon.reports.units import Unit, Units
from daemon.site.model import Site
from daemon.studies.fixed_levels.answer import FixedLevelsAnswer
from daemon.studies.fixed_levels.tables import Levels, Row, Table

MOST_BREACHES = 8


def rules_text(site: Site, answer: FixedLevelsAnswer) -> str:
    parts = [
        _verdict(site, answer),
        *(_table(site, table) for table in answer.tables),
        "\n".join(_reading(site, answer)),
        "\n".join(_costs(site, answer)),
        "\n".join(f"Note: {note}" for note in answer.notes),
        f"The rules are in {answer.written}." if answer.written else "",
    ]
    return "\n\n".join(filter(None, parts))


def _verdict(site: Site, answer: FixedLevelsAnswer) -> str:
    check, breaches = answer.check, answer.fixed_levels.breaches
    days = (
        f"{check.days} days that the search never saw, from {check.first_day}, with daily demand "
        f"within {check.spread_percent:g}% of the model's and a step of "
        f"{number_text(check.step_s / 60)} min"
    )
    lines = [f"{site.name}: fixed start and stop levels", f"EPANET ran them on {days}."]
    if answer.feasible and answer.allowances:
        lines.append(
            f"Feasible ONLY WITHIN ALLOWANCES: {', '.join(answer.allowances)}. See the notes."
        )
    elif answer.feasible:
        lines.append("Feasible: every limit holds.")
    else:
        rest = len(breaches) - MOST_BREACHES
        lines += [
            "NOT FEASIBLE, so nothing is written. Do not use the levels below. They break:",
            *(f"  {breach}" for breach in breaches[:MOST_BREACHES]),
            *[f"  and {rest} more"] * (rest > 0),
            "A longer search, a smaller spread or wider limits may help.",
        ]
    return "\n".join(lines)


def _table(site: Site, table: Table) -> str:
    unit = Units.of(site).level
    days = "every day" if len(table.days) == 7 else ", ".join(map(str.title, table.days))
    header = ["From", "Band", *table.rows[0].levels]
    rows = [
        [row.at, _band(row, row is table.rows[0]), *(_pair(x, unit) for x in row.levels.values())]
        for row in table.rows
    ]
    title = f"{table.tank}, {days}: start / stop, in {unit.symbol} above its floor"
    return f"{title}\n{text_table(header, rows, left=2)}"


def _band(row: Row, is_first: bool) -> str:
    if not (row.begins_band or (is_first and row.at == "00:00")):
        return ""
    price = "" if row.price_per_kwh is None else f"{row.price_per_kwh:z.4g}/kWh"
    return f"{row.band} {price}".strip() or "new band"


def _pair(levels: Levels, unit: Unit) -> str:
    if levels.held:
        return f"held {levels.held}"
    ends = levels.start_m, levels.stop_m
    return " / ".join("never" if x is None else f"{x * unit.per_si:.{unit.digits}f}" for x in ends)


def _reading(site: Site, answer: FixedLevelsAnswer) -> Iterator[str]:
    yield "Each starts, or opens, as its tank falls to the first level, and stops at the second."
    if any(not row.begins_band for table in answer.tables for row in table.rows[1:]):
        yield "Type in the rows that name no band too: they keep shortest runs, rests and windows."
    for name, value in answer.settings.items():
        kind = site.network.links[name].kind
        if kind != "pump":
            yield f"{name} opens to a setting of {Units.of(site).of_setting(kind).text(value)}."
        elif value != 1 or site.pumps[name].min_speed:
            yield f"{name} always runs at speed {value:g}."
    for name, pump in answer.bypasses.items():
        yield f"{name} shuts as {pump} starts, and opens as it stops."
    for name, why in answer.left_alone.items():
        yield f"{name} stays on its own rules, since no tank's level can switch it: {why}."


def _costs(site: Site, answer: FixedLevelsAnswer) -> Iterator[str]:
    sides = answer.own_rules, answer.fixed_levels
    saving, rows = answer.saving, []
    for what, key in (("Energy", "energy"), ("Demand charges", "demand"), ("Water", "water")):
        if any(costs := [getattr(side, f"{key}_cost") for side in sides]):
            rows.append([what, *(f"{cost:,.2f}" for cost in costs)])
    rows += [
        ["Total", *(f"{side.cost:,.2f}" for side in sides)],
        ["Starts", *(str(sum(side.starts.values())) for side in sides)],
    ]
    for row in rows:
        row[1:] = [
            cell if side.complete else "-" for cell, side in zip(row[1:], sides, strict=True)
        ]
    rows.append(["Limits broken", *(str(len(side.breaches)) for side in sides)])
    title = f"{answer.check.days} days, {site.currency}".rstrip(", ")
    yield text_table([title, "Own rules", "Fixed levels"], rows)
    if breaches := answer.own_rules.breaches:
        yield f"The network's own rules break limits. The first, in {breaches[0]}."
    if not saving.valid:
        yield no_saving_text(saving.why_invalid or "")
        return
    yield f"Saving: {amount_text(site, saving)}."
    yield from account_lines(site, saving, "under the own rules")
    if saving.total < 0 and not breaches:
        yield "The own rules are cheaper, and keep every limit too."
