"""Run the simulated PLC: an OPC UA server in front of a plant that differs from the twin.

It serves the site's own tags at the site's own addresses, without security. The plant is under
local control, by the network file's rules, until a daemon claims its pumps and valves.

examples:
  hydrohelm plc town.toml
  hydrohelm plc town.toml --speed 60    then: hydrohelm run town.toml --simulated
"""

import argparse
from pathlib import Path

from daemon.commands.common import Exit, positive_number, whole_number

FASTEST = 3600


def configure(parser: argparse.ArgumentParser) -> None:
    """Add arguments for the site, the speed of the simulation and where to listen."""
    parser.add_argument("site", type=Path, metavar="SITE", help="the site file")
    parser.add_argument(
        "--speed", type=_speed, default=1.0, metavar="N", help="N times as fast as real time"
    )
    parser.add_argument(
        "--seed",
        type=whole_number,
        metavar="S",
        help="the seed of how the plant differs from its twin, in place of the site's",
    )
    parser.add_argument(
        "--listen", metavar="HOST", help="listen on this address, not on the site file's"
    )


def _speed(text: str) -> float:
    if positive_number(text) > FASTEST:
        raise argparse.ArgumentTypeError(f"the plant runs at most {FASTEST} times as fast")
    return float(text)


def run(args: argparse.Namespace) -> Exit:
    """Serve the simulated PLC until it is interrupted."""
    import asyncio

    from daemon.simulation.standalone import serve_plc
    from daemon.site.loading import load_site

    asyncio.run(serve_plc(load_site(args.site), args.speed, args.seed, args.listen))
    return Exit.DONE
