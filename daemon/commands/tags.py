"""List the variables of an OPC UA server, with the node ids that a site file takes.

Nothing is written. For a server that needs security or a login, describe it under [opcua.NAME]
and give the site file instead of the address.

examples:
  hydrohelm tags opc.tcp://scada:4840 --find level
  hydrohelm tags town.toml --server hill --under "nsu=urn:plant;s=Station2" --json
"""

from __future__ import annotations

import argparse
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from adapters.opcua.address import Endpoint, NodeAddress, checked_url
from daemon.commands.common import Exit, add_json_flag, positive_whole_number
from daemon.reports.files import to_json
from daemon.reports.text import text_table
from twin.errors import InputError, some, suggestion

if TYPE_CHECKING:
    from adapters.opcua.variables import Variable

_WIDEST_VALUE = 24


def configure(parser: argparse.ArgumentParser) -> None:
    """Add arguments for the server, and the filters for its variables."""
    parser.add_argument("target", metavar="URL_OR_SITE", help="opc.tcp://HOST:PORT, or a site file")
    parser.add_argument(
        "--server", metavar="NAME", help="which of the site's servers (default: the first)"
    )
    parser.add_argument("--under", metavar="NODE", help="start at this node")
    parser.add_argument("--find", metavar="TEXT", default="", help="only paths and ids with TEXT")
    parser.add_argument(
        "--limit", type=positive_whole_number, default=2000, help="the most to list (default: 2000)"
    )
    add_json_flag(parser)


def run(args: argparse.Namespace) -> Exit:
    """Browse the server, and print its variables. The exit code is 1 if it hid some."""
    import asyncio

    from adapters.opcua.browse import browse

    try:
        under = NodeAddress.parse(args.under) if args.under else None
    except ValueError as error:
        raise InputError(f"--under: {error}") from error
    found, hidden = asyncio.run(browse(_endpoint(args), under, args.find, args.limit + 1))
    shown = found[: args.limit]
    is_complete = len(found) <= args.limit and not hidden
    if args.json:
        tags = [_entry(path, variable) for path, variable in shown]
        print(to_json({"version": 1, "complete": is_complete, "tags": tags}), end="")
    elif shown:
        header = ["path", "node", "type", "access", "quality", "value"]
        print(text_table(header, [_row(*each) for each in shown], left=5))
    else:
        print(f"No variable matches {args.find!r}." if args.find else "There are no variables.")
    if len(found) > args.limit:
        print("There are more: use --find, --under or --limit.", file=sys.stderr)
    if hidden:
        places = some([f"{path!r} ({cause})" for path, cause in hidden.items()])
        print(f"The server did not show all that is under {places}.", file=sys.stderr)
    return Exit.NO if hidden else Exit.DONE


def _endpoint(args: argparse.Namespace) -> Endpoint:
    if "://" in args.target:
        if args.server:
            raise InputError("--server chooses among the servers of a site file")
        try:
            return Endpoint(checked_url(args.target))
        except ValueError as error:
            raise InputError(str(error)) from error
    from daemon.site.loading import load_site

    servers = load_site(Path(args.target)).opcua
    name = args.server or next(iter(servers), "NAME")
    if name not in servers:
        raise InputError(f"{args.target}: there is no [opcua.{name}]{suggestion(name, servers)}")
    return servers[name].endpoint()


def _entry(path: str, variable: Variable) -> dict[str, object]:
    value = variable.value
    is_plain = isinstance(value, int | None) or (isinstance(value, float) and math.isfinite(value))
    return {
        "path": path,
        "node": str(variable.node),
        "type": variable.type,
        "writable": variable.writable,
        "history": variable.historised,
        "quality": variable.status,
        "value": value if is_plain else str(value),
    }


def _row(path: str, variable: Variable) -> list[str]:
    access = "read" + ",write" * variable.writable + ",history" * variable.historised
    value = variable.value
    shown = f"{value:.7g}" if isinstance(value, float) else "" if value is None else str(value)
    cells = [
        path,
        str(variable.node),
        variable.type,
        access,
        variable.status,
        shown[:_WIDEST_VALUE],
    ]
    return [cell if cell.isprintable() else repr(cell) for cell in cells]
