"""A replay's files: the report, the tables and the JSON."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import astuple, fields
from pathlib import Path

import pandas as pd

from adapters.files.csv_output import csv_text
from daemon.reports.blocks import Facts, Heading, Notice, PageBlock, Table
from daemon.reports.charts import bars_figure
from daemon.reports.files import write_output
from daemon.reports.page import html_page
from daemon.reports.saving import amount_text, range_text
from daemon.reports.series import Line, Panel, Role, stacked_figure
from daemon.reports.units import Units
from daemon.site.derived.floors import bands_m
from daemon.site.model import Site
from daemon.studies.replay import wording
from daemon.studies.replay.results import Day, SpanResult
from daemon.studies.replay.summary import Summary, indented
from daemon.studies.replay.verdict import SignalError

_MOST_POINTS = 3000  # in one line of a chart; longer replays are thinned

FILES = "replay.json", "days.csv", "errors.csv", "series.csv", "switches.csv", "report.html"


def write_files(folder: Path, site: Site, summary: Summary, results: Sequence[SpanResult]) -> None:
    series = pd.concat([pd.DataFrame(dict(r.series), r.times, dtype=float) for r in results])
    days = [pair for r in results for pair in zip(r.recorded.days, r.replayed.days, strict=True)]
    figures = [f"{s}_{f.name}" for s in ("recorded", "replayed") for f in fields(Day)[1:]]
    switches = [switch for result in results for switch in result.control.switches]
    title, blocks = f"{site.name}: replay", _blocks(site, summary, series, days)
    texts = {
        "replay.json": indented(summary),
        "days.csv": csv_text(["day", *figures], ((*astuple(a), *astuple(b)[1:]) for a, b in days)),
        "errors.csv": csv_text(
            [f.name for f in fields(SignalError)], map(astuple, summary.twin.signals)
        ),
        "series.csv": csv_text(["time", *series], series.tz_convert(site.tzinfo).itertuples()),
        "switches.csv": csv_text(
            ["time", "asset", "running"],
            ((at.astimezone(site.tzinfo), asset, int(running)) for at, asset, running in switches),
        ),
        "report.html": html_page(
            title, blocks, f"{wording.period(site, summary)} ({site.timezone})"
        ),
    }
    for name in FILES:
        write_output(folder / name, texts[name])


def _blocks(
    site: Site, summary: Summary, series: pd.DataFrame, days: list[tuple[Day, Day]]
) -> Iterator[PageBlock]:
    yield from map(Notice, wording.cautions(summary))
    saving = summary.saving
    between = range_text(site, saving) if saving.valid else ""
    yield Facts(
        [
            ("The twin", summary.twin.verdict or "cannot tell"),
            ("Saved", amount_text(site, saving) if saving.valid else "unknown"),
            *[("Range", between)] * bool(between),
            ("Limits broken, recorded", str(len(summary.recorded.breaches))),
            ("Limits broken, Hydrohelm", str(len(summary.replayed.breaches))),
        ]
    )
    charts = _Charts(site, series)
    yield from (Heading("Is the twin right?"), wording.twin_answer(site, summary))
    if site.network.tanks:
        yield stacked_figure(list(charts.twin()), site.tzinfo)
    yield wording.error_table(site, summary)
    if wear := summary.twin.pump_wear:
        heads = ", ".join(f"{pump} {factor:.1%}" for pump, factor in wear.items())
        yield f"Pump heads, as a share of the model's, learned from the days before: {heads}."
    yield from (Heading("What would we have saved?"), wording.saving_answer(site, summary))
    yield wording.cost_table(site, summary)
    costs = {"Recorded": [a.cost for a, _ in days], "Hydrohelm": [b.cost for _, b in days]}
    yield bars_figure([f"{a.day}" for a, _ in days], costs, f"Cost a day {site.currency}")
    yield stacked_figure(list(charts.closed_loop()), site.tzinfo)
    yield from _limits(site, summary)
    yield Heading("Method")
    yield from wording.columns_read(summary)
    yield from _method(summary)


def _limits(site: Site, summary: Summary) -> Iterator[PageBlock]:
    yield Heading("Limits and starts")
    breaches = wording.breach_table(site, summary)
    yield breaches if breaches.rows else "Both sides kept every limit."
    sides = summary.recorded, summary.replayed
    starts = [
        [name, *(str(side.starts.get(name, 0)) for side in sides)] for name in sides[1].starts
    ]
    yield Table(["Starts", "Recorded", "Hydrohelm"], starts)
    if reasons := summary.control.hours_not_commanding:
        rows = [[reason, f"{hours:.1f}"] for reason, hours in reasons.items()]
        yield Table(["Why local control had the plant", "Hours"], rows)


def _method(summary: Summary) -> Iterator[str]:
    options = summary.options
    yield (
        "Each zone's demand is derived, hour by hour, from its meters and the change in its tanks. "
        "To test the twin, it starts from the measured levels every hour and runs for six hours "
        "on the recorded actions. The derived demand rests on the same level readings, and can "
        "hide any steady error. So the twin is also held to every meter and gauge, and to how the "
        "levels answer when a pump or valve switches. The worst of these is the verdict."
    )
    yield (
        "For the saving, the daemon's own cycle and guard control a simulated plant that meets the "
        f"derived demand. It plans every {options.replan_min} minutes with "
        f"{options.evaluations:,} evaluations, and starts afresh from the recorded levels every "
        f"{options.span_days} days, aiming to end at the recorded levels too. The recorded actions "
        "run on the same model. Where power is metered, the pumps of both sides draw what the "
        "meters show. Both are billed by the same tariffs, and water left in a tank is valued at "
        "what it costs to put it there. The range adds what the twin's version of the recorded "
        "days departs from the meters and the measured levels."
    )


class _Charts:
    def __init__(self, site: Site, series: pd.DataFrame) -> None:
        self._site, self._units = site, Units.of(site)
        self._series = series

    def twin(self) -> Iterator[Panel]:
        for tank in self._site.network.tanks:
            measured = self._level(tank, "measured", "Measured", "measured")
            ahead = self._level(tank, "predicted", "Twin, six hours ahead", "predicted")
            yield Panel(tank, self._units.level.symbol, [measured, ahead])

    def closed_loop(self) -> Iterator[Panel]:
        prices = [
            self._line(name, name.removesuffix(".price"), "plain")
            for name in self._series.filter(regex=r"\.price$")
        ]
        yield Panel("Price", f"{self._site.currency}/kWh", prices, height_px=90)
        recorded = self._line("pumps.power recorded", "Recorded", "reference")
        yield Panel(
            "Power", "kW", [recorded, self._line("pumps.power replayed", "Hydrohelm", "measured")]
        )
        ends, level = self._series.index[[0, -1]], self._units.level
        for tank, (low_m, _) in bands_m(self._site).items():
            lines = [
                self._level(tank, "measured", "Recorded", "reference"),
                self._level(tank, "replayed", "Hydrohelm", "measured"),
                Line("Reserve", ends, level.shown([low_m, low_m]), role="limit"),
            ]
            yield Panel(tank, level.symbol, lines)

    def _level(self, tank: str, kind: str, name: str, role: Role) -> Line:
        values = self._series[f"{tank}.level {kind}"] * self._units.level.per_si
        if kind == "predicted":  # hourly, and none in the first six hours of a span
            values = values.dropna().asfreq("h")
        values = _thinned(values)
        return Line(name, values.index, values, role=role)

    def _line(self, column: str, name: str, role: Role) -> Line:
        values = _thinned(self._series[column])
        return Line(name, values.index, values, "steps", role)


def _thinned(values: pd.Series) -> pd.Series:
    return values.iloc[:: 1 + len(values) // _MOST_POINTS]
