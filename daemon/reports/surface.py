"""A cost over two settings, and the path that a search took across it."""

from __future__ import annotations

from collections.abc import Sequence

from daemon.reports import theme
from daemon.reports.theme import Figure, label, numbers
from twin.steps import Floats


def surface_figure(
    axes: Sequence[Floats], values: Floats, path: Floats, titles: Sequence[str]
) -> Figure:
    """`values[i, j]` is at the first axis's i and the second's j. `path` ends at the answer.

    The titles are of the two axes and of the values.
    """
    data: list[Figure] = [
        {
            "type": "heatmap",
            "x": numbers(axes[0]),
            "y": numbers(axes[1]),
            "z": [numbers(row) for row in values.T],
            "colorscale": [[0, theme.SLATE], [0.3, "#9fafbe"], [1, theme.GRID]],
            "colorbar": {"title": {"text": label(titles[2]), "side": "right"}, "thickness": 12},
            "hoverongaps": False,
            "name": "",
        },
        {
            "name": "Each new best of the search",
            "x": numbers(path[:, 0]),
            "y": numbers(path[:, 1]),
            "mode": "lines+markers",
            "line": {"color": theme.INK, "width": 1},
            "marker": {"size": 5},
        },
        {
            "name": "Chosen",
            "x": numbers(path[-1:, 0]),
            "y": numbers(path[-1:, 1]),
            "mode": "markers",
            "marker": {"size": 15, "symbol": "star", "color": theme.CAUTION},
        },
    ]
    return theme.figure(
        data if len(path) > 1 else [data[0], data[2]],
        520,
        showlegend=True,
        xaxis=theme.axis(title={"text": label(titles[0])}, showgrid=False, showline=True),
        yaxis=theme.axis(title={"text": label(titles[1])}, showgrid=False, showline=True),
    )
