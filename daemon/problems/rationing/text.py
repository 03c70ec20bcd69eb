"""Rationing in words and tables, which the terminal and the report share."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

from daemon.problems.rationing.answer import RationingAnswer
from daemon.problems.rationing.notes import notes_on, some_of, trouble_text
from daemon.reports.blocks import Block, Heading, Notice, Table
from daemon.reports.cells import figure_text, titled
from daemon.reports.text import blocks_text
from daemon.reports.units import Units
from daemon.site.model import Site
from twin.rationing.problem import RationProblem
from twin.rationing.service import Service, Throttling
from twin.rationing.solve import Rationing
from twin.rationing.sweep import Sweep

MOST_ROWS = 25
UNKNOWN = "?"
SHORTFALL = "Squared shortfall, (m³/h)²"


def rationing_text(site: Site, answer: RationingAnswer) -> str:
    units, found = Units.of(site), answer.found
    return blocks_text(
        sweep_blocks(units, found) if isinstance(found, Sweep) else answer_blocks(units, found)
    )


def answer_blocks(units: Units, answer: Rationing) -> Iterator[Block]:
    before, after = answer.before, answer.after
    yield shortage_text(units, after.problem)
    if trouble := trouble_text(answer):
        yield Notice(trouble)
    if not after.balanced:
        return
    titles = "Demand met", SHORTFALL, "Below their minimum share"
    rows = [list(row) for row in zip(titles, _totals(before), _totals(after), strict=True)]
    yield Table(["", "Valves open", "Rationed"], rows)
    if after.unserved:
        served = len(after.shares) - len(after.unserved)
        yield Notice(
            f"No settings were found that serve everyone. These serve {served} of"
            f" {len(after.shares)}; {some_of(after.unserved)} cannot get the minimum share."
        )
    yield _valves(units, after)
    yield from _consumers(units, answer)
    yield from notes_on(after)
    settings = "setting" if answer.evaluations == 1 else "settings"
    yield f"Scored {answer.evaluations:,} {settings} in {answer.seconds:.2f} s."


def sweep_blocks(units: Units, sweep: Sweep) -> Iterator[Block]:
    pressure, answers = titled("Inlet", units.pressure.symbol), sweep.points
    first = next(iter(answers.values())).after
    yield f"The inlet pressure of {sweep.source} falls, under the demand of {_when(first.problem)}."
    header = [pressure, "Met, open", "rationed", "Shortfall², open", "rationed"]
    rows = [
        [
            figure_text(units.pressure, pressure_m),
            *chain(*zip(_totals(answer.before), _totals(answer.after), strict=True)),
        ]
        for pressure_m, answer in answers.items()
    ]
    yield Table([*header, "Unserved, open", "rationed"], rows, left=0)
    if unbalanced := {m: words for m, each in answers.items() if (words := trouble_text(each))}:
        pressure_m, words = next(iter(unbalanced.items()))
        yield Notice(
            f"A {UNKNOWN} marks what is not known. At {units.pressure.text(pressure_m)}: {words}"
        )
    if not any(each.after.balanced for each in answers.values()):
        return
    before, after = (
        _lowest(units, sweep, m) for m in (sweep.lowest_open_m, sweep.lowest_rationed_m)
    )
    yield (
        f"The lowest inlet pressure that serves everyone is {before} with the valves open,"
        f" and {after} with rationing."
    )
    yield Heading("Kv of each valve, m³/h at 1 bar")
    rows = [
        [figure_text(units.pressure, pressure_m), *map(_kv, answer.after.valves.values())]
        for pressure_m, answer in answers.items()
        if answer.after.balanced
    ]
    yield Table([pressure, *first.valves], rows, left=0)
    yield f"The sweep took {sweep.seconds:.1f} s."


def shortage_text(units: Units, problem: RationProblem) -> str:
    shortage = problem.shortage
    parts = [
        f"{name} is at {units.level.text(head_m)}" for name, head_m in shortage.heads_m.items()
    ]
    parts += [
        f"{name} gives at most {units.flow.text(flow_m3s)}" if flow_m3s else f"{name} is lost"
        for name, flow_m3s in shortage.capacities_m3s.items()
    ]
    return f"{'; '.join(parts) or 'No source is short'}, under the demand of {_when(problem)}."


def _totals(service: Service) -> list[str]:
    if not service.balanced:
        return [UNKNOWN] * 3
    return [
        f"{service.total_share:.1%}",
        f"{service.squared_shortfall:,.2f}",
        str(len(service.unserved)),
    ]


def _when(problem: RationProblem) -> str:
    return f"{problem.conditions.local():%a %H:%M}"


def _lowest(units: Units, sweep: Sweep, pressure_m: float | None) -> str:
    if pressure_m is None:
        return f"above {units.pressure.text(max(sweep.points))}"
    return units.pressure.text(pressure_m) + " or less" * (pressure_m == min(sweep.points))


def _kv(valve: Throttling) -> str:
    return "open" if valve.opening >= 1 or valve.kv_m3h is None else f"{valve.kv_m3h:,.2f}"


def _valves(units: Units, service: Service) -> Table:
    header = ["Valve", "Kind", "Setting", titled("Flow", units.flow.symbol)]
    rows = [
        [
            name,
            valve.kind,
            units.of_setting(valve.kind).text(valve.setting),
            figure_text(units.flow, valve.flow_m3s),
            figure_text(units.pressure, valve.head_loss_m),
            _kv(valve),
        ]
        for name, valve in service.valves.items()
    ]
    return Table([*header, titled("Loss", units.pressure.symbol), "Kv, m³/h"], rows, left=2)


def worst_served(answer: Rationing) -> list[str]:
    """The consumers, or as many as a table can hold: those with the least, before or after."""
    after = answer.after.shares
    before = answer.before.shares if answer.before.balanced else after
    ranked = sorted(after, key=lambda name: (min(before[name], after[name]), after[name]))
    return list(after) if len(after) <= MOST_ROWS else ranked[:MOST_ROWS]


def _consumers(units: Units, answer: Rationing) -> Iterator[Block]:
    before, after, names = answer.before, answer.after, worst_served(answer)
    if len(names) < len(after.shares):
        yield f"The {len(names)} of {len(after.shares)} consumers who get least (--json has all):"
    rows = [
        [
            name,
            figure_text(units.flow, after.wanted_m3s[name]),
            f"{after.problem.claim_of(name).min_share:.0%}",
            *(f"{each.shares[name]:.1%}" if each.balanced else UNKNOWN for each in (before, after)),
            "SHORT" if name in after.unserved else "",
        ]
        for name in names
    ]
    demand = titled("Demand", units.flow.symbol)
    yield Table(["Consumer", demand, "Minimum", "Valves open", "Rationed", ""], rows)
