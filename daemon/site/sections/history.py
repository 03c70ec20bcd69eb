"""Files of time series, and where replay finds a site's past."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import fields
from datetime import tzinfo
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field

from adapters.files.layout import Layout
from adapters.scaling import UNITS
from adapters.signals import split
from daemon.site.sections.section import Fault, Section, SitePath, unknown

if TYPE_CHECKING:
    from adapters.files.table import SeriesTable
    from twin.hydraulics.network import Network

RECORDED_UNITS: dict[str, dict[str, float]] = {
    "level": UNITS["length"] | UNITS["share"],
    "running": {},
    "setting": UNITS["share"] | UNITS["pressure"] | UNITS["flow"],
    "flow": UNITS["flow"],
    "pressure": UNITS["pressure"],
    "power": UNITS["power"],
    "head": UNITS["length"],
    "price": UNITS["energy price"] | UNITS["water price"],
}
"""The quantities that replay reads from files, and the size of each unit that they may come in."""


def describe_layout(schema: dict[str, Any]) -> None:
    for key in fields(Layout):
        schema["properties"][key.name]["description"] = key.metadata["description"]


class SeriesFile(Section, Layout):
    """A time series in a file. Only `file` is needed, unless a message asks for more."""

    model_config = ConfigDict(json_schema_extra=describe_layout)

    file: SitePath
    """A CSV, JSON or Excel file, or a market's own document."""

    def __hash__(self) -> int:
        return hash(self.model_dump_json())  # `states` is a dictionary

    def table(self, site_zone: tzinfo, wanted: Collection[str] | None = None) -> SeriesTable:
        from adapters.files.series import read_series  # pandas is slow to import

        return read_series(self.file, self, site_zone, wanted=wanted)


class PriceFile(SeriesFile):
    """Electricity prices in a file, such as a day-ahead export."""

    column: str | None = None
    """The heading of the prices, if the file holds several series."""
    unit: Literal["per_kWh", "per_MWh", "cents_per_kWh"] | None = None
    """What the prices are quoted in, if the file does not say."""


class Column(Section):
    """A recorded signal's column, scaled as a tag is. A plain string stands for its `column`."""

    column: str | None = None
    """Its heading, or its name in a long table. By default the signal's own name."""
    unit: str | None = None
    """The unit after scaling. A level in "%" is a share of the tank's top level."""
    scale: float = 1.0
    """The value is the raw number times `scale`, plus `offset`."""
    offset: float = 0.0
    """See `scale`."""
    min: float | None = None
    """In `unit`. A lower value is a gap."""
    max: float | None = None
    """In `unit`. A higher value is a gap."""
    invert: bool = False
    """For a `running` whose column says the opposite."""
    bit: Annotated[int, Field(ge=0, le=31)] | None = None
    """For a `running` that is one bit of a status word; 0 is the lowest."""
    on: tuple[int, ...] | None = Field(None, min_length=1)
    """For a `running` that is a state's code: the codes that mean running."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        owner, quantity = split(name)
        if quantity not in RECORDED_UNITS:
            return
        if self.column and not owner and "{id}" not in self.column:
            yield "", f"stands for many signals, so {self.column!r} needs {{id}} in it"
        of_states = {"invert", "bit", "on"}
        for key in sorted(self.model_fields_set - {"column"}):
            if (key in of_states) != (quantity == "running"):
                yield key, f"does not apply to {quantity}"
        if self.unit and quantity != "running":
            yield from unknown("unit", f"unit of {quantity}", [self.unit], RECORDED_UNITS[quantity])
        if self.scale == 0:
            yield "scale", "it cannot be 0"
        if self.min is not None and self.max is not None and self.min >= self.max:
            yield "max", "must be above min"
        if self.on and self.bit is not None:
            yield "on", "give either bit or on"


def _as_table(given: object) -> object:
    return {"column": given} if isinstance(given, str) else given


ColumnEntry = Annotated[Column, BeforeValidator(_as_table, json_schema_input_type=Column | str)]


class HistoryFile(SeriesFile):
    """A historian's export. A column headed like a signal, "North.level (m)", needs no entry."""

    columns: dict[str, ColumnEntry] = Field(default_factory=dict)
    """Headings by signal, `"North.level" = "LT101"`, or by quantity, `level = "L_{id}"`."""
    units: dict[str, str] = Field(default_factory=dict)
    """Units that the headings lack, by signal or by quantity, such as `flow = "L/s"`."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        for table, entries in (("columns", self.columns), ("units", self.units)):
            yield from unknown(table, "quantity", (split(k)[1] for k in entries), RECORDED_UNITS)
        for key, unit in self.units.items():
            if (quantity := split(key)[1]) in RECORDED_UNITS:
                yield from unknown("units", f"unit of {quantity}", [unit], RECORDED_UNITS[quantity])


class History(Section):
    """Where replay finds the past. Without files it asks the servers, and then the journal."""

    files: tuple[HistoryFile, ...] = ()
    """Exports, each with some of the signals or some of the time."""
