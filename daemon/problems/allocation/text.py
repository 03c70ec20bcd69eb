"""An allocation in words and tables, which the terminal and the report share."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

from daemon.problems.allocation.answer import AllocationAnswer
from daemon.problems.allocation.notes import breaches_of, notes_on
from daemon.problems.breaches import clock_text
from daemon.reports.blocks import Block, Heading, Notice, Table
from daemon.reports.cells import figure_text, titled
from daemon.reports.text import blocks_text
from daemon.reports.units import Unit, Units
from daemon.site.model import Site
from twin.allocation.outcome import AllocationOutcome
from twin.allocation.solve import Allocation


def allocation_text(site: Site, answer: AllocationAnswer) -> str:
    return blocks_text(summary_blocks(site, answer))


def summary_blocks(site: Site, answer: AllocationAnswer) -> Iterator[Block]:
    """A column for each scenario; over a day, also each scenario's periods."""
    outcomes = {name: each.outcome for name, each in answer.scenarios.items()}
    if known := answer.balanced:
        columns = [dict(_column(site, each)) for each in known.values()]
        rows = [[*key, *(column[key] for column in columns)] for key in columns[0]]
        for above, row in reversed(list(pairwise(rows))):
            row[0] = "" if row[0] == above[0] else row[0]
        yield Table(["", "", *known], rows, left=2)
    for name, outcome in outcomes.items():
        for breach in breaches_of(outcome):
            yield Notice(f"No settings were found that keep every limit ({name}): {breach}.")
    yield from dict.fromkeys(note for each in outcomes.values() for note in notes_on(each))
    for name, outcome in outcomes.items():
        if outcome.problem.period_s and outcome.balanced:
            yield Heading(f"Each period: {name}")
            yield _periods(site, outcome)


def setting_unit(site: Site, outcome: AllocationOutcome, valve: str) -> Unit:
    return Units.of(site).of_setting(outcome.problem.network.links[valve].kind)


def _column(site: Site, answer: Allocation) -> Iterator[tuple[tuple[str, str], str]]:
    outcome, units = answer.outcome, Units.of(site)
    problem, is_moment = outcome.problem, outcome.problem.period_s is None
    for name, source in problem.every_source.items():
        prices = sorted({min(source.price_per_m3.values), max(source.price_per_m3.values)})
        prices = [source.price_per_m3.at(0)] if is_moment else prices
        yield ("Price per m³", name), " to ".join(f"{price:.4g}" for price in prices)
    for name, steps in outcome.schedule.items():
        unit = setting_unit(site, outcome, name)
        if is_moment:
            yield (titled("Setting", unit.symbol), name), figure_text(unit, steps.values[0])
        else:
            yield ("Moves", name), str(len(steps.values) - 1)
    for name, taken_m3 in zip(problem.every_source, outcome.taken_m3.sum(axis=0), strict=True):
        if is_moment:
            flow_m3s = taken_m3 / outcome.lengths_s[0]
            yield (titled("Inflow", units.flow.symbol), name), figure_text(units.flow, flow_m3s)
        else:
            yield (titled("Volume", units.volume.symbol), name), figure_text(units.volume, taken_m3)
    money = titled("Cost an hour" if is_moment else "Cost", site.currency)
    for name, cost in zip(problem.every_source, outcome.costs.sum(axis=0), strict=True):
        yield (money, name), f"{cost:z,.2f}"
    yield (money, "in all"), f"{outcome.cost:z,.2f}"
    if critical := outcome.critical:
        pressure = f"{figure_text(units.pressure, critical.value)} {units.pressure.symbol}"
        yield ("Critical node", ""), f"{critical.place} at {pressure}"
    yield ("Limits kept", ""), "yes" if outcome.feasible else "NO"
    yield ("Evaluations", ""), f"{answer.evaluations:,}"
    yield ("Time, s", ""), f"{answer.seconds:.2f}"


def _periods(site: Site, outcome: AllocationOutcome) -> Table:
    problem, flow = outcome.problem, Units.of(site).flow
    units = {name: setting_unit(site, outcome, name) for name in problem.valves}
    header = [
        "From",
        *(titled(name, unit.symbol) for name, unit in units.items()),
        *(titled(name, flow.symbol) for name in problem.every_source),
        titled("Cost", site.currency),
    ]
    rows = [
        [
            clock_text(problem.conditions, start_s),
            *(
                figure_text(unit, outcome.schedule[name].at(start_s))
                for name, unit in units.items()
            ),
            *(
                figure_text(flow, taken_m3 / outcome.lengths_s[k])
                for taken_m3 in outcome.taken_m3[k]
            ),
            f"{outcome.costs[k].sum():z,.2f}",
        ]
        for k, start_s in enumerate(problem.period_starts_s)
    ]
    return Table(header, rows)
