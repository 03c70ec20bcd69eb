"""The report of `hydrohelm allocate`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from daemon.problems.allocation.answer import AllocationAnswer
from daemon.problems.allocation.notes import source_shares
from daemon.problems.allocation.text import setting_unit, summary_blocks
from daemon.reports.blocks import Heading, PageBlock
from daemon.reports.cells import titled
from daemon.reports.map import MapState, network_figure
from daemon.reports.page import html_page
from daemon.reports.plain import bars_figure, curves_figure
from daemon.reports.series import Line, Panel, stacked_figure
from daemon.reports.surface import surface_figure
from daemon.reports.theme import Figure
from daemon.reports.units import Units
from daemon.site.model import Site
from twin.allocation.outcome import AllocationOutcome
from twin.allocation.solve import Allocation, cost_surface


def allocation_report(site: Site, answer: AllocationAnswer) -> str:
    conditions = answer.problem.conditions
    blocks: list[PageBlock] = list(summary_blocks(site, answer))
    if known := answer.balanced:
        blocks += _charts(site, known)
    subtitle = f"Source allocation from {conditions.local():%a %d %b %Y %H:%M}"
    return html_page(site.name, blocks, subtitle)


def _charts(site: Site, answers: Mapping[str, Allocation]) -> list[PageBlock]:
    units, problem = Units.of(site), next(iter(answers.values())).outcome.problem
    volumes = {
        source: units.volume.shown(a.outcome.taken_m3[:, k].sum() for a in answers.values())
        for k, source in enumerate(problem.every_source)
    }
    searches = {name: _progress(answer) for name, answer in answers.items() if answer.history}
    blocks: list[PageBlock] = [
        Heading("Where the water comes from"),
        bars_figure(list(answers), volumes, titled("Taken", units.volume.symbol), stacked=True),
    ]
    if searches:
        money = titled("Lowest cost of the first period", site.currency)
        blocks += [Heading("The search"), curves_figure(searches, "Evaluations", money, steps=True)]
    for name, answer in answers.items():
        blocks += _scenario(site, name, answer)
    return blocks


def _progress(answer: Allocation) -> tuple[list[float], list[float]]:
    steps = [(each.evaluations, each.fitness) for each in answer.history]
    if answer.outcome.problem.period_s is None:
        steps.append((answer.evaluations, steps[-1][1]))
    return [count for count, _ in steps], [cost for _, cost in steps]


def _scenario(site: Site, name: str, answer: Allocation) -> Iterator[PageBlock]:
    outcome = answer.outcome
    yield Heading(f"Scenario: {name}")
    if outcome.problem.period_s:
        yield _day_figure(site, outcome)
    yield (
        "The cost of the first period over the valves that pass the most water, with any others"
        " as chosen. Where it is blank, a limit is broken."
    )
    yield _surface(site, answer)
    run, network, notes = outcome.run, site.network, source_shares(outcome)
    for source, valve in outcome.problem.inserted.items():  # the map shows only what exists
        loss = setting_unit(site, outcome, valve).text(outcome.settings[valve])
        notes[source] += f", valve at {loss}"
    state = MapState(
        pressures_m={name: float(run.pressure_m(name)[0]) for name in network.junctions},
        flows_m3s={name: float(run.flow_m3s(name)[0]) for name in network.links},
        critical=outcome.critical.place if outcome.critical else None,
        notes=notes,
    )
    yield network_figure(network, state, Units.of(site), 480)


def _surface(site: Site, answer: Allocation) -> Figure:
    outcome, names = answer.outcome, list(answer.outcome.problem.valves)
    busiest = sorted(names, key=lambda name: -outcome.run.flow_m3s(name)[0])[:2]
    valves = [name for name in names if name in busiest]
    axes, costs = cost_surface(outcome, valves)
    units = [setting_unit(site, outcome, name) for name in valves]
    axes = [axis * unit.per_si for axis, unit in zip(axes, units, strict=True)]
    titles = [titled(name, unit.symbol) for name, unit in zip(valves, units, strict=True)]
    money = titled("Cost", site.currency)
    if len(valves) == 1:
        return curves_figure({"Cost": (axes[0], costs)}, titles[0], money)
    visited = [*(each.candidate for each in answer.history), list(outcome.settings.values())]
    path = np.array(visited)[:, [names.index(name) for name in valves]]
    return surface_figure(axes, costs, path * [unit.per_si for unit in units], [*titles, money])


def _day_figure(site: Site, outcome: AllocationOutcome) -> Figure:
    problem, flow = outcome.problem, Units.of(site).flow
    starts_s = [*problem.period_starts_s, problem.conditions.duration_s]
    times = [problem.conditions.local(second) for second in starts_s]
    flows_m3s = outcome.taken_m3 / outcome.lengths_s[:, None]
    sources = list(enumerate(problem.every_source.items()))
    prices = [
        Line(n, times, list(map(s.price_per_m3.at, starts_s)), "steps") for _, (n, s) in sources
    ]
    inflows = [
        Line(name, times, flow.shown([*flows_m3s[:, k], flows_m3s[-1, k]]), "steps")
        for k, (name, _) in sources
    ]
    panels = [Panel("Price", "per m³", prices), Panel("Inflow", flow.symbol, inflows)]
    for name, steps in outcome.schedule.items():
        unit = setting_unit(site, outcome, name)
        line = Line(name, times, unit.shown(map(steps.at, starts_s)), "steps")
        panels.append(Panel(name, unit.symbol, [line], height_px=80))
    return stacked_figure(panels, site.tzinfo)
