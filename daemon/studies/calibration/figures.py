"""A finding's name and numbers, in the site's units."""

from __future__ import annotations

import math

import numpy as np

from daemon.reports.units import Unit, Units
from daemon.site.model import Site
from twin.calibration.findings import ParameterEstimate


class Figures:
    def __init__(self, site: Site) -> None:
        self._units = Units.of(site)
        self._bore = (
            Unit("mm", 1000, 0) if self._units.level.symbol == "m" else Unit("in", 1 / 0.0254, 0)
        )

    def name(self, finding: ParameterEstimate) -> str:
        if finding.kind == "pump" and finding.lift_m is not None:
            lift = finding.lift_m * self._units.level.per_si
            return f"Flow of {finding.name} at {lift:.0f} {self._units.level.symbol} of lift"
        if finding.pipes and finding.bores_m:
            bores = " to ".join(
                dict.fromkeys(f"{b * self._bore.per_si:.0f}" for b in finding.bores_m)
            )
            if len(finding.pipes) == 1:
                return f"Roughness of {finding.pipes[0]}, {bores} {self._bore.symbol}"
            place = f"zone of {finding.name}" if finding.name else "small zones"
            return (
                f"Roughness of {len(finding.pipes):,} pipes, {bores} {self._bore.symbol}, {place}"
            )
        what = {"pump": "Curve", "efficiency": "Efficiency", "tank": "Diameter"}[finding.kind]
        return f"{what} of {finding.name}"

    def change(self, finding: ParameterEstimate) -> list[str]:
        """Before, after and the range."""
        four = [each or 0.0 for each in (finding.before, finding.after, finding.low, finding.high)]
        if finding.kind == "tank":
            four = [math.sqrt(4 * area_m2 / math.pi) for area_m2 in four]
        units = {"pump": self._units.flow, "efficiency": Unit("%", 100), "tank": self._units.level}
        unit = units.get(finding.kind, Unit(""))
        before, after, low, high = map(_three_digits, unit.shown(four))
        return [
            f"{before} {unit.symbol}".rstrip(),
            f"{after} {unit.symbol}".rstrip(),
            f"{low} to {high}",
        ]


def _three_digits(value: float) -> str:
    digits = max(0, 2 - int(np.floor(np.log10(abs(value) or 1))))
    return f"{value:,.{digits}f}"
