"""What `import hydrohelm` gives.

Each function takes a site and returns what its command prints with `--json`.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import pandas as pd

from adapters.files import series
from adapters.files.layout import Layout
from adapters.files.time_axis import time_zone
from daemon.control.prices.gathering import priced
from daemon.problems.allocation.answer import allocate_offline, allocation_document
from daemon.problems.allocation.problem import allocation_problem
from daemon.problems.rationing.answer import ration_offline, rationing_document, sweep_offline
from daemon.problems.rationing.problem import (
    given_shortage,
    rationing_problem,
)
from daemon.problems.schedule.answer import plan_document
from daemon.problems.schedule.problem import offline_problem, starting_at
from daemon.problems.schedule.schedule_file import GivenSchedule
from daemon.problems.schedule.solve import evaluated, plan_offline
from daemon.site.defaults.assumed import open_site
from daemon.site.model import Site
from daemon.studies.fixed_levels.answer import rules_document
from daemon.studies.fixed_levels.solve import rules_offline
from twin.errors import InputError, require_known
from twin.forecast.demand import forecast_demand
from twin.formulation.evaluate import own_rules, verify
from twin.hydraulics.wntr_model import to_wntr
from twin.optimisers.budget import Budget


def load_site(path: str | Path) -> Site:
    """Read a site file, or an EPANET .inp on the defaults that `hydrohelm plan` states."""
    return open_site(Path(path))[0]


def plan(
    site: Site,
    *,
    start: datetime | None = None,
    seconds: float | None = None,
    evaluations: int | None = None,
    seed: int = 0,
    workers: int | None = 0,
    water_age: bool = False,
) -> dict[str, Any]:
    """The cheapest schedule. It searches in this process; with `workers=None`, on every core."""
    _check_caps(seconds, evaluations)
    answer = plan_offline(
        priced(starting_at(site, start), start),
        start=start,
        seconds=seconds,
        evaluations=evaluations,
        seed=seed,
        workers=workers,
        water_age=water_age,
    )
    return plan_document(answer)


def evaluate(
    site: Site,
    schedule: Mapping[str, Sequence[Sequence[float]]],
    *,
    start: datetime | None = None,
) -> dict[str, Any]:
    """Score a schedule of the form {"PUMP": [[second, value], ...]}."""
    for name, events in schedule.items():
        seconds = [event[0] for event in events]
        if seconds[:1] != [0] or seconds != sorted(set(seconds)):
            raise InputError(f"schedule: the seconds of {name} must rise from 0")
    site = priced(starting_at(site, start), start)
    problem = offline_problem(site, start)
    written = GivenSchedule(
        Path("schedule"), {n: [(s, v) for s, v in e] for n, e in schedule.items()}
    )
    schedule_steps, own = written.over(site, problem.conditions), own_rules(problem)
    return plan_document(evaluated(site, verify(own.problem, schedule_steps), own))


def rules(
    site: Site,
    *,
    out: str | Path | None = None,
    start: date | str | None = None,
    spread_percent: float | None = None,
    seed: int = 0,
    seconds: float | None = None,
    evaluations: int | None = None,
) -> dict[str, Any]:
    """Fixed levels for each tariff band. The model goes to `out`, if they are "feasible"."""
    answer = rules_offline(
        site,
        Path(out) if out else None,
        start=_day(start) if start else None,
        spread_percent=spread_percent,
        budget=_budget(seconds, evaluations),
        seed=seed,
    )
    return rules_document(answer)


def allocate(
    site: Site,
    *,
    prices: Mapping[str, float] | None = None,
    at: datetime | None = None,
    day: bool = False,
    insert_at: Literal["all"] | Sequence[str] = (),
    seed: int = 0,
    seconds: float | None = None,
    evaluations: int | None = None,
) -> dict[str, Any]:
    """The cheapest mix of sources, at one moment or over a day. `prices` are per m3, by source.

    `insert_at` names the sources that get an inlet valve in the twin, as `--insert-at` does.
    """
    if isinstance(insert_at, str) and insert_at != "all":
        insert_at = [insert_at]
    problem = allocation_problem(site, at, day, insert_at)
    name = "Given prices" if prices else "Site's prices"
    scenarios = {name: problem.with_prices(prices) if prices else problem}
    budget = _budget(seconds, evaluations)
    return allocation_document(allocate_offline(scenarios, "default", budget, seed))


def ration(
    site: Site,
    *,
    heads_m: Mapping[str, float] | None = None,
    capacities_m3h: Mapping[str, float] | None = None,
    at: datetime | None = None,
    seed: int = 0,
    sweep: Iterable[float] | None = None,
    source: str | None = None,
    seconds: float | None = None,
    evaluations: int | None = None,
) -> dict[str, Any]:
    """Share out the site's shortage, or one given by source. A lost source has a capacity of 0.

    With `sweep`, once for each of those inlet pressures of `source`, in m. The caps are for each.
    """
    problem, budget = rationing_problem(site, at), _budget(seconds, evaluations)
    if heads_m or capacities_m3h:
        shortage = given_shortage(site, heads_m or {}, capacities_m3h or {})
        problem = replace(problem, shortage=shortage)
    if sweep is None:
        if source:
            raise InputError("source is whose pressure to sweep; give sweep too")
        return rationing_document(ration_offline(problem, "default", budget, seed))
    pressures_m = [float(each) for each in sweep]
    if not pressures_m or not all(map(math.isfinite, pressures_m)):
        raise InputError("sweep needs one or more inlet pressures, in m")
    return rationing_document(sweep_offline(problem, source, pressures_m, "default", budget, seed))


def replay(
    site: Site,
    first: date | str,
    last: date | str,
    *,
    history: str | Path | Sequence[str | Path] = (),
    out: str | Path | None = None,
    evaluations: int = 30_000,
    replan_min: int = 60,
    span_days: int = 7,
    perfect_foresight: bool = False,
    workers: int | None = 1,
) -> dict[str, Any]:
    """Replay the days from `first` to `last`, both included. `out` is a folder for the report."""
    # The loop and its plant are slow to import.
    from daemon.studies.history.sources import with_history
    from daemon.studies.replay.days import replay_days
    from daemon.studies.replay.spans import Options
    from daemon.studies.replay.summary import indented

    _check_caps(None, evaluations)
    site, days = with_history(site, _paths(history), Layout()), (_day(first), _day(last))
    options = Options(replan_min, evaluations, span_days, perfect_foresight)
    with TemporaryDirectory(prefix="hydrohelm-") as scratch:
        summary = replay_days(site, *days, options, Path(out or scratch), workers=workers)
    return dict(json.loads(indented(summary)))


def calibrate(
    site: Site,
    first: date | str,
    last: date | str,
    *,
    history: str | Path | Sequence[str | Path] = (),
    out: str | Path | None = None,
    report: str | Path | None = None,
    on_progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Fit the network to the days from `first` to `last`, both included.

    The model goes to `out`, unless the "outcome" is "worse" or "failed". `report` is an HTML file.
    """
    from daemon.studies.calibration.answer import calibration_document
    from daemon.studies.calibration.solve import calibrate_site
    from daemon.studies.history.sources import with_history

    site, days = with_history(site, _paths(history), Layout()), (_day(first), _day(last))
    model, page = (Path(each) if each else None for each in (out, report))
    return calibration_document(calibrate_site(site, *days, model, page, on_progress=on_progress))


