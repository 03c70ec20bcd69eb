"""Report on one month: the bill, the saving by cause, energy, control, starts and limits.

It reads the daemon's journal, which may be in use. The report is printed, and written as one page
to mail or print. That page needs no scripts, and holds each of its tables as CSV.

examples:
  hydrohelm report town.toml --month 2027-01
  hydrohelm report town.toml --month 2027-01 --out january.html --csv tables
  hydrohelm report town.toml --json
"""

import argparse
import re
import sys
from pathlib import Path

from daemon.commands.common import Exit, add_json_flag, output_file
from daemon.reports.files import to_json, write_output
from twin.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add arguments for the site, the month, and where the page and its tables go."""
    parser.add_argument("site", type=Path, metavar="SITE", help="the daemon's site file")
    parser.add_argument(
        "--month", type=_month, metavar="YYYY-MM", help="default: the latest in the journal"
    )
    parser.add_argument(
        "--out",
        type=output_file,
        metavar="FILE",
        help="the page to write; default: report-YYYY-MM.html, or none with --json",
    )
    parser.add_argument("--csv", type=Path, metavar="FOLDER", help="also write each table there")
    parser.add_argument(
        "--simulated", action="store_true", help="report on the runs against `hydrohelm plc`"
    )
    add_json_flag(parser)


def _month(text: str) -> str:
    if not (found := re.fullmatch(r"([0-9]{4})[-/](0?[1-9]|1[0-2])", text.strip())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a month like 2027-01")
    return f"{found[1]}-{int(found[2]):02}"


def run(args: argparse.Namespace) -> Exit:
    """Print a month's report, and write its page and its tables."""
    from daemon.console.views.monthly import NoSuchMonthError, month_of, monthly_report
    from daemon.console.views.monthly_page import monthly_page
    from daemon.control.journal.store import Journal
    from daemon.reports.document import as_document
    from daemon.reports.sheets import Sheet
    from daemon.reports.text import as_text
    from daemon.service.simulator import on_simulator
    from daemon.site.derived.paths import kept_journal_path
    from daemon.site.loading import load_site

    site = load_site(args.site)
    path = kept_journal_path(site, args.simulated)
    site = on_simulator(site) if args.simulated else site
    with Journal(path) as journal:
        try:
            month = month_of(site, journal, args.month)
        except NoSuchMonthError as error:
            raise InputError(f"{path}: {error}") from None
        report, period = monthly_report(site, journal, month), month.account.period
    written = []
    if args.out or not args.json:
        written.append(page := args.out or Path(f"report-{period}.html"))
        write_output(page, monthly_page(month, report))
    if args.csv:
        args.csv.mkdir(parents=True, exist_ok=True)
        for each in (block for block in report.blocks if isinstance(block, Sheet)):
            write_output(args.csv / f"{period}-{each.name}.csv", each.csv.encode("utf-8-sig"))
        written.append(args.csv)
    print(to_json(as_document(month, 1)).rstrip() if args.json else as_text(report))
    if written:
        print(f"\nWrote {' and '.join(map(str, written))}.", file=sys.stderr)
    return Exit.DONE
