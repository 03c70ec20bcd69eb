"""Compare GA, DDS, classic DE and the default search at equal evaluations.

examples:
  hydrohelm compare town.toml
  hydrohelm compare town.toml --evaluations 2000 --report convergence.html
  hydrohelm compare town.toml --penalty death --rule operator.csv
"""

import argparse
import sys
from pathlib import Path

from daemon.commands import common
from daemon.commands.common import Exit
from daemon.commands.method_flags import add_method_flags, with_method_flags
from daemon.reports.files import to_json, write_output


def configure(parser: argparse.ArgumentParser) -> None:
    """Add arguments for the site, the budget of each search, and the paper's settings."""
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="a site file, or an EPANET .inp file")
    add(
        "--evaluations",
        type=common.positive_whole_number,
        default=10_000,
        metavar="N",
        help="schedules that each search scores (default: 10000, as in the paper)",
    )
    add(
        "--seed",
        type=common.whole_number,
        default=0,
        metavar="N",
        help="the seed of the random numbers",
    )
    add("--start", type=common.moment, metavar="TIME", help="such as 2026-07-01T06:00")
    add("--report", type=common.output_file, metavar="FILE.html", help="write the curves")
    common.add_json_flag(parser)
    add_method_flags(parser, one_search=False)


def run(args: argparse.Namespace) -> Exit:
    """Run each search in turn on one problem, and print the comparison."""
    from daemon.control.prices.gathering import priced
    from daemon.problems.schedule import comparison
    from daemon.problems.schedule.problem import offline_problem, starting_at
    from daemon.reports.page import as_html
    from daemon.reports.text import as_text
    from daemon.site.defaults.assumed import open_site

    site = starting_at(with_method_flags(open_site(args.site)[0], args), args.start)
    site = priced(site, args.start)
    for assumption in site.assumptions:
        print(f"assumed: {assumption}", file=sys.stderr)
    rows = []
    problem = offline_problem(site, args.start)
    for row in comparison.compare(site, problem, args.evaluations, args.seed):
        print(f"{row.search} took {row.seconds:.1f} s", file=sys.stderr)
        rows.append(row)
    report = comparison.comparison_report(site, rows, args.evaluations)
    if args.report:
        write_output(args.report, as_html(report))
    print(to_json(comparison.comparison_document(rows)).rstrip() if args.json else as_text(report))
    return Exit.DONE
