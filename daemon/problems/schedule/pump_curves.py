"""Each pump's duty points, on its head curve as EPANET draws it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from daemon.problems.schedule.answer import ScheduleAnswer
from daemon.problems.schedule.duty_points import DutyPoints
from daemon.reports import theme
from daemon.reports.theme import Figure, label, numbers
from daemon.reports.units import Units
from twin.hydraulics.network import Pump
from twin.steps import Floats

if TYPE_CHECKING:
    from daemon.site.model import Site


LEGEND = (
    "Each line is a pump's head curve at a speed that the plan uses. It is shaded over the flows "
    "that are allowed, and dotted beyond the curve's last point. A dot is a duty point, larger the "
    "longer the pump runs there; a cross is one outside the allowed flows."
)
_ALLOWED = "rgba(70, 88, 106, 0.2)"
_SAMPLES, _HEIGHT_PX = 40, 250
_LABELS_APART = 0.94  # closer speeds would be written over one another


def pump_figures(site: Site, answer: ScheduleAnswer) -> list[Figure]:
    pumps, units = site.network.pumps, Units.of(site)
    duties = answer.duty_points.items()
    return [_figure(pumps[name], each, units) for name, each in duties if name in pumps]


def curve_heads_m(pump: Pump, duty: DutyPoints, flows_m3s: Floats) -> Floats:
    if not pump.head_curve:
        # Head times flow is constant, and EPANET's own solution gives it in any units.
        flow, head, _ = max(duty.points)
        return np.asarray(flow * head / np.maximum(flows_m3s, 1e-9))
    (flows, heads), at = np.array(pump.head_curve).T, flows_m3s / duty.speed
    if len(flows) == 1:
        flows, heads = flows * [0, 1, 2], heads * [1.33334, 1, 0]
    if len(flows) == 3 and not flows[0]:
        drops = heads[0] - heads[1:]
        power = math.log(drops[1] / drops[0]) / math.log(flows[2] / flows[1])
        found = heads[0] - drops[0] * (at / flows[1]) ** power
    else:  # straight between the points, and on beyond both ends
        k = np.searchsorted(flows, at).clip(1, len(flows) - 1) - 1
        found = heads[k] + (np.diff(heads) / np.diff(flows))[k] * (at - flows[k])
    return np.asarray(found * duty.speed**2 * (duty.head_factor or 1))


def _figure(pump: Pump, duties: Sequence[DutyPoints], units: Units) -> Figure:
    flows, heads, minutes = np.array([point for duty in duties for point in duty.points]).T
    if pump.head_curve:
        right_m3s = max(pump.curve_end_m3s * duties[-1].speed, flows.max()) * 1.05
        top_m = float(curve_heads_m(pump, duties[-1], np.zeros(1))[0])
    else:
        right_m3s, top_m = 2 * max(flows.max(), 1e-4), 2 * max(heads[flows.argmax()], 1)
    # A pump without flow may face any head, so such a point is drawn at the chart's edge.
    top_m = max(top_m, heads[flows > 0.01 * right_m3s].max(initial=0))
    bottom_m = max(min(0, heads.min()), -top_m)
    data = [trace for duty in duties for trace in _curve(pump, duty, right_m3s, units)]
    data += [_points(duty, minutes.max(), (bottom_m, top_m), units) for duty in duties]
    title = f"<b>{label(pump.id)}</b>  {minutes.sum() / 60:.1f} h"
    if not pump.head_curve:
        title += ", constant power"
    named = [duties[-1]]
    for duty in reversed(duties):
        if duty.speed < _LABELS_APART * named[-1].speed:
            named.append(duty)
    is_plain = [duty.speed for duty in duties] == [1]
    return theme.figure(
        data,
        _HEIGHT_PX,
        title={"text": title, "x": 0.02, "font": {"size": 13}},
        showlegend=False,
        margin={"l": 55, "r": 10, "t": 30, "b": 45},
        annotations=[] if is_plain else [_speed(pump, duty, units) for duty in named],
        xaxis=_axis(f"Flow, {units.flow.symbol}", units.flow.shown([0, right_m3s])),
        yaxis=_axis(f"Head, {units.level.symbol}", units.level.shown([bottom_m, 1.15 * top_m])),
    )


def _axis(title: str, span: list[float]) -> dict[str, Any]:
    words = {"text": label(title), "standoff": 4, "font": {"size": 12}}
    return theme.axis(title=words, range=numbers(span), showline=True, exponentformat="none")


def _curve(
    pump: Pump, duty: DutyPoints, right_m3s: float, units: Units
) -> Iterator[dict[str, Any]]:
    end_m3s = min(pump.curve_end_m3s * duty.speed, right_m3s)
    parts: list[tuple[str, float, float, dict[str, Any]]] = [
        ("curve", 0, end_m3s, {"color": theme.SLATE, "width": 1}),
        ("beyond", end_m3s, right_m3s, {"color": theme.SLATE, "width": 1, "dash": "dot"}),
    ]
    if duty.allowed_m3s:
        least, most = duty.allowed_m3s
        bold = {"color": _ALLOWED, "width": 9}
        parts.insert(0, ("allowed", least, min(most or math.inf, right_m3s), bold))
    corners = np.array([flow * duty.speed for flow, _ in pump.head_curve])
    for name, low, high, line in (part for part in parts if part[1] < part[2]):
        flows = np.union1d(np.linspace(low, high, _SAMPLES), corners.clip(low, high))
        flows = flows if pump.head_curve else flows[flows > 0.05 * right_m3s]
        x, y = units.flow.shown(flows), units.level.shown(curve_heads_m(pump, duty, flows))
        drawn = {"mode": "lines", "line": line, "hoverinfo": "skip"}
        yield {"name": name, "x": numbers(x), "y": numbers(y), **drawn}


def _points(
    duty: DutyPoints, longest: float, span_m: tuple[float, float], units: Units
) -> dict[str, Any]:
    flows, heads, minutes = np.array(duty.points).T
    least, most = duty.allowed_m3s or (0, None)
    is_out = (flows < least) | (flows > (most or math.inf))
    return {
        "name": "duty points",
        "x": numbers(units.flow.shown(flows)),
        "y": numbers(units.level.shown(heads.clip(*span_m))),
        "mode": "markers",
        "cliponaxis": False,
        "marker": {
            "opacity": 1,
            "size": numbers(5 + 5 * np.sqrt(minutes / max(longest, 1))),
            "color": [theme.ALERT if out else theme.INK for out in is_out],
            "symbol": ["x" if out else "circle" for out in is_out],
            "line": {"color": theme.PAPER, "width": 0.5},
        },
        "hovertext": [
            f"{units.flow.text(flow)} at {units.level.text(head)}<br>"
            f"{length:,.0f} min at {duty.speed:.0%} speed"
            for flow, head, length in duty.points
        ],
        "hoverinfo": "text",
    }


def _speed(pump: Pump, duty: DutyPoints, units: Units) -> dict[str, Any]:
    flow_m3s = 0.0 if pump.head_curve else 1.3 * max(duty.points)[0]
    head_m = float(curve_heads_m(pump, duty, np.array([flow_m3s]))[0])
    place = {"x": flow_m3s * units.flow.per_si, "y": head_m * units.level.per_si}
    anchors = {"xanchor": "left", "yanchor": "bottom", "showarrow": False}
    return {"text": f"{duty.speed:.0%}", "font": {"size": 11}, **place, **anchors}
