"""A calibration as a page."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from daemon.reports.blocks import Facts, Gallery, Heading, PageBlock, Table
from daemon.reports.charts import curves_figure
from daemon.reports.page import html_page
from daemon.reports.series import Line, Panel, stacked_figure
from daemon.reports.theme import Figure
from daemon.reports.units import Unit, Units
from daemon.site.model import Site
from daemon.studies.calibration import text
from daemon.studies.calibration.answer import CalibrationAnswer
from daemon.studies.calibration.figures import Figures
from twin.calibration.calibrate import Calibration
from twin.calibration.findings import ParameterEstimate
from twin.calibration.held_out import SignalComparison
from twin.hydraulics.laws import pump_head

MOST_PANELS = 12  # of each kind of signal; those with the largest errors are drawn
_CAPTIONS = {
    "level": "Levels, forecast from the measured level every six hours",
    "flow": "Flows",
    "pressure": "Pressures",
    "power": "Power",
}


def calibration_report(site: Site, answer: CalibrationAnswer, made: Calibration) -> str:
    subtitle = f"{text.periods(site, answer)}; times in {site.timezone}"
    return html_page(f"{site.name}: calibration", _blocks(site, answer, made), f"F{subtitle[1:]}")


def _blocks(site: Site, answer: CalibrationAnswer, made: Calibration) -> Iterator[PageBlock]:
    counts = {
        "Changed": answer.changes,
        "Confirmed": answer.confirmed,
        "Undetermined": answer.undetermined,
        "Sensors to check": answer.sensors,
    }
    yield Facts([("The fit", answer.outcome), *((what, str(len(x))) for what, x in counts.items())])
    yield from text.summary(answer)
    yield from text.details(site, answer)
    figures = Figures(site)
    if answer.confirmed:
        rows = [[figures.name(each), *figures.change(each)[1:]] for each in answer.confirmed]
        yield from (Heading("Confirmed"), Table(["Value", "In the file", "95% range"], rows))
    pumps = [each for each in answer.changes if each.kind == "pump"]
    if curves := [
        _curves(site, each) for each in pumps if site.network.pumps[each.name].head_curve
    ]:
        yield Heading("Pump curves")
        yield "A curve is known only near the lifts at which its pump ran."
        yield Gallery(curves)
    for quantity, caption in _CAPTIONS.items():
        of_kind = [each for each in made.comparisons if each.quantity == quantity]
        if shown := sorted(of_kind, key=lambda each: -max(each.errors))[:MOST_PANELS]:
            yield Heading(caption)
            if len(shown) < len(of_kind):
                yield f"The {len(shown)} of {len(of_kind)} with the largest errors."
            yield stacked_figure([_panel(site, each) for each in shown], site.tzinfo)
    yield Heading("Method")
    yield from _method(answer)


def _curves(site: Site, finding: ParameterEstimate) -> Figure:
    pump, units = site.network.pumps[finding.name], Units.of(site)
    flows_m3s = np.linspace(0.001, 1, 40) * pump.curve_end_m3s
    heads_m = pump_head(pump.head_curve, flows_m3s)[0]
    fitted = flows_m3s * (finding.flow_factor or 1), heads_m * (finding.head_factor or 1)
    curves = {
        name: (units.flow.shown(flows), units.level.shown(heads))
        for name, (flows, heads) in (("After", fitted), ("Before", (flows_m3s, heads_m)))
    }
    return curves_figure(
        curves, f"Flow of {pump.id}, {units.flow.symbol}", f"Head, {units.level.symbol}"
    )


def _panel(site: Site, each: SignalComparison) -> Panel:
    units, error = Units.of(site), text.error_unit(site, each.quantity)
    of_kind = {"level": units.level, "flow": units.flow, "pressure": units.pressure}
    unit = of_kind.get(each.quantity, Unit("kW"))
    is_drawn = np.isfinite(each.measured)
    steps_s = np.diff(each.times_s)
    # A line is broken only by a long gap, and not by every instant that lacks this signal.
    is_drawn[1:] |= is_drawn[:-1] & ~np.r_[is_drawn[2:], False] & (steps_s > 0)
    times = [datetime.fromtimestamp(at_s, UTC) for at_s in each.times_s[is_drawn]]
    before, after = map(error.text, each.errors)
    lines = [
        Line(f"Before, {before} off", times, unit.shown(each.before[is_drawn]), role="reference"),
        Line("Measured", times, unit.shown(each.measured[is_drawn]), "dots", "measured"),
        Line(f"After, {after} off", times, unit.shown(each.after[is_drawn]), role="predicted"),
    ]
    return Panel(each.name, unit.symbol, lines, height_px=110)


def _method(answer: CalibrationAnswer) -> Iterator[str]:
    yield (
        "The network is solved at each instant, at the recorded levels, states and speeds. Demand "
        "is unknown at every instant, and is only held near a usual day. A value is changed when "
        "the record clearly calls for it. Its range allows for every other value being wrong too, "
        "and for small errors in all the instruments."
    )
    yield (
        "The last quarter of the record had no part in the fit. There each model's flows, "
        "pressures and power are taken at the demand that suits it best. Levels are forecast on "
        "the usual day, so their error includes the surprise in demand. Sensor offsets are allowed "
        "for on both sides, and are not written into the model."
    )
    for each in answer.columns:
        left = f" Not used: {', '.join(each.left)}." if each.left else ""
        yield f"Read from {each.file}: {', '.join(each.used)}.{left}"
