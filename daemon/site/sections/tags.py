"""The `[tags.ID]` tables: where each signal is, and in which unit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from adapters.opcua.address import NodeAddress, TypeName
from adapters.scaling import UNITS, Scaling
from adapters.signals import FLAGS, WRITTEN
from daemon.site.sections.section import Fault, Positive, Section

if TYPE_CHECKING:
    from twin.hydraulics.network import Network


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
    """An InfluxDB value older than this is stale. By default one and a half times `report_s`, or
    else 1350, and 3600 for a price."""
    report_s: Annotated[Positive, Field(le=86_400)] | None = None
    """The time between an outstation's reports. A level needs it only if that is over 900."""
    unit: str | None = None
    """The unit after scaling. A measured value must have one, here or in `[tag_units]`. `held` is
    in seconds, and a pump's speed is a share of 1, unless it says otherwise."""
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
        bits = self.invert, self.bit, quantity == "order", quantity in WRITTEN | {"command"}
        return Scaling(self.scale, self.offset, self.unit, low, high, is_flag, *bits)


def _as_table(given: object) -> object:
    return {"node": given} if isinstance(given, str) else given


Entry = Annotated[Tag | None, BeforeValidator(_as_table, json_schema_input_type=Tag | str)]


class TagUnits(Section):
    """The unit of every tag of a kind that states none, such as those of a `node_template`."""

    level: str | None = None
    """Of tanks' levels, and of start and stop levels."""
    head: str | None = None
    """Of sources' heads."""
    pressure: str | None = None
    """Of pressures, and of the settings of pressure valves."""
    flow: str | None = None
    """Of flows, demands and capacities, and of the settings of flow valves."""
    power: str | None = None
    """Of electrical power."""
    energy_price: str | None = None
    """Of tariffs' prices."""
    water_price: str | None = None
    """Of sources' prices."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        for kind, unit in self:
            if unit is not None and unit not in (known := units_of(kind)):
                yield kind, f"{unit!r} is not one of its units; choose from {', '.join(known)}"


def units_of(kind: str) -> list[str]:
    """The units of a key of `[tag_units]`, or of another dimension."""
    dimensions = ("length", "pressure") if kind in ("level", "head") else (kind.replace("_", " "),)
    return list(dict.fromkeys(unit for each in dimensions for unit in UNITS.get(each, ())))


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
    """The run or stop that the PLC has in force."""
    order: Entry = None
    """Written: the command, with the token of its sender."""
    setpoint: Entry = None
    """Written: the speed or setting wanted."""
    start_level: Entry = None
    """Written, for an asset in `live.by_levels`: the level at which its PLC starts or opens it."""
    stop_level: Entry = None
    """Likewise, the level at which its PLC stops or closes it."""
    heartbeat: Entry = None
    """Written: the counter that a PLC's watchdog times."""
    owner: Entry = None
    """Written: which daemon commands a PLC."""

    def given(self) -> dict[str, Tag]:
        return {quantity: tag for quantity, tag in self if isinstance(tag, Tag)}
