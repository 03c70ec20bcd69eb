"""Write a commented site file for an EPANET network.

Pumps, valves, tank bands and prices come from the network file, and every assumption is marked.
The result works at once with `plan`, `plc` and `run`, in advisory mode.

examples:
  hydrohelm init town.inp
  hydrohelm init models/town.inp --out town.toml --timezone Europe/Berlin
"""

import argparse
import os
import shlex
from pathlib import Path

from daemon.commands.common import Exit, add_json_flag, output_file
from daemon.reports.files import to_json, write_output
from twin.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add arguments for the network, the site file to write and its time zone."""
    parser.add_argument("network", type=Path, metavar="NETWORK.inp", help="the EPANET file")
    parser.add_argument(
        "--out", type=output_file, metavar="SITE", help="default: NETWORK.toml, in this folder"
    )
    parser.add_argument(
        "--timezone", metavar="ZONE", help="such as Europe/Berlin (default: this machine's)"
    )
    parser.add_argument("--force", action="store_true", help="replace an existing site file")
    add_json_flag(parser)


def run(args: argparse.Namespace) -> Exit:
    """Write the site file once it is known to load, and list what was assumed."""
    import tomllib

    from tzlocal import get_localzone_name

    from daemon.commissioning.onboarding.site_text import MARK, site_text
    from daemon.site.defaults.assumed import defaults_for
    from daemon.site.loading import site_from_document
    from twin.hydraulics.reading import load_network

    if args.network.suffix.lower() == ".toml":
        raise InputError(f"{args.network}: is a site file; give the EPANET .inp file")
    out: Path = args.out or Path(f"{args.network.stem}.toml")
    if out.suffix.lower() == ".inp" or out.resolve() == args.network.resolve():
        raise InputError(f"{out}: a site file is not a network file; name it SITE.toml")
    if out.exists() and not args.force:
        raise InputError(f"{out}: exists; choose another --out, or replace it with --force")
    network = load_network(args.network)
    defaults = defaults_for(network, _seen_from(out, args.network))
    timezone = args.timezone or get_localzone_name() or "UTC"
    if not args.timezone:
        defaults.general["timezone"] = f"The plant's clock is this machine's, {timezone}."
    site = site_from_document(defaults.document | {"timezone": timezone}, out)
    text = site_text(site, defaults, args.timezone)
    site_from_document(tomllib.loads(text), out)
    write_output(out, text)
    assumptions = defaults.assumptions
    if args.json:
        print(to_json({"version": 1, "site": str(out), "assumptions": assumptions}), end="")
        return Exit.DONE
    print(f"Wrote {out}. Go through the lines marked {MARK}:")
    print("\n".join(f"  - {assumption}" for assumption in assumptions))
    print(f"Next: hydrohelm check {shlex.quote(str(out))}")
    return Exit.DONE


def _seen_from(site: Path, network: Path) -> str:
    """Return the network's path for the site file.

    It is relative, so that the two can be moved together, unless they share no folder.
    """
    folder, file = (
        site.absolute().parent.resolve(),
        network.absolute().parent.resolve() / network.name,
    )
    if folder.parts[:2] != file.parts[:2]:
        return file.as_posix()
    return Path(os.path.relpath(file, folder)).as_posix()
