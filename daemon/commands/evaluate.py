"""Score a schedule that you wrote: its bill, the limits it breaks, and the paper's penalties.

PLAN is the JSON of `hydrohelm plan`, or a CSV or Excel table such as

  time,P1,P2
  06:00,on,off
  22:00,on,on

Pumps and valves that it leaves out follow the network file's controls.
The exit code is 1 if the schedule breaks a limit.

examples:
  hydrohelm evaluate town.toml operator.csv
  hydrohelm evaluate town.toml plan.json --report plan.html
"""

import argparse
import sys
from dataclasses import asdict, replace
from pathlib import Path

from daemon.commands import common
from daemon.commands.common import Exit
from daemon.commands.method_flags import add_penalty_flags, with_method_flags
from daemon.commands.series_flags import add_series_flags, layout_from
from daemon.reports.blocks import Table
from daemon.reports.files import to_json, write_output
from daemon.reports.text import as_text

_TERMS = {
    "cost": "Cost",
    "levels": "P1 tank levels",
    "pressure": "P2 pressure",
    "starts": "P3 starts",
    "stops": "P3 stops",
    "end_level": "P4 end levels",
    "breaches": "Broken limits",
    "fitness": "Fitness",
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add arguments for the site, the schedule and the paper's penalties."""
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="a site file, or an EPANET .inp file")
    add("plan", type=Path, metavar="PLAN", help="the schedule")
    add("--start", type=common.moment, metavar="TIME", help="default: where PLAN starts")
    add("--report", type=common.output_file, metavar="FILE.html", help="write the charts")
    common.add_json_flag(parser)
    add_penalty_flags(parser)
    add_series_flags(parser)


def run(args: argparse.Namespace) -> Exit:
    """Simulate the given schedule, and print its bill, its breaches and its score."""
    from daemon.control.prices.gathering import priced
    from daemon.problems.schedule.answer import plan_document
    from daemon.problems.schedule.methods import score_of
    from daemon.problems.schedule.problem import offline_problem, starting_at
    from daemon.problems.schedule.report import plan_report
    from daemon.problems.schedule.schedule_file import read_schedule
    from daemon.problems.schedule.solve import evaluated
    from daemon.reports.page import as_html
    from daemon.site.defaults.assumed import open_site
    from twin.formulation.evaluate import own_rules, verify

    site = with_method_flags(open_site(args.site)[0], args)
    written = read_schedule(args.plan, site, layout_from(args))
    site = site.model_copy(update={"first_day": site.first_day or written.first_day})
    site = priced(starting_at(site, args.start or written.start), args.start or written.start)
    for assumption in site.assumptions:
        print(f"assumed: {assumption}", file=sys.stderr)
    problem = offline_problem(site, args.start or written.start)
    schedule = written.over(site, problem.conditions)
    own = own_rules(problem)
    outcome = verify(own.problem, schedule)
    answer, score = evaluated(site, outcome, own), score_of(site, outcome)
    terms = asdict(score) | {"fitness": score.fitness}
    if left_out := [asset.id for asset in problem.assets if asset.id not in schedule]:
        note = f"Left on the network file's controls: {', '.join(left_out)}."
        answer = replace(answer, notes=[*answer.notes, note])
    rows = [(_TERMS[key], f"{value:,.2f}") for key, value in terms.items()]
    header = f"{site.method.penalty.capitalize()} penalties", f"{site.method.preset} preset"
    report = plan_report(site, answer)
    report = replace(report, blocks=[*report.blocks, Table(header, rows)])
    if args.report:
        write_output(args.report, as_html(report))
    document = plan_document(answer) | {"score": terms}
    print(to_json(document).rstrip() if args.json else as_text(report))
    return Exit.DONE if outcome.feasible else Exit.NO
