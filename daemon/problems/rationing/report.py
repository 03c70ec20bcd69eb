"""The reports of `hydrohelm ration`."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from daemon.problems.rationing.answer import RationingAnswer
from daemon.problems.rationing.notes import who_is_short
from daemon.problems.rationing.text import SHORTFALL, answer_blocks, sweep_blocks, worst_served
from daemon.reports.blocks import Heading, PageBlock
from daemon.reports.cells import titled
from daemon.reports.map import MapState, network_figure
from daemon.reports.page import html_page
from daemon.reports.plain import bars_figure, curves_figure
from daemon.reports.surface import surface_figure
from daemon.reports.theme import Figure
from daemon.reports.units import Units
from daemon.site.model import Site
from twin.rationing.service import Service
from twin.rationing.solve import Rationing, shortfall_surface
from twin.rationing.sweep import Sweep

SMALL_CHART_PX = 260


def rationing_report(site: Site, answer: RationingAnswer) -> str:
    found = answer.found
    return _of_sweep(site, found) if isinstance(found, Sweep) else _of_shortage(site, found)


def _of_shortage(site: Site, answer: Rationing) -> str:
    units, after, names = Units.of(site), answer.after, worst_served(answer)
    if not after.balanced:
        return html_page(site.name, list(answer_blocks(units, answer)), "Rationing")
    shares = {
        title: [100 * each.shares[name] for name in names]
        for title, each in _sides(answer)
        if each.balanced
    }
    state = MapState(after.pressures_m, alerts=who_is_short(after))
    blocks: list[PageBlock] = [
        *answer_blocks(units, answer),
        Heading("Who gets how much"),
        bars_figure(names, shares, "Demand met, %"),
        network_figure(site.network, state, units, 480),
        *_surface(after),
    ]
    return html_page(site.name, blocks, "Rationing")


def _of_sweep(site: Site, sweep: Sweep) -> str:
    units, answers = Units.of(site), list(sweep.points.values())
    pressures = units.pressure.shown(sweep.points)
    inflow = titled("Inflow", units.flow.symbol)

    def chart(title: str, value: Callable[[Service], float], demand: float | None = None) -> Figure:
        sides = zip(*map(_sides, answers), strict=True)
        curves = {
            side[0][0]: (pressures, [value(s) if s.balanced else np.nan for _, s in side])
            for side in sides
        }
        if demand is not None:
            curves["Demand"] = pressures, [demand] * len(pressures)
        return curves_figure(curves, titled("Inlet pressure", units.pressure.symbol), title)

    def flow_chart(names: list[str]) -> Figure:
        per_si, wanted_m3s = units.flow.per_si, answers[0].after.wanted_m3s
        demand = per_si * sum(wanted_m3s[name] for name in names)
        return chart(inflow, lambda s: per_si * sum(s.delivered_m3s[n] for n in names), demand)

    blocks: list[PageBlock] = [
        *sweep_blocks(units, sweep),
        Heading("Squared shortfall"),
        "Where open valves leave someone dry, serving them comes first, and this may grow.",
        chart(SHORTFALL, lambda each: each.squared_shortfall),
        Heading("All consumers"),
        flow_chart(list(answers[0].after.shares)),
    ]
    for name in worst_served(answers[-1]):
        figure = flow_chart([name])
        figure["layout"]["height"] = SMALL_CHART_PX
        figure["layout"]["yaxis"]["rangemode"] = "tozero"
        blocks += [Heading(name), figure]
    return html_page(site.name, blocks, "Rationing over a range of inlet pressures")


def _sides(answer: Rationing) -> list[tuple[str, Service]]:
    return [("Rationed", answer.after), ("Valves open", answer.before)]


def _surface(service: Service) -> Iterator[PageBlock]:
    valves = sorted(service.valves, key=lambda name: -service.valves[name].flow_m3s)[:2]
    axes, values = shortfall_surface(service, valves)
    titles = [f"Opening of {name}, %" for name in valves]
    yield Heading("The squared shortfall over the busiest valves")
    yield "Any other valve is as chosen. Where it is blank, more consumers go unserved."
    if len(valves) == 1:
        yield curves_figure({"Rationed": (100 * axes[0], values)}, titles[0], SHORTFALL)
    else:
        chosen = np.array([[100 * service.valves[name].opening for name in valves]])
        yield surface_figure([100 * axis for axis in axes], values, chosen, [*titles, SHORTFALL])
