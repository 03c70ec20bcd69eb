"""A replay's answers in words and tables, the same in the terminal and in the report."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import timedelta

from adapters.signals import split
from daemon.control.planning.envelopes import envelopes_of
from daemon.reports.blocks import Table
from daemon.reports.saving import account_lines, no_saving_text
from daemon.reports.text import text_table
from daemon.reports.units import Unit, Units, money
from daemon.site.model import Site
from daemon.studies.replay.results import Breach
from daemon.studies.replay.summary import Summary
from twin.errors import some

_ADVICE = {
    "good": "Yes: the twin follows the network closely",
    "fair": "Roughly: the twin can advise, but run `hydrohelm calibrate` before it controls",
    "poor": "No: run `hydrohelm calibrate` before trusting its plans, or the saving below",
    None: "The record cannot tell, so the saving below is unchecked",
}
_ENOUGH_MEASURED = 0.95


def period(site: Site, summary: Summary) -> str:
    first, last = (
        at.astimezone(site.tzinfo) for at in (summary.start, summary.end - timedelta(hours=1))
    )
    return f"{first:%a %d %b %Y} to {last:%a %d %b %Y}"


def cautions(summary: Summary) -> Iterator[str]:
    if summary.options.perfect_foresight:
        yield (
            "PERFECT FORESIGHT: the planner knew the demand and the prices to come. "
            "No real controller can; use this only to see what better forecasts could add."
        )
    if summary.measured_share < _ENOUGH_MEASURED:
        yield (
            f"Levels are missing for {1 - summary.measured_share:.0%} of the hours. "
            "There the twin stands in for what was recorded."
        )
    if not summary.recorded.cost and not summary.replayed.cost:
        yield "Nothing has a price, so nothing can be saved. Add a tariff to the site file."


def columns_read(summary: Summary, most: int | None = None) -> Iterator[str]:
    def listed(names: Sequence[str]) -> str:
        shown = names[:most]
        more = len(names) - len(shown)
        return ", ".join(shown) + f" and {more:,} more" * (more > 0)

    for each in summary.columns:
        used = [
            n if n.startswith(signal) else f"{n} as {signal}" for signal, n in each.used.items()
        ]
        yield f"Used from {each.file}: {listed(used)}. Left: {listed(each.left) or 'none'}."


def twin_answer(site: Site, summary: Summary) -> str:
    twin, level = summary.twin, Units.of(site).level
    if not (twin.signals or twin.verdict):
        return f"{_ADVICE[None]}: it has no six hours in a row with all that is needed."
    parts = [_ADVICE[twin.verdict], *twin.unchecked]
    if twin.meters_wanted:
        parts.append(f"A record of {' and '.join(twin.meters_wanted)} would settle the most")
    parts += [finding.text for finding in twin.findings]
    for verdict in ("poor", "fair"):
        if names := [each.signal for each in twin.signals if each.verdict == verdict]:
            more = f" and {len(names) - 8} more" * (len(names) > 8)
            parts.append(f"{verdict.capitalize()}: {', '.join(names[:8])}{more}")
    if twin.level_rms_m is not None:
        words = f"Six hours ahead its levels are off by {level.text(twin.level_rms_m)} RMS"
        words += " on the demand derived from them"
        if twin.level_rms_on_forecast_m is not None:
            words += f", and by {level.text(twin.level_rms_on_forecast_m)} on the forecast"
        parts.append(words)
    if site.network.pumps and not summary.twin.is_energy_metered:
        parts.append("No power was recorded, so the pumps' efficiency is the model's")
    return ". ".join(parts) + "."


def saving_answer(site: Site, summary: Summary) -> str:
    saving, control = summary.saving, summary.control
    amount = money(site, abs(saving.total))
    outcome = f"saved {amount}" if saving.total >= 0 else f"cost {amount} more"
    share = "" if saving.percent is None else f", or {abs(saving.percent):.1f}%"
    words = f"Hydrohelm would have {outcome}{share}."
    words = " ".join([words, *account_lines(site, saving, "in the record")])
    if saving.why_invalid:
        words = no_saving_text(saving.why_invalid)
    words += f" It was in control for {control.controlled_share:.0%} of the time,"
    words += f" and made {control.plans} plans."
    reaches, unfit = envelopes_of(site)
    if reaches:
        words += f" It worked {some(list(reaches))} by start and stop levels alone."
    words += "".join(f" It left {name} on its own levels: {why}." for name, why in unfit.items())
    if control.infeasible_plans:
        words += f" It set aside {control.infeasible_plans} of them for breaking a limit."
    return words


def cost_table(site: Site, summary: Summary) -> Table:
    sides, volume = (summary.recorded, summary.replayed), Units.of(site).volume
    costs = {"Energy": "energy_cost", "Demand charges": "demand_cost", "Water": "water_cost"}
    rows = [["Energy used", *(f"{side.energy_kwh:,.0f} kWh" for side in sides)]]
    rows += [
        [label, *(money(site, getattr(side, key)) for side in sides)]
        for label, key in {**costs, "Total": "cost"}.items()
        if key == "cost" or any(getattr(side, key) for side in sides)
    ]
    rows.append(["Change in storage", *(volume.text(side.stored_m3) for side in sides)])
    means_m3 = summary.saving.baseline_mean_stored_m3, summary.saving.mean_stored_m3
    rows.append(["Mean storage", *(volume.text(each or 0) for each in means_m3)])
    rows.append(["Pump starts", *(str(side.pump_starts) for side in sides)])
    rows.append(["Limits broken", *(str(len(side.breaches)) for side in sides)])
    return Table(["", "Recorded", "Hydrohelm"], rows)


def breach_table(site: Site, summary: Summary) -> Table:
    def cell(breach: Breach | None) -> str:
        if breach is None:
            return "kept"
        amount = f"{breach.amount:.2f} h" if breach.unit == "h" else f"{breach.amount:.0f} x"
        return f"{amount}, first {breach.first_at.astimezone(site.tzinfo):%d %b %H:%M}"

    sides = [
        {(b.limit, b.place): b for b in s.breaches} for s in (summary.recorded, summary.replayed)
    ]
    rows = [[*key, *(cell(side.get(key)) for side in sides)] for key in sorted(sides[0] | sides[1])]
    return Table(["Limit", "Where", "Recorded", "Hydrohelm"], rows, left=2)


def error_table(site: Site, summary: Summary) -> Table:
    units = Units.of(site)
    by_quantity = {"level": units.level, "flow": units.flow, "pressure": units.pressure}
    rows = []
    for each in summary.twin.signals:
        unit = by_quantity.get(split(each.signal)[1], Unit("kW"))
        rows.append(
            [each.signal, each.verdict, *map(unit.text, (each.rms, each.bias, each.largest))]
        )
    return Table(["Signal", "Verdict", "RMS", "Bias", "Largest"], rows, left=2)


def replay_text(site: Site, summary: Summary) -> str:
    def plain(table: Table) -> str:
        return text_table(table.header, table.rows, table.left) if table.rows else ""

    parts = [
        f"{site.name}, {period(site, summary)}",
        *columns_read(summary, most=12),
        *cautions(summary),
        f"Is the twin right?\n{twin_answer(site, summary)}",
        plain(error_table(site, summary)),
        f"What would we have saved?\n{saving_answer(site, summary)}",
        plain(cost_table(site, summary)),
        plain(breach_table(site, summary)),
    ]
    return "\n\n".join(filter(None, parts))
