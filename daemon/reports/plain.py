"""Charts without a time axis."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from daemon.reports import theme
from daemon.reports.theme import Figure, label, numbers


def curves_figure(
    curves: Mapping[str, tuple[Iterable[float], Iterable[float]]],
    x_title: str,
    y_title: str,
    *,
    steps: bool = False,
    log_y: bool = False,
) -> Figure:
    """Named (x, y) curves."""
    data = [
        {
            "name": label(name),
            "x": numbers(x),
            "y": numbers(y),
            "mode": "lines",
            "line": {
                "color": theme.COLOURS[number % len(theme.COLOURS)],
                "dash": theme.DASHES[number % len(theme.DASHES)],
                "shape": "hv" if steps else "linear",
            },
        }
        for number, (name, (x, y)) in enumerate(curves.items())
    ]
    return theme.figure(
        data,
        400,
        showlegend=True,
        hovermode="x",
        xaxis=theme.axis(title={"text": label(x_title)}, showline=True),
        yaxis=theme.axis(title={"text": label(y_title)}, type="log" if log_y else "linear"),
    )


def bars_figure(
    categories: Sequence[str],
    bars: Mapping[str, Iterable[float]],
    y_title: str,
    *,
    stacked: bool = False,
) -> Figure:
    """A named series of bars has a value for each category."""
    data = [
        {
            "type": "bar",
            "name": label(name),
            "x": [label(category) for category in categories],
            "y": numbers(values),
            "marker": {
                "color": theme.COLOURS[number % len(theme.COLOURS)],
                "pattern": {
                    "shape": theme.HATCHES[number % len(theme.HATCHES)],
                    "fillmode": "overlay",
                },
            },
        }
        for number, (name, values) in enumerate(bars.items())
    ]
    spare = max(0, 6 - len(categories)) / 2  # a lone bar must not fill the page
    return theme.figure(
        data,
        320,
        barmode="relative" if stacked else "group",
        showlegend=len(data) > 1,
        xaxis=theme.axis(type="category", range=[-0.5 - spare, len(categories) - 0.5 + spare]),
        yaxis=theme.axis(title={"text": label(y_title)}, zeroline=True, zerolinecolor=theme.FAINT),
    )
