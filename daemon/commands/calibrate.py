"""Fit the network file's pump curves, efficiencies, tank areas and roughness to recorded days.

It reads any history that replay reads, and writes a copy of the file in which only the fitted
values differ. The last quarter of the days is kept back, to test the fit on. A fit that fails, or
does worse there than the file, is not written, and the exit code is 1.

examples:
  hydrohelm calibrate town.toml --from 2026-05-04 --to 2026-05-17 --out fitted.inp
  hydrohelm calibrate town.toml --from 2026-05-04 --to 2026-05-17 --out fitted.inp \\
      --history scada.xlsx --report fit.html
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from daemon.commands.common import Exit, add_json_flag, day, output_file
from daemon.commands.series_flags import add_series_flags, layout_from
from daemon.reports.files import to_json
from twin.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add arguments for the site, the days, the history and the files to write."""
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="the site file, or an .inp with --history")
    add("--from", dest="first", type=day, required=True, metavar="DATE", help="the first day")
    add("--to", dest="last", type=day, required=True, metavar="DATE", help="the last day, included")
    add("--out", type=output_file, required=True, metavar="MODEL.inp", help="the calibrated copy")
    add("--report", type=output_file, metavar="FILE.html", help="a page with tables and plots")
    add(
        "--history",
        type=Path,
        action="append",
        metavar="FILE",
        help="history to read in place of the site's",
    )
    add(
        "--source",
        choices=["files", "servers", "journal"],
        help="where the history comes from (default: the first of these that the site has)",
    )
    add_json_flag(parser)
    add_series_flags(parser)


def run(args: argparse.Namespace) -> Exit:
    """Fit the network to the recorded days, and print how well the fit holds."""
    if args.history and args.source not in (None, "files"):
        raise InputError(f"--history names files, but --source is {args.source}")
    from daemon.reports.text import as_text
    from daemon.site.defaults.assumed import open_site
    from daemon.studies.calibration.answer import calibration_document
    from daemon.studies.calibration.report import calibration_report
    from daemon.studies.calibration.solve import calibrate_site
    from daemon.studies.history.sources import with_history

    site = with_history(open_site(args.site)[0], args.history or (), layout_from(args))
    answer = calibrate_site(
        site,
        args.first,
        args.last,
        args.out,
        args.report,
        source=args.source,
        on_progress=lambda words: print(words, file=sys.stderr, flush=True),
    )
    if args.json:
        print(to_json(calibration_document(answer)), end="")
    else:
        print(as_text(calibration_report(site, answer)))
        if args.report:
            print(f"The report is {args.report}.")
    return Exit.DONE if answer.written else Exit.NO
