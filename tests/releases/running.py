"""Driving the code that is on the path: today's in the tests, and a release's when recording."""

import io
from contextlib import asynccontextmanager, chdir, redirect_stderr, redirect_stdout

import httpx

from daemon.cli import main
from daemon.commands.common import Exit
from daemon.commissioning.demo.replay import record_local_control
from daemon.console.web.server import build_app, open_context
from daemon.control.journal.store import Journal
from daemon.control.operators import OperatorInterface
from daemon.control.reporting import points
from daemon.simulation.rig import Rig
from daemon.site.derived.signals import signals_of
from hydrohelm import load_site

__all__ = ["Journal", "OperatorInterface", "Rig", "points", "record_local_control", "signals_of"]

LIVE_SITES = ("pumping", "allocating", "rationing")
LOGIN = {"name": "olga", "password": "a long password"}


def hydrohelm(folder, line):
    """What the command prints. Exit codes 1 and 3 are answers too."""
    said, complaints = io.StringIO(), io.StringIO()
    with chdir(folder), redirect_stdout(said), redirect_stderr(complaints):
        code = main(line.split())
    assert code != Exit.BAD_INPUT, complaints.getvalue()
    assert said.getvalue(), complaints.getvalue()
    return said.getvalue()


def site_and_journal(folder, name):
    return load_site(folder / f"{name}.toml"), folder / f"{name}.sqlite"


@asynccontextmanager
async def console(folder, name):
    """A client of the site's console, with no socket between them."""
    with open_context(*site_and_journal(folder, name), {}) as room:
        transport = httpx.ASGITransport(build_app(room))
        async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as client:
            yield client
