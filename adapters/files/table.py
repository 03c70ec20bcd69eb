"""The table of series that the readers return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import pandas as pd

from adapters.files.headings import choices, folded, no_column, spellings, unit_in
from twin.errors import InputError

T = TypeVar("T")


class NotPublishedError(InputError):
    """A file or a reply is sound, but lacks the values. They may still come."""


class MissingSettingsError(InputError):
    """A file could be read in several ways. The message names every setting that it needs.

    `table` is the file as read with a guess for each, so that a caller can add its own questions.
    """

    def __init__(self, message: str, table: "SeriesTable | None" = None) -> None:
        super().__init__(message)
        self.table = table


@dataclass(frozen=True)
class SeriesTable:
    """The series of one file, with what the file says about them."""

    source: str
    frame: pd.DataFrame
    """Floats by rising UTC time, in the file's units; NaN is a gap."""
    caption: str = ""
    """What else the file says of its values, where a unit may stand: titles and unit cells."""
    notes: str = ""
    """Its comments and its footer."""
    units: dict[str, str] = field(default_factory=dict)
    """The units that stand elsewhere than in a heading, by series."""
    currencies: dict[str, str] = field(default_factory=dict)
    """The words in a column of currencies, by series."""
    ends_s: dict[str, pd.Series] = field(default_factory=dict)
    """By series and time, the Unix time at which a period ends, where the file states it."""
    zone: str = "UTC"
    """The zones in which the times were read."""
    timing: str = ""
    """The columns that gave the times, and how."""
    unread: dict[str, str] = field(default_factory=dict)
    """The columns that are not in `frame`, each with what to tell whoever asks for it."""
    usual: tuple[str, ...] | None = None
    """In a market's document, the day-ahead prices among its other series."""
    aliases: dict[str, str] = field(default_factory=dict)
    """Columns by other names, which are case-folded."""
    bad_at: dict[str, pd.DatetimeIndex] = field(default_factory=dict)
    """By series, the times at which the file calls it bad. Its other gaps say nothing."""

    @property
    def names(self) -> list[str]:
        """The names of all columns, including those that could not be read."""
        return [*self.frame, *self.unread]

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        return {alias: [name] for alias, name in self.aliases.items()} | spellings(self.names)

    def find(self, heading: str) -> str | None:
        """Return the column that a heading means, in any case and with or without its unit.

        Returns None if there is none, and raises InputError if there are several.
        """
        alike = self._spellings.get(folded(heading), [])
        if len(alike) > 1 and heading not in alike:
            raise InputError(f"{self.source}: {heading!r} could be any of {choices(alike)}")
        return heading if heading in alike else next(iter(alike), None)

    def missing(self, heading: str) -> InputError:
        """Build the error for a heading that the table lacks."""
        return no_column(self.source, heading, self.names)

    def unit_of(self, name: str) -> str:
        """Return a column's unit as the file spells it, or ""."""
        return self.units.get(name) or unit_in(name)

    def column(self, heading: str | None = None) -> pd.Series:
        """Return the series with this heading, or else the only one that could be meant."""
        name = self._only() if heading is None else self.find(heading)
        if name is None:
            raise self.missing(heading or "")
        if name in self.unread:
            raise InputError(self.unread[name])
        return self.frame[name]

    def _only(self) -> str:
        filled: list[str] = list(self.frame.columns[self.frame.notna().any()])
        likely = [name for name in filled if self.usual is None or name in self.usual]
        if not likely:
            raise NotPublishedError(
                f"{self.source}: lacks the main day-ahead auction's prices; for others, "
                f"set column to one of {choices(filled)}"
            )
        if len(likely) > 1:
            raise InputError(
                f"{self.source}: has several series; set column to one of {choices(likely)}"
            )
        return likely[0]


def read_and_use(read: Callable[[], SeriesTable], use: Callable[[SeriesTable], T]) -> T:
    """Read a table and use it. If it lacks settings, those that its use lacks are named too."""
    try:
        table = read()
    except MissingSettingsError as error:
        try:
            if error.table:
                use(error.table)
        except InputError as more:
            if str(more) not in str(error):
                raise InputError(f"{error}\n{more}") from more
        raise
    return use(table)
