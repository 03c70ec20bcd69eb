"""Show each pump's loss of head and efficiency, what that costs a year, and which tags are lacking.

It reads the daemon's journal, so it works whether or not the daemon and its console are running.
The exit code is 1 if a pump is worn.

examples:
  hydrohelm pumps town.toml
  hydrohelm pumps town.toml --report pumps.html --out days.csv
"""

import argparse
from dataclasses import replace
from pathlib import Path

from daemon.commands.common import Exit, add_json_flag, output_file
from daemon.reports.files import to_json, write_output
from twin.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add arguments for the site, the files to write, and which journal to read."""
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="the daemon's site file")
    add("--report", type=output_file, metavar="FILE.html", help="a page with each pump's charts")
    add("--out", type=output_file, metavar="FILE.csv", help="each pump's losses by day")
    add("--simulated", action="store_true", help="read the journal of runs against `hydrohelm plc`")
    add_json_flag(parser)


def run(args: argparse.Namespace) -> Exit:
    """Print the pumps' health from the journal, and write the files that were asked for."""
    from daemon.console.views.pumps import days_csv, health_report
    from daemon.control.estimation.pump_health import pumps_health
    from daemon.control.journal.store import Journal
    from daemon.reports.document import as_document
    from daemon.reports.page import as_html
    from daemon.reports.text import as_text
    from daemon.site.derived.paths import kept_journal_path
    from daemon.site.loading import load_site

    site = load_site(args.site)
    if not site.network.pumps:
        raise InputError(f"{args.site}: its network has no pumps")
    with Journal(kept_journal_path(site, args.simulated)) as journal:
        health = pumps_health(site, journal)
    report = health_report(site, health)
    if args.simulated:
        report = replace(report, subtitle="From a simulated plant.")
    if args.report:
        write_output(args.report, as_html(report))
    if args.out:
        write_output(args.out, days_csv(health))
    print(to_json(as_document(health, 1)).rstrip() if args.json else as_text(report))
    return Exit.NO if any(pump.verdict == "worn" for pump in health.pumps) else Exit.DONE
