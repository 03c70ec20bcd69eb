"""What can have which quantity, and in which units."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

from adapters.scaling import UNITS
from daemon.site.section import Fault, unknown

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
_DIMENSIONS = {
    "level": ("length", "pressure"),
    "head": ("length", "pressure"),
    "pressure": ("pressure",),
    "flow": ("flow",),
    "demand": ("flow",),
    "capacity": ("flow",),
    "power": ("power",),
    "held": ("time",),
}
_SETTINGS = {"pump": "share", "FCV": "flow"} | dict.fromkeys(("PRV", "PSV", "PBV"), "pressure")


def units_of(site: Site, name: str, quantity: str) -> list[str]:
    dimensions = _DIMENSIONS.get(quantity, ())
    if quantity == "price":
        dimensions = ("energy price" if name in site.tariffs else "water price",)
    elif quantity in ("setting", "setpoint"):
        link = site.network.links.get(name)
        dimensions = (_SETTINGS[link.kind],) if link and link.kind in _SETTINGS else ()
    return [unit for dimension in dimensions for unit in UNITS[dimension]]


def strangers(site: Site, name: str, quantity: str) -> Iterator[Fault]:
    """A fault if nothing of this name can have the quantity; with "", any quantity."""
    quantities = [quantity] if quantity else list(_OWNERS)
    kinds = dict.fromkeys(kind for each in quantities for kind in _OWNERS.get(each, (_ASSET,)))
    if not any(name in _ids(site, kind) for kind in kinds):
        known = (each for kind in kinds for each in _ids(site, kind))
        yield from unknown(quantity, " or ".join(kinds) if quantity else "id", [name], known)


def _ids(site: Site, kind: str) -> Collection[str]:
    from daemon.control.safety.assets import asset_ids  # it knows the valves that duties insert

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
