"""The `[tags.ID]` tables: where each signal is, and in which unit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from adapters.influx.address import InfluxTag
from adapters.opcua.address import NodeAddress, OpcTag, TypeName
from adapters.plc.signals import FLAGS, WRITTEN, split
from adapters.scaling import Scaling
from daemon.site.connections import fill_template
from daemon.site.quantities import strangers, units_of
from daemon.site.section import Fault, Positive, Section, unknown

if TYPE_CHECKING:
    from daemon.site.model import Site

_MAX_AGE_S = 900.0
_PRICE_MAX_AGE_S = 3600.0


def _checked_node(text: str) -> str:
    NodeAddress.parse(text)
    return text


class Tag(Section):
    """One signal's tag. A plain string stands for `{node = "..."}`."""

    node: Annotated[str, AfterValidator(_checked_node)] | None = None
    """The OPC UA node, such as "nsu=urn:plant;s=North.level"."""
    server: str | None = None
    """Its `[opcua]` server, if not that of the other tags of this id."""
    type: TypeName | None = None
    """The type that the node must have. By default, any kind of number."""
    measurement: str | None = None
    """The InfluxDB measurement. Beside `node`, it serves only for history."""
    field: str = "value"
    """The field of the measurement."""
    where: dict[str, str] = Field(default_factory=dict)
    """The InfluxDB labels that single out the series, such as `{tank = "North"}`."""
    max_age_s: Annotated[Positive, Field(le=1e9)] | None = None
    """An InfluxDB value older than this is stale. By default 900, and 3600 for a price."""
    unit: str | None = None
    """The unit after scaling. By default m, m3/s, kW, s, per kWh, per m3, or a share of 1."""
    scale: float = 1.0
    """The value is the raw number times `scale`, plus `offset`."""
    offset: float = 0.0
    """See `scale`."""
    min: float | None = None
    """In `unit`. A lower reading is bad, and a lower value is never written."""
    max: float | None = None
    """In `unit`. A higher reading is bad, and a higher value is never written."""
    invert: bool = False
    """For a true-or-false signal whose tag says the opposite, such as a fault for `available`."""
    bit: Annotated[int, Field(ge=0, le=31)] | None = None
    """For a true-or-false signal that is read from one bit of a status word; 0 is the lowest."""

    def scaling(self, quantity: str) -> Scaling:
        low = -math.inf if self.min is None else self.min
        high = math.inf if self.max is None else self.max
        is_flag = quantity in FLAGS
        return Scaling(
            self.scale, self.offset, self.unit, low, high, is_flag, self.invert, self.bit
        )

    def contradictions(self, site: Site, name: str, quantity: str) -> Iterator[Fault]:
        given = self.model_fields_set
        of_flags, of_numbers = {"invert", "bit"}, {"unit", "scale", "offset", "min", "max"}
        for key in sorted(given & (of_numbers if quantity in FLAGS else of_flags)):
            kind = "true or false" if quantity in FLAGS else "a number"
            yield key, f"it does not apply, as {quantity} is {kind}"
        if self.unit and quantity not in FLAGS:
            yield from _unit_faults(self.unit, quantity, units_of(site, name, quantity))
        if self.scale == 0:
            yield "scale", "it cannot be 0"
        if self.min is not None and self.max is not None and self.min >= self.max:
            yield "min", f"{self.min:g} is not below max, {self.max:g}"
        if self.bit is not None and quantity in WRITTEN:
            yield "bit", "writing one bit would overwrite the others; give it a variable of its own"
        yield from unknown("server", "OPC UA server", filter(None, [self.server]), site.opcua)
        if not self.measurement:
            for key in sorted(given & {"field", "where", "max_age_s"}):
                yield key, "it has no effect without a measurement"
        elif site.influx is None:
            yield "measurement", "there is no [influx] table"
        elif quantity in WRITTEN and not self.node:
            yield "node", f"{quantity} is written to the PLC, so it needs a node"


def _unit_faults(unit: str, quantity: str, known: list[str]) -> Iterator[Fault]:
    """No near miss is suggested: "m3/s" is close to "m3/h" in spelling only."""
    if unit not in known:
        choice = f"choose from {', '.join(known)}" if known else "it has none, so use scale"
        yield "unit", f"{unit!r} is not a unit of this {quantity}; {choice}"