def read_series(
    path: str | Path,
    *,
    timezone: str = "UTC",
    day_first: bool | None = None,
    settings: dict[str, Any] | None = None,
) -> pd.DataFrame:
    """A file of time series, as numbers by UTC time. `timezone` stands for the site's.

    `settings` are the keys that would stand beside `file` in a site file.
    """
    require_known("read_series", "setting", settings or (), vars(Layout()))
    layout = replace(Layout(day_first=day_first), **settings or {})
    return series.read_series(Path(path), layout, time_zone(timezone)).frame


def forecast(
    history: pd.DataFrame,
    at: datetime,
    hours: int,
    *,
    timezone: str = "UTC",
    holidays: Container[date] = (),
    weather: pd.DataFrame | None = None,
) -> dict[str, pd.DataFrame]:
    """Hourly "expected" demand for each column, and the "low" and "high" of its 80% band."""
    zone = time_zone(timezone)
    if getattr(history.index, "tz", None) is None:
        raise InputError("history: needs an index of times with a time zone")
    at = at if at.tzinfo else at.replace(tzinfo=zone)
    made = forecast_demand(history, at, hours, zone, holidays=holidays, weather=weather)
    return {"expected": made.expected, "low": made.low, "high": made.high}


def wntr_model(site: Site) -> Any:
    """A copy of the site's network as a `wntr.network.WaterNetworkModel`."""
    return to_wntr(site.network)


def _check_caps(seconds: float | None, evaluations: int | None) -> None:
    for name, cap in (("seconds", seconds), ("evaluations", evaluations)):
        if cap is not None and not 0 <= cap < math.inf:
            raise InputError(f"{name} must be a number above 0, not {cap!r}")


def _budget(seconds: float | None, evaluations: int | None) -> Budget | None:
    _check_caps(seconds, evaluations)
    return Budget(seconds or None, evaluations or None) if seconds or evaluations else None


def _paths(given: str | Path | Sequence[str | Path]) -> list[Path]:
    return [Path(given)] if isinstance(given, str | Path) else list(map(Path, given))


def _day(given: date | str) -> date:
    try:
        day = date.fromisoformat(given) if isinstance(given, str) else given
    except ValueError:
        raise InputError(f"{given!r} is not a date like 2026-07-01") from None
    return date(day.year, day.month, day.day)  # a datetime is a date too
