"""Times of day, weekdays and holidays, as the site file spells them."""

from __future__ import annotations

import re
from collections.abc import Container
from dataclasses import dataclass
from datetime import date, time
from typing import Annotated, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, model_validator

from daemon.site.sections.section import Section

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
