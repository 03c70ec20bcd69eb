"""Allocation and rationing in the live loop. Loading a site imports this, so it stays light."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from daemon.control.hooks import Duty
    from daemon.site.model import Site


def duties_for(site: Site) -> list[Duty]:
    duties: list[Duty] = []
    if site.allocation and site.allocation.valves:
        from daemon.duties.allocating import Allocating

        duties.append(Allocating(site, site.allocation))
    if site.rationing and site.rationing.valves:
        from daemon.duties.rationing import Rationing

        duties.append(Rationing(site, site.rationing))
    return duties
