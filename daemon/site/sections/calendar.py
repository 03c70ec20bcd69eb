"""Times of day, weekdays and holidays, as the site file spells them."""

from __future__ import annotations

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, model_validator

from daemon.site.sections.section import Section
from twin.billing.tariff import HOLIDAY
from twin.hydraulics.conditions import Conditions
from twin.steps import DAY_S, HOUR_S

DayName = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday"]
DAY_NAMES: tuple[DayName, ...] = get_args(DayName)


def minute_of_day(clock: str) -> int:
    """Convert a time such as "07:30" to minutes after midnight."""
    hours, minutes = clock.split(":")
    return int(hours) * 60 + int(minutes)


def _spelled(given: object) -> object:
    return f"{given:%H:%M}" if isinstance(given, time) else given


def _on_the_clock(clock: str) -> str:
    if not re.fullmatch(r"([01]?\d|2[0-3]):[0-5]\d|24:00", clock, re.ASCII):
        raise ValueError(f'{clock!r} is not a time of day, such as "07:30"')
    return clock


ClockTime = Annotated[str, BeforeValidator(_spelled), AfterValidator(_on_the_clock)]


def day_numbers(names: list[DayName] | None) -> frozenset[int]:
    """Convert day names to numbers: 0 is Monday and 7 a holiday. None means every day."""
    return frozenset(DAY_NAMES.index(name) for name in (DAY_NAMES if names is None else names))


@dataclass(frozen=True)
class Horizon:
    """Turns the times of the site file into seconds from the start of one horizon."""

    conditions: Conditions
    holidays: Container[date]

    def second(self, moment: datetime) -> int:
        """Place a date and time. One without a zone is on the site's clock."""
        moment = moment if moment.tzinfo else moment.replace(tzinfo=self.conditions.local().tzinfo)
        return round(moment.timestamp() - self.conditions.start.timestamp())

    def instants_s(self, at: str, days: list[DayName] | None) -> list[int]:
        """List the seconds after the start at which it is that time on one of those days."""
        seconds = (self._after(day, minute_of_day(at)) for day in self._days(days))
        return [second for second in seconds if 0 < second <= self.conditions.duration_s]

    def spans_s(
        self, start: str | datetime, until: str | datetime, days: list[DayName] | None
    ) -> list[tuple[int, int]]:
        """List the parts of the horizon that lie between two dates, or between two daily times.

        A daily span begins on one of those days, and may run past midnight.
        """
        spans = []
        if isinstance(start, datetime) and isinstance(until, datetime):
            spans = [(self.second(start), self.second(until))]
        elif isinstance(start, str) and isinstance(until, str):
            first, last = minute_of_day(start), minute_of_day(until)
            last += DAY_S // 60 * (last <= first)
            spans = [(self._after(day, first), self._after(day, last)) for day in self._days(days)]
        inside = ((max(0, a), min(self.conditions.duration_s, b)) for a, b in spans)
        return [(from_s, until_s) for from_s, until_s in inside if from_s < until_s]

    def whole_days(self) -> Iterator[tuple[int, int, float]]:
        """Yield each 24 hours from the start as (from, until, the share of a day that it is)."""
        end_s = self.conditions.duration_s
        starts = range(0, max(1, end_s - HOUR_S), DAY_S)
        for from_s, until_s in zip(starts, [*starts[1:], end_s], strict=True):
            length_s = until_s - from_s
            yield from_s, until_s, 1.0 if length_s >= DAY_S - HOUR_S else length_s / DAY_S

    def _days(self, names: list[DayName] | None) -> Iterator[date]:
        for later in range(-1, self.conditions.duration_s // DAY_S + 2):
            day = self.conditions.local().date() + timedelta(days=later)
            if (HOLIDAY if day in self.holidays else day.weekday()) in day_numbers(names):
                yield day

    def _after(self, day: date, minutes: int) -> int:
        return self.second(datetime.combine(day, time()) + timedelta(minutes=minutes))


@dataclass(frozen=True)
class _AnyOf:
    calendars: tuple[Container[date], ...]

    def __contains__(self, day: object) -> bool:
        return any(day in calendar for calendar in self.calendars)


class Holidays(Section):
    """This table lists the days that count as "holiday", and not as their weekday."""

    country: str | None = None
    """The public holidays of this country count. Give its code, such as "DE"."""
    region: str | None = None
    """The public holidays of this state or province count too. Give its code, such as "BY"."""
    dates: list[date] = []
    """These dates also count as holidays. Write each like 2026-12-24."""

    @model_validator(mode="after")
    def _is_a_known_place(self) -> Self:
        if self.region and not self.country:
            raise ValueError("a region needs its country")
        try:
            self.calendar()
        except NotImplementedError as error:
            raise ValueError(f'{error}; use codes such as country = "DE", region = "BY"') from error
        return self

    def calendar(self) -> Container[date]:
        """All the holidays, as a container that can be asked whether it holds a date."""
        if self.country is None:
            return frozenset(self.dates)
        import holidays

        public = holidays.country_holidays(self.country, subdiv=self.region)
        return _AnyOf((frozenset(self.dates), public))
