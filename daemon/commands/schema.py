"""Print the JSON Schema of the site file, with which an editor completes and checks its keys.

examples:
  hydrohelm schema > site.schema.json    (then begin the site file with: #:schema site.schema.json)
  hydrohelm schema --markdown
"""

import argparse

from daemon.commands.common import Exit
from daemon.reports.files import to_json


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the flag that chooses Markdown in place of JSON."""
    parser.add_argument("--markdown", action="store_true", help="print tables for people to read")


def run(args: argparse.Namespace) -> Exit:
    """Print every key of the site file, as JSON Schema or as Markdown."""
    from daemon.site.reference import reference, site_schema

    print(reference() if args.markdown else to_json(site_schema()), end="")
    return Exit.DONE
