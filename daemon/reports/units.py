"""Show SI values in the units that a site's operators use."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from twin.hydraulics.codes import US_FLOW_UNITS

if TYPE_CHECKING:
    from daemon.site.model import Site


@dataclass(frozen=True)
class Unit:
    """A unit for display: its symbol, how many of it make one SI unit, and its decimals."""

    symbol: str
    per_si: float = 1.0
    digits: int = 1

    def shown(self, values_si: Iterable[float]) -> list[float]:
        """Convert values from SI to this unit."""
        return [value * self.per_si for value in values_si]

    def text(self, value_si: float) -> str:
        """Write one SI value in this unit, with its symbol."""
        return f"{value_si * self.per_si:z,.{self.digits}f} {self.symbol}".rstrip()


_US_GALLON_M3 = 0.003785411784
_FLOWS = {
    "LPS": Unit("L/s", 1000),
    "LPM": Unit("L/min", 60_000, 0),
    "MLD": Unit("ML/d", 86.4, 2),
    "CMH": Unit("m³/h", 3600),
    "CMD": Unit("m³/d", 86_400, 0),
    "CMS": Unit("m³/s", 1, 3),
    "CFS": Unit("ft³/s", 0.3048**-3, 2),
    "GPM": Unit("gpm", 60 / _US_GALLON_M3, 0),
    "MGD": Unit("MGD", 0.0864 / _US_GALLON_M3, 2),
    "IMGD": Unit("IMGD", 0.0864 / 0.00454609, 2),
    "AFD": Unit("ac-ft/d", 86_400 / 1233.48184, 2),
}


@dataclass(frozen=True)
class Units:
    """The units in which a site shows flow, level, pressure and volume."""

    flow: Unit = _FLOWS["LPS"]
    level: Unit = Unit("m", 1, 2)
    pressure: Unit = Unit("m")
    volume: Unit = Unit("m³", 1, 0)

    @classmethod
    def of(cls, site: Site) -> Units:
        """Take the units of the network file, unless the site file chooses a system."""
        flow, system = site.network.flow_units, site.console.units
        is_us = flow in US_FLOW_UNITS if system == "network" else system == "us"
        if is_us != (flow in US_FLOW_UNITS):
            flow = "GPM" if is_us else "LPS"
        if not is_us:
            return cls(_FLOWS[flow])
        gallons = Unit("gal", 1 / _US_GALLON_M3, 0)
        return cls(_FLOWS[flow], Unit("ft", 1 / 0.3048), Unit("psi", 1.42233), gallons)

    def of_setting(self, kind: str) -> Unit:
        """Give the unit of a pump's speed, or of the setting of this kind of valve."""
        by_kind = {"pump": Unit("%", 100, 0), "FCV": self.flow, "PCV": Unit("% open")}
        by_kind |= dict.fromkeys(("PRV", "PSV", "PBV"), self.pressure)
        return by_kind.get(kind, Unit("K-value", 1, 0))


def money(site: Site, amount: float) -> str:
    """Write an amount with two decimals and the site's currency."""
    return f"{amount:z,.2f} {site.currency}".rstrip()


def figure_text(unit: Unit, value_si: float) -> str:
    """Write one SI value for a table's cell, with at least two decimals and no symbol."""
    return f"{value_si * unit.per_si:z,.{max(2, unit.digits)}f}"


def titled(what: str, symbol: str) -> str:
    """Write the heading of a column or an axis, with its unit if it has one."""
    return f"{what}, {symbol}" if symbol else what