def _as_table(given: object) -> object:
    return {"node": given} if isinstance(given, str) else given


Entry = Annotated[Tag | None, BeforeValidator(_as_table, json_schema_input_type=Tag | str)]


class Tags(Section):
    """The tags of one tank, node, link, source, zone, tariff, meter or PLC."""

    server: str | None = None
    """Their `[opcua]` server. By default the one named like this id, or else the first."""
    level: Entry = None
    """A tank's level above its floor."""
    pressure: Entry = None
    """The pressure at a junction."""
    demand: Entry = None
    """The water delivered at a junction."""
    flow: Entry = None
    """The flow through a link, or out of a source."""
    power: Entry = None
    """The electrical power of a pump or a metered unit."""
    head: Entry = None
    """A source's head."""
    capacity: Entry = None
    """The most that a source can give at present."""
    price: Entry = None
    """A tariff's price of energy, or a source's price of water."""
    running: Entry = None
    """Whether a pump runs, or a valve is open."""
    remote: Entry = None
    """Whether the PLC lets the asset be commanded."""
    available: Entry = None
    """Whether the asset is free of faults."""
    setting: Entry = None
    """A pump's actual speed as a share of its nominal one, or a valve's actual setting."""
    starts: Entry = None
    """The PLC's count of starts."""
    held: Entry = None
    """How long the asset has been in its present state."""
    claim: Entry = None
    """Written: the daemon asks for the asset."""
    command: Entry = None
    """Written: run, or open."""
    setpoint: Entry = None
    """Written: the speed or setting wanted."""
    heartbeat: Entry = None
    """Written: the counter that a PLC's watchdog times."""
    owner: Entry = None
    """Written: which daemon commands a PLC."""

    def given(self) -> dict[str, Tag]:
        return {quantity: tag for quantity, tag in self if isinstance(tag, Tag)}

    def faults(self, site: Site, name: str) -> Iterator[Fault]:
        yield from unknown("server", "OPC UA server", filter(None, [self.server]), site.opcua)
        if not self.given():
            yield from strangers(site, name, "")
        for quantity, tag in self.given().items():
            yield from strangers(site, name, quantity)
            for key, cause in tag.contradictions(site, name, quantity):
                yield f"{quantity}.{key}", cause
            if not locate(site, f"{name}.{quantity}") and not tag.measurement:
                lacking = "a node or a measurement" if site.opcua else "an [opcua.NAME] server"
                yield quantity, f"it needs {lacking}"


_UNLISTED, _PLAIN = Tags(), Tag()


def locate(site: Site, signal: str) -> OpcTag | InfluxTag | None:
    """Where a signal's current value is, if anywhere."""
    name, quantity = split(signal)
    tags = site.tags.get(name, _UNLISTED)
    tag: Tag = getattr(tags, quantity, None) or _PLAIN
    if tag.measurement and not tag.node:
        return _series(site, tag, quantity)
    home = tag.server or tags.server or (name if name in site.opcua else next(iter(site.opcua), ""))
    if (server := site.opcua.get(home)) is None:
        return None
    node = tag.node or (
        server.node_template and fill_template(server.node_template, name, quantity)
    )
    return OpcTag(home, NodeAddress.parse(node), tag.scaling(quantity), tag.type) if node else None


def locate_history(site: Site, signal: str) -> OpcTag | InfluxTag | None:
    """Where a signal's past and future values are, if anywhere."""
    name, quantity = split(signal)
    tag: Tag = getattr(site.tags.get(name), quantity, None) or _PLAIN
    if tag.measurement:
        return _series(site, tag, quantity)
    place = locate(site, signal)
    return place if isinstance(place, OpcTag) and site.opcua[place.server].history else None


def listed_signals(site: Site) -> list[str]:
    """The signals that `[tags]` names one by one."""
    return [f"{name}.{quantity}" for name, tags in site.tags.items() for quantity in tags.given()]


def _series(site: Site, tag: Tag, quantity: str) -> InfluxTag | None:
    if site.influx is None or not tag.measurement:
        return None
    max_age_s = tag.max_age_s or (_PRICE_MAX_AGE_S if quantity == "price" else _MAX_AGE_S)
    return InfluxTag(tag.measurement, tag.field, tag.where, tag.scaling(quantity), max_age_s)
