"""A plan as a figure: prices, pumps and valves, tanks and demand on one time axis."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import TYPE_CHECKING

from daemon.problems.schedule.answer import Course
from daemon.reports.series import Band, Line, Panel, Span, stacked_figure
from daemon.reports.theme import Figure
from daemon.reports.units import Units

if TYPE_CHECKING:
    from daemon.site.model import Site

Points = Sequence[tuple[datetime, float]]

MOST_TANK_PANELS = 5


@dataclass(frozen=True)
class Recent:
    """What a live plan is drawn beside: the hours up to `now`, as they were measured."""

    now: datetime
    levels_m: Mapping[str, Points] = field(default_factory=dict)
    running: Mapping[str, Points] = field(default_factory=dict)
    reserves_m: Mapping[str, float] = field(default_factory=dict)


def plan_figure(site: Site, course: Course, recent: Recent | None = None) -> Figure:
    chart = _PlanChart(site, course, recent)
    panels = [*chart.prices(), *chart.assets(), *chart.tanks(), *chart.demand()]
    return stacked_figure(panels, site.tzinfo, recent.now if recent else None)


def setting_text(site: Site, course: Course, asset: str, value: float) -> str | None:
    """None if the asset is off or shut, and "" if it is simply on or open."""
    kind = site.network.links[asset].kind
    if asset in course.regulated:
        return Units.of(site).of_setting(kind).text(value) if value >= 0 else None
    if value <= 0:
        return None
    is_variable = kind == "pump" and any(v not in (0, 1) for _, v in course.schedule[asset])
    return Units.of(site).of_setting(kind).text(value) if is_variable else ""


class _PlanChart:
    def __init__(self, site: Site, course: Course, recent: Recent | None) -> None:
        self.site, self.course, self.units = site, course, Units.of(site)
        self.start = course.start
        self.end = self.start + timedelta(seconds=course.horizon_s)
        self.recent = recent or Recent(self.start)
        self.times = self._times(course.predicted.times_s if course.predicted else ())

    def prices(self) -> Iterator[Panel]:
        for prices, title, per in (
            (self.course.prices_per_kwh, "Electricity price", "kWh"),
            (self.course.prices_per_m3, "Water price", "m³"),
        ):
            sharing: dict[tuple[tuple[float, float], ...], list[str]] = {}
            for name, events in prices.items():
                sharing.setdefault(tuple(events), []).append(name)
            is_flat = all(len(events) == 1 for events in sharing)
            if per == "m³" and is_flat and self.course.prices_per_kwh:
                continue  # it is in the bill, and explains no switching of pumps
            lines = [self._steps(_few(names), events) for events, names in sharing.items()]
            if lines:
                unit = f"{self.site.currency} per {per}".lstrip()
                yield Panel(title, unit, lines, height_px=80, from_zero=True)

    def assets(self) -> Iterator[Panel]:
        if schedule := self.course.schedule:
            spans = [span for name in schedule for span in (*self._ran(name), *self._runs(name))]
            yield Panel("Pumps and valves", "on or open", rows=[*schedule], spans=spans)

    def tanks(self) -> Iterator[Panel]:
        bands_m, unit = self.course.bands_m, self.units.level
        if len(bands_m) > MOST_TANK_PANELS:
            lines = [
                line
                for name, (low, high) in bands_m.items()
                for line in self._levels(name, low, 100 / (high - low), f"{name} ")
            ]
            yield Panel("Tank levels", "% of band", lines, [self._band(0, 100)], height_px=300)
            return
        for name, band_m in bands_m.items():
            lines = list(self._levels(name, 0, unit.per_si))
            if (reserve_m := self.recent.reserves_m.get(name)) is not None:
                level = unit.shown([reserve_m] * 2)
                lines.append(Line("raised reserve", [self.start, self.end], level, role="limit"))
            band = self._band(*unit.shown(band_m))
            yield Panel(f"Tank {name}", unit.symbol, lines, [band], height_px=110)

    def demand(self) -> Iterator[Panel]:
        if predicted := self.course.predicted:
            flows = self.units.flow.shown(predicted.demand_m3s)
            line = Line("forecast", self.times, flows, "steps")
            yield Panel(
                "Demand forecast", self.units.flow.symbol, [line], height_px=80, from_zero=True
            )

    def _levels(self, tank: str, zero_m: float, scale: float, prefix: str = "") -> Iterator[Line]:
        if points := self.recent.levels_m.get(tank):
            levels = [(level_m - zero_m) * scale for _, level_m in points]
            yield Line(f"{prefix}measured", [at for at, _ in points], levels, role="measured")
        if predicted := self.course.predicted:
            levels = [(level_m - zero_m) * scale for level_m in predicted.levels_m[tank]]
            yield Line(f"{prefix}predicted", self.times, levels, role="predicted")
        if targets := self.course.targets_m.get(tank):
            times = self._times(second for second, _ in targets)
            levels = [(level_m - zero_m) * scale for _, level_m in targets]
            yield Line(f"{prefix}target", times, levels, "dots", "limit")

    def _band(self, low: float, high: float) -> Band:
        firsts = [points[0][0] for points in self.recent.levels_m.values() if points]
        return Band("allowed band", [min([self.start, *firsts]), self.end], [low] * 2, [high] * 2)

    def _runs(self, asset: str) -> Iterator[Span]:
        events = self.course.schedule[asset]
        starts = self._times(second for second, _ in events)
        drawn_from = self.recent.now if self.recent.running.get(asset) else self.start
        for start, until, (_, value) in zip(starts, [*starts[1:], self.end], events, strict=True):
            text = setting_text(self.site, self.course, asset, value)
            if text is not None and until > drawn_from:
                yield Span(asset, max(start, drawn_from), until, text)

    def _ran(self, asset: str) -> Iterator[Span]:
        since = None
        for at, running in [*self.recent.running.get(asset, ()), (self.recent.now, 0)]:
            if running:
                since = since or at
            elif since:
                yield Span(asset, since, at, past=True)
                since = None

    def _steps(self, name: str, events: Sequence[tuple[float, float]]) -> Line:
        values = [value for _, value in events]
        times = [*self._times(second for second, _ in events), self.end]
        return Line(name, times, [*values, values[-1]], "steps")

    def _times(self, seconds: Iterable[float]) -> list[datetime]:
        return [self.start + timedelta(seconds=second) for second in seconds]


def _few(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) < 3 else f"{names[0]} and {len(names) - 1} more"
