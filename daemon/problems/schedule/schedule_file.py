"""Read a schedule that an operator wrote, as a plan's JSON or a table of times and values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from adapters.files.layout import Layout
from daemon.problems.schedule.answer import VERSION
from daemon.problems.schedule.problem import asset_for
from daemon.site.model import Site
from daemon.site.sections.assets import si_per_setting_unit
from twin.decoding import read_text
from twin.errors import InputError, suggestion
from twin.formulation.problem import Problem
from twin.hydraulics.conditions import Conditions
from twin.steps import DAY_S, SHUT, Schedule, Steps

_LARGEST_MB = 50
_NO_DATE = date(1996, 1, 8)  # rows that give only a time of day are put on it
_ROUNDING = 1e-6

Events = list[tuple[float, float]]


class _PlanJson(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    version: int = VERSION
    start: datetime | None = None
    first_day: date | None = None
    schedule: dict[str, Annotated[list[tuple[float, float]], Field(min_length=1)]]


@dataclass(frozen=True)
class GivenSchedule:
    """A schedule as it was read from a file, before it is fitted to a plan's horizon.

    Its seconds count from `start`. Without a start they count from midnight if it is `daily`, and
    otherwise from the start of the plan.
    """

    path: Path
    events: Mapping[str, Events]
    start: datetime | None = None
    first_day: date | None = None  # of the network's patterns, when the plan was made
    daily: bool = False

    def over(self, site: Site, conditions: Conditions) -> Schedule:
        """Check the names and values, and lay the schedule over the horizon of `conditions`."""
        known = [*site.pumps, *site.valves]
        for name in self.events.keys() - known:
            hint = suggestion(name, known)
            raise InputError(f"{self.path}: the site schedules no pump or valve {name!r}{hint}")
        return {name: self._steps(site, conditions, name) for name in self.events}

    def every_day(self, site: Site) -> GivenSchedule:
        """Turn the first 24 hours into a schedule that repeats daily by the clock."""
        if self.start is None:
            return self
        local = self.start.astimezone(site.tzinfo)
        clock_s = local.hour * 3600 + local.minute * 60 + local.second
        events = {
            name: sorted(((clock_s + s) % DAY_S, value) for s, value in line if s < DAY_S)
            or line[:1]
            for name, line in self.events.items()
        }
        return GivenSchedule(self.path, events, daily=True)

    def _steps(self, site: Site, conditions: Conditions, name: str) -> Steps:
        events = [(s, self._checked(site, conditions, name, v)) for s, v in self.events[name]]
        if self.daily:
            events = list(_repeated(site, conditions, events))
        elif self.start is not None:
            offset_s = (self.start - conditions.start).total_seconds()
            if max(line[-1][0] for line in self.events.values()) + offset_s < -DAY_S:
                raise InputError(f"{self.path}: ends more than a day before the plan starts")
            events = [(second + offset_s, value) for second, value in events]
        if events[0][0] > 0:
            first = f"{conditions.local():%Y-%m-%d %H:%M}"
            raise InputError(f"{self.path}: {name} has no value for the plan's start, {first}")
        return Steps.of(event for event in events if event[0] < conditions.duration_s)

    def _checked(self, site: Site, conditions: Conditions, name: str, value: float) -> float:
        off, *running = asset_for(site, name, conditions).values
        if running[0] - _ROUNDING <= value <= running[-1] + _ROUNDING:
            return value
        if value == 1 and len(running) == 1 and off != SHUT:
            return running[0]  # on, at the only speed that it has
        if value in (0, off):
            return off
        unit = si_per_setting_unit(site.network.links[name].kind) if off == SHUT else 1.0
        ends = dict.fromkeys(f"{each / unit:g}" for each in (running[0], running[-1]))
        allowed = f"{off:g} (off) or {' to '.join(ends)}"
        raise InputError(f"{self.path}: {name} takes {allowed}, not {value / unit:g}")


def read_schedule(path: Path, site: Site, layout: Layout | None = None) -> GivenSchedule:
    """Read a schedule from a JSON file, or from a CSV or Excel table."""
    if path.suffix.lower() == ".json":
        return _from_json(path, site)
    return _from_table(path, site, layout or Layout())


def read_rule(path: Path, site: Site, problem: Problem) -> Schedule:
    """Read a schedule as a daily rule, for those assets that the problem schedules."""
    rule = read_schedule(path, site).every_day(site).over(site, problem.conditions)
    return {asset.id: rule[asset.id] for asset in problem.assets if asset.id in rule}


def _from_json(path: Path, site: Site) -> GivenSchedule:
    try:
        plan = _PlanJson.model_validate_json(read_text(path, _LARGEST_MB))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        shape = '{"schedule": {"PUMP": [[SECOND, VALUE], ...]}}'
        cause = f"{place}: {first['msg']}".lstrip(": ")
        raise InputError(f"{path}: {cause}; a schedule reads {shape}") from None
    if plan.version > VERSION:
        raise InputError(f"{path}: is a plan of version {plan.version}; update Hydrohelm")
    if not plan.schedule:
        raise InputError(f"{path}: its schedule is empty")
    for name, events in plan.schedule.items():
        seconds = [second for second, _ in events]
        if seconds != sorted(set(seconds)) or seconds[0] < 0:
            raise InputError(f"{path}: the seconds of {name} must rise from 0")
    return GivenSchedule(
        path, plan.schedule, plan.start and site.instant(plan.start), plan.first_day
    )


def _from_table(path: Path, site: Site, layout: Layout) -> GivenSchedule:
    from adapters.files.series import read_series  # pandas is slow to import

    table = read_series(path, layout, site.tzinfo, _NO_DATE)
    frame, links = table.frame, site.network.links
    if unread := [cause for name, cause in table.unread.items() if name in links]:
        raise InputError(unread[0])
    first = frame.index[0].to_pydatetime().astimezone(UTC)
    events = {
        name: [
            ((at - first).total_seconds(), value * _unit(site, name) if value > 0 else value)
            for at, value in frame[name].dropna().items()
        ]
        for name in frame.columns
        if name not in links or frame[name].notna().any()
    }
    written = GivenSchedule(path, events, first)
    return written.every_day(site) if abs((first.date() - _NO_DATE).days) <= 1 else written


def _unit(site: Site, name: str) -> float:
    """A table gives settings as the site file does."""
    is_regulated = name in site.valves and site.valves[name].regulated
    return si_per_setting_unit(site.network.links[name].kind) if is_regulated else 1.0


def _repeated(site: Site, conditions: Conditions, events: Events) -> Iterator[tuple[float, float]]:
    latest_s = -float("inf")
    for days in range(-1, conditions.duration_s // DAY_S + 2):
        midnight = datetime.combine(
            conditions.local().date() + timedelta(days), time(), site.tzinfo
        )
        for clock_s, value in events:
            at = site.instant(midnight + timedelta(seconds=clock_s))
            latest_s = max(latest_s, (at - conditions.start).total_seconds())  # a skipped hour
            yield latest_s, value
