"""Recognise a run against `hydrohelm plc`, and keep it out of the plant's journal and records."""

from __future__ import annotations

import asyncio
from contextlib import suppress

from adapters.opcua.link import OpcLink, is_simulator
from adapters.ports import UnreachableError
from daemon.site.derived.paths import simulated_journal_path
from daemon.site.model import Site
from daemon.site.sections.connections import OpcUa
from twin.errors import InputError


def on_simulator(site: Site) -> Site:
    """Return a copy of the site for a simulated run, with a journal of its own.

    It writes no records to InfluxDB unless the site file asks for them.
    """
    live = site.live.model_copy(update={"journal": simulated_journal_path(site)})
    if (influx := site.influx) and not influx.record_simulated:
        influx = influx.model_copy(update={"record": False})
    return site.model_copy(update={"live": live, "influx": influx}).as_simulated()


async def servers_are_simulated(site: Site) -> bool | None:
    """Ask the site's OPC UA servers whether they are `hydrohelm plc`.

    It returns None if none answers, and raises InputError if some are simulated and some real.
    """
    answers = await asyncio.gather(*map(_is_simulator, site.opcua.values()))
    if {True, False} <= {*answers}:
        name = [*site.opcua][answers.index(True)]
        raise InputError(
            f"{site.path}: opcua.{name} is `hydrohelm plc`, and another server is not; a site is "
            "either all simulated or all real"
        )
    return next((each for each in answers if each is not None), None)


async def _is_simulator(server: OpcUa) -> bool | None:
    link = OpcLink(server.endpoint())
    try:
        with suppress(UnreachableError):
            async with link.session() as session:
                return is_simulator(session)
        return None
    finally:
        await link.aclose()
