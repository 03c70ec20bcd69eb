"""Whether `[tags]` fits the site: what can have which quantity, in which unit and where."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

from adapters.signals import FLAGS, WRITTEN
from daemon.site.derived.assets import asset_ids
from daemon.site.derived.tags import kind_of_unit, locate
from daemon.site.sections.section import Fault, unknown
from daemon.site.sections.tags import Tag, Tags, units_of

if TYPE_CHECKING:
    from daemon.site.model import Site

_ASSET = "pump or valve"
_OWNERS = {
    "level": ("tank",),
    "pressure": ("junction",),
    "demand": ("junction", "zone"),
    "flow": ("link", "reservoir"),
    "power": ("pump", "meter"),
    "head": ("reservoir",),
    "capacity": ("reservoir",),
    "price": ("tariff", "reservoir"),
    "heartbeat": ("PLC",),
    "owner": ("PLC",),
    "running": (_ASSET,),
}


def tags_faults(site: Site, name: str, tags: Tags) -> Iterator[Fault]:
    yield from unknown("server", "OPC UA server", filter(None, [tags.server]), site.opcua)
    if not tags.given():
        yield from _strangers(site, name, "")
    for quantity, tag in tags.given().items():
        yield from _strangers(site, name, quantity)
        for key, cause in _contradictions(site, name, quantity, tag):
            yield f"{quantity}.{key}", cause
        if not locate(site, f"{name}.{quantity}") and not tag.measurement:
            lacking = "a node or a measurement" if site.opcua else "an [opcua.NAME] server"
            yield quantity, f"it needs {lacking}"


def _contradictions(site: Site, name: str, quantity: str, tag: Tag) -> Iterator[Fault]:
    given = tag.model_fields_set
    of_flags, of_numbers = {"invert", "bit"}, {"unit", "scale", "offset", "min", "max"}
    for key in sorted(given & (of_numbers if quantity in FLAGS else of_flags)):
        kind = "true or false" if quantity in FLAGS else "a number"
        yield key, f"it does not apply, as {quantity} is {kind}"
    if tag.unit and quantity not in FLAGS:
        yield from _unit_faults(tag.unit, quantity, units_of(kind_of_unit(site, name, quantity)))
    if tag.scale == 0:
        yield "scale", "it cannot be 0"
    if tag.min is not None and tag.max is not None and tag.min >= tag.max:
        yield "min", f"{tag.min:g} is not below max, {tag.max:g}"
    if tag.bit is not None and quantity in WRITTEN:
        yield "bit", "writing one bit would overwrite the others; give it a variable of its own"
    yield from unknown("server", "OPC UA server", filter(None, [tag.server]), site.opcua)
    if not tag.measurement:
        for key in sorted(given & {"field", "where", "max_age_s"}):
            yield key, "it has no effect without a measurement"
    elif site.influx is None:
        yield "measurement", "there is no [influx] table"
    elif quantity in WRITTEN and not tag.node:
        yield "node", f"{quantity} is written to the PLC, so it needs a node"


def _unit_faults(unit: str, quantity: str, known: list[str]) -> Iterator[Fault]:
    """No near miss is suggested: "m3/s" is close to "m3/h" in spelling only."""
    if unit not in known:
        choice = (
            f"choose from {', '.join(known)}, or use scale"
            if known
            else "it has none, so use scale"
        )
        yield "unit", f"{unit!r} is not a unit of this {quantity}; {choice}"


def _strangers(site: Site, name: str, quantity: str) -> Iterator[Fault]:
    """A fault if nothing of this name can have the quantity; with "", any quantity."""
    quantities = [quantity] if quantity else list(_OWNERS)
    kinds = dict.fromkeys(kind for each in quantities for kind in _OWNERS.get(each, (_ASSET,)))
    if not any(name in _ids(site, kind) for kind in kinds):
        known = (each for kind in kinds for each in _ids(site, kind))
        yield from unknown(quantity, " or ".join(kinds) if quantity else "id", [name], known)


def _ids(site: Site, kind: str) -> Collection[str]:
    network = site.network
    if kind in (_ASSET, "link"):
        return [*network.links, *asset_ids(site)]
    known: dict[str, Collection[str]] = {
        "tank": network.tanks,
        "junction": network.junctions,
        "reservoir": network.reservoirs,
        "pump": network.pumps,
        "zone": site.zones,
        "meter": site.meters or ["site"],
        "tariff": site.tariffs,
        "PLC": ["plc", *site.live.plcs],
    }
    return known[kind]
