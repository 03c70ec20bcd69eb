"""Copy the journal into one file, as it stands at one instant. The daemon may go on running.

The copy is checked before it takes the place of an earlier one, and only its owner can read it.
To restore it, stop the daemon, move the journal and its -wal and -shm files away, and copy the
backup to the journal's name.

examples:
  hydrohelm backup town.toml /backups/town.sqlite
"""

import argparse
from pathlib import Path

from daemon.commands.common import Exit, output_file


def configure(parser: argparse.ArgumentParser) -> None:
    """Add arguments for the site, the copy to write, and which journal to copy."""
    parser.add_argument("site", type=Path, metavar="SITE", help="the daemon's site file")
    parser.add_argument("backup", type=output_file, metavar="FILE", help="the copy to write")
    parser.add_argument(
        "--simulated", action="store_true", help="copy the journal of runs against `hydrohelm plc`"
    )


def run(args: argparse.Namespace) -> Exit:
    """Copy the plant's journal, or that of its simulated runs, and say how large the copy is."""
    from daemon.control.journal.integrity import back_up
    from daemon.site.derived.paths import kept_journal_path
    from daemon.site.loading import load_site

    journal = kept_journal_path(load_site(args.site), args.simulated)
    back_up(journal, args.backup)
    print(f"Copied {journal} to {args.backup} ({args.backup.stat().st_size / 1e6:.1f} MB).")
    return Exit.DONE
