"""Find the minimum runs and rests that are under way, so that a reload does not cut them short."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from datetime import datetime

from adapters.signals import split
from daemon.control.guard.situation import AssetState
from daemon.site.derived.assets import asset_ids
from daemon.site.derived.limits import Limits
from daemon.site.derived.paths import journal_path
from daemon.site.derived.signals import signals_of
from daemon.site.derived.tags import locate
from daemon.site.model import Site


def unfinished(
    names: Collection[str], states: Mapping[str, AssetState], limits: Limits, now: datetime
) -> dict[str, float]:
    """Return those of `names` that local control might switch too soon, and their partners.

    Each comes with the value that keeps it as it is.
    """
    held = {n for n in names if n in limits.assets and n in states and states[n].claimed}
    due = (n for n in held if states[n].is_within_minimum_time(limits.assets[n], now))
    kept = held & {partner for name in due for partner in limits.group_of(name).members}
    return {name: states[name].as_it_stands(limits.assets[name]) for name in kept}


def commanded_alike(old: Site, new: Site) -> set[str]:
    """Return the assets that both sites command in the same way, by the same tags and journal."""
    if journal_path(old) != journal_path(new):
        return set()
    return {
        name
        for name in {*asset_ids(old)} & {*asset_ids(new)}
        if new.live.may_command(name) and _wiring(old, name) == _wiring(new, name)
    }


def _wiring(site: Site, name: str) -> object:
    owners = name, site.live.plc_of(name)
    tags = {s: locate(site, s) for s in signals_of(site)[0] if split(s)[0] in owners}
    return tags, site.live.contract, {key: each.url for key, each in site.plc_connections.items()}
