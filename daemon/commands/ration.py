"""Share out a shortage: throttle consumer or sector valves so that everyone gets a minimum share,
and the squared shortfall is least. Nothing is read from a PLC, or written to one.

methods:
  default  descents from many starts; then evolution, if not everyone can be served
  ga       a genetic algorithm, as used by Bylka et al. (2022)
  de       self-adaptive differential evolution
  grid     every combination of openings; it first says how many, and how long they will take

examples:
  hydrohelm ration config/hillside.toml
  hydrohelm ration config/hillside.toml --sweep 40:70:2 --report sweep.html
  hydrohelm ration config/drought.toml --sweep 44:70:2 --playbook drought.json
  hydrohelm ration town.inp --capacity R1=400 --by sector

It exits 1 if someone cannot get the minimum share, and says who. A sweep exits 1 if that is so
at every pressure.
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from daemon.commands import common, valve_flags
from daemon.commands.common import Exit
from twin.errors import InputError

if TYPE_CHECKING:
    from daemon.site.model import Site
    from twin.ration.problem import RationProblem

MOST_SWEEP_POINTS = 500


def configure(parser: argparse.ArgumentParser) -> None:
    add, named = parser.add_argument, valve_flags.named_number
    add("--head", type=named, action="append", metavar="SOURCE=M", help="a source's lowered head")
    add("--capacity", type=named, action="append", metavar="SOURCE=M3H", help="the most it gives")
    add("--lost", action="append", metavar="SOURCE", help="a source that gives nothing")
    add("--min-share", type=_share, metavar="X", help="from 0 to 1, for [rationing] min_share")
    add("--by", choices=("consumer", "sector"), help="insert these valves in place of the site's")
    add("--sweep", type=_pressures, metavar="LOW:HIGH:STEP", help="over inlet pressure, in m")
    add("--source", metavar="ID", help="whose pressure to sweep, if there are several")
    add("--playbook", type=common.output_file, metavar="FILE", help="save the sweep's settings")
    add("--method", choices=("default", "ga", "de", "grid"), default="default")
    add("--step", type=_share, metavar="X", help="of the grid, in openings from 0 to 1 (0.005)")
    valve_flags.add_shared_flags(parser)


def run(args: argparse.Namespace) -> Exit:
    from daemon.charts.as_text import blocks_text
    from daemon.charts.rationing_report import rationing_report, sweep_report
    from daemon.charts.units import Units
    from daemon.rationing import document, tables
    from daemon.rationing.playbook import Playbook
    from twin.ration import solve
    from twin.ration.sweep import sweep

    _check_flags(args)
    site = valve_flags.site_or_network(args.site)
    problem, step = _problem(site, args), args.step or solve.GRID_STEP
    budget = None if args.method == "grid" else valve_flags.budget_from(args)
    if args.method == "grid":
        valve_flags.announce_grid(args, *solve.grid_forecast(problem, step))
    if args.sweep:
        swept = sweep(problem, _source(site, args), args.sweep, args.method, budget, args.seed)
        result = document.sweep_document(swept, args.method)
        blocks = tables.sweep_blocks(Units.of(site), swept)
        page, served = (
            args.report and sweep_report(site, swept),
            swept.lowest_rationed_m is not None,
        )
        if args.playbook:
            common.write_output(args.playbook, common.to_json(Playbook.of(swept).model_dump()))
    else:
        answer = solve.ration(problem, args.method, budget, args.seed, grid_step=step)
        result = document.rationing_document(answer, args.method)
        blocks = tables.answer_blocks(Units.of(site), answer)
        page, served = args.report and rationing_report(site, answer), result["feasible"]
    for path, text in ((args.out, common.to_json(result)), (args.report, page)):
        if path:
            common.write_output(path, text)
    print(common.to_json(result).rstrip() if args.json else blocks_text(blocks))
    return Exit.DONE if served else Exit.NO


def _check_flags(args: argparse.Namespace) -> None:
    for is_wrong, cause in (
        (args.step is not None and args.method != "grid", "--step is the step of --method grid"),
        (args.step == 0, "--step must be above 0"),
        ((args.playbook or args.source) and not args.sweep, "--playbook and --source need --sweep"),
        (
            args.sweep and args.method == "grid",
            "a sweep cannot use the grid; choose another method",
        ),
        (any(flow < 0 for _, flow in args.capacity or ()), "--capacity cannot be negative"),
    ):
        if is_wrong:
            raise InputError(cause)


def _problem(site: Site, args: argparse.Namespace) -> RationProblem:
    from daemon.rationing.problem import rationing_problem, usual_capacities_m3s, with_valves_by
    from daemon.site.rationing import Rationing
    from twin.ration.problem import Shortage

    if args.min_share is not None:
        keys = (site.rationing or Rationing()).model_copy(update={"min_share": args.min_share})
        site = site.model_copy(update={"rationing": keys})
    problem = rationing_problem(site, args.at)
    if args.head or args.capacity or args.lost:
        capacities_m3s = usual_capacities_m3s(site)
        capacities_m3s |= {name: flow_m3h / 3600 for name, flow_m3h in args.capacity or ()}
        capacities_m3s |= dict.fromkeys(args.lost or (), 0.0)
        problem = replace(problem, shortage=Shortage(dict(args.head or ()), capacities_m3s))
    elif not args.sweep and problem.shortage == Shortage():
        raise InputError(
            f"{args.site}: names no shortage; give --head, --capacity, --lost or --sweep"
        )
    return with_valves_by(problem, args.by) if args.by else problem


def _source(site: Site, args: argparse.Namespace) -> str:
    sources = list(site.network.reservoirs)
    if not args.source and len(sources) != 1:
        raise InputError(f"--sweep needs --source, one of {', '.join(sources) or 'the reservoirs'}")
    return str(args.source or sources[0])


def _share(text: str) -> float:
    if not 0 <= valve_flags.number(text) <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not from 0 to 1; write 5% as 0.05")
    return float(text)


def _pressures(text: str) -> list[float]:
    if text.count(":") != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 40:70:2")
    first, last, step = map(valve_flags.number, text.split(":"))
    if not abs(last - first) < MOST_SWEEP_POINTS * step:
        raise argparse.ArgumentTypeError(
            f"choose a step that makes at most {MOST_SWEEP_POINTS} points"
        )
    count = int(abs(last - first) / step + 1e-9) + 1
    return [round(min(first, last) + k * step, 9) for k in range(count)]
