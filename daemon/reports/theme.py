"""The control-room look: greys, with colour kept for what needs attention.

Figures are plain Plotly JSON. Building them through `plotly.graph_objects` would check each
point in Python, which takes longer than a console page may.
"""

from __future__ import annotations

import html
import math
from collections.abc import Iterable
from typing import Any

Figure = dict[str, Any]

INK = "#1f262d"
SLATE = "#46586a"
MUTED = "#66717c"
FAINT = "#aab2ba"
GRID = "#e3e6e9"
SHADE = "rgba(70, 88, 106, 0.12)"
PAPER = "#fbfbfb"
ALERT = "#b3261e"
CAUTION = "#b86e00"

# Series differ in dash or hatching too, so that none is told by its colour alone.
COLOURS = (SLATE, "#7d93a8", INK, "#6f8577", "#8c7f92", "#9a9278")
DASHES = ("solid", "dash", "dot", "dashdot", "longdash")
HATCHES = ("", "/", ".", "x", "\\", "-")

FONT = "system-ui, 'Segoe UI', Roboto, 'DejaVu Sans', sans-serif"


def label(text: object) -> str:
    """Escape text for Plotly, which would otherwise read tags and %{templates} in it."""
    return html.escape(str(text), quote=False).replace("%{", "&#37;{")


def numbers(values: Iterable[float | None]) -> list[float | None]:
    """Round values to six significant digits, with None for those that JSON cannot hold."""
    return [float(f"{v:.6g}") if v is not None and math.isfinite(v) else None for v in values]


def axis(**more: Any) -> dict[str, Any]:
    """Give the layout of an axis in the house style, with `more` keys added."""
    return {"gridcolor": GRID, "linecolor": FAINT, "zeroline": False, "automargin": True, **more}


def figure(data: list[dict[str, Any]], height: int, **layout: Any) -> Figure:
    """Build a Plotly figure in the house style from its traces and extra layout keys."""
    base = {
        "height": height,
        "paper_bgcolor": PAPER,
        "plot_bgcolor": PAPER,
        "font": {"family": FONT, "size": 13, "color": INK},
        "margin": {"l": 60, "r": 20, "t": 30, "b": 45},
        "hoverlabel": {"bgcolor": "#fff", "font": {"color": INK}, "namelength": -1},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "uirevision": "kept",  # a live update leaves the reader's zoom alone
    }
    return {"data": data, "layout": base | layout}
