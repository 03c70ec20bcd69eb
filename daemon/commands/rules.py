"""Find fixed start and stop levels for each band of the tariff. They need no daemon.

It prints a table to type into SCADA, and writes a copy of the network file with these rules. They
are checked on three weeks that the search never saw. If they break a limit there, or cost more than
the file's own rules, nothing is written, and the exit code is 1.

examples:
  hydrohelm rules town.toml --out fixed.inp
  hydrohelm rules town.toml --start 2026-01-12 --spread 20    (in winter, with more varied demand)
  hydrohelm rules town.inp --evaluations 1000 --seed 7        (the same rules every time)
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from daemon.commands import common
from daemon.commands.common import Exit
from daemon.reports.files import to_json


def configure(parser: argparse.ArgumentParser) -> None:
    """Add arguments for the site, the days of the check and the search's budget."""
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="a site file, or an EPANET .inp on stated defaults")
    add("--out", type=common.output_file, metavar="MODEL.inp", help="the copy with the rules")
    add(
        "--start",
        type=common.day,
        metavar="DATE",
        help="the first day of the check; default: today, or the last three weeks of a price file",
    )
    add(
        "--spread",
        type=float,
        metavar="PERCENT",
        help="how far a day's demand may be from the model's; default: 10",
    )
    add(
        "--seconds",
        type=common.positive_number,
        metavar="N",
        help="how long to search; the check takes its own time",
    )
    add(
        "--evaluations",
        type=common.positive_whole_number,
        metavar="N",
        help="how many tables to try, at most; with neither, 3,000 or as many as 2 minutes allow",
    )
    add(
        "--even-if-dearer",
        action="store_true",
        help="also offer levels that cost more than the own rules, as the price of keeping limits",
    )
    add("--seed", type=common.whole_number, default=0, metavar="S")
    common.add_json_flag(parser)


def run(args: argparse.Namespace) -> Exit:
    """Search for fixed levels, check them on other days, and print the table."""
    from daemon.reports.text import as_text
    from daemon.site.defaults.assumed import open_site
    from daemon.studies.fixed_levels.answer import rules_document
    from daemon.studies.fixed_levels.report import rules_report
    from daemon.studies.fixed_levels.solve import rules_offline
    from twin.optimisers.budget import Budget

    site, assumptions = open_site(args.site)
    if assumptions:
        _say("With no site file (`hydrohelm init` writes one), these defaults hold:")
        _say("\n".join(f"  {assumption}" for assumption in assumptions))
    answer = rules_offline(
        site,
        args.out,
        start=args.start,
        spread_percent=args.spread,
        budget=Budget(args.seconds, args.evaluations) if args.seconds or args.evaluations else None,
        seed=args.seed,
        even_if_dearer=args.even_if_dearer,
        on_progress=_say,
    )
    report = rules_report(site, answer)
    print(to_json(rules_document(answer)).rstrip() if args.json else as_text(report))
    return Exit.DONE if answer.is_offered else Exit.NO


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
