"""The settings that settle what a series file leaves open, and the way to ask for them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from datetime import UTC, date, tzinfo
from typing import Any, Literal

from twin.errors import InputError

NO_COLUMN = "none"


def _about(description: str) -> Any:
    return field(default=None, metadata={"description": description})


@dataclass(frozen=True)
class Layout:
    """How to read one series file. Each field is a key of the site file, and a flag.

    Where a field is None, the reader finds it out, or refuses the file if nothing tells.
    """

    timezone: str | None = _about(
        'The times are in this zone, such as "Europe/Rome" or "UTC+1", whatever a heading says.'
    )
    day_first: bool | None = _about("If true, 01/02/2024 is read as the first of February.")
    decimal: Literal[".", ","] | None = _about("The numbers use this decimal mark.")
    separator: str | None = _about(
        'This character separates the cells. It may be "tab" or "space".'
    )
    encoding: str | None = _about(
        'A file that is not Unicode is in this code page, such as "cp1250".'
    )
    sheet: str | None = _about("This sheet of an Excel workbook is read.")
    time_column: str | None = _about("The time of each row is in the one column with this heading.")
    name_column: str | None = _about(
        'In a long table, the column with this heading names the series. Give "none" for none.'
    )
    quality_column: str | None = _about(
        'The column with this heading says whether a row is good. Give "none" for none.'
    )
    good: tuple[str | int, ...] | None = _about(
        "These marks in the quality column mean a good row. Any other mark makes a gap."
    )
    states: Mapping[str, float] | None = _about(
        "This gives the number that each of the file's own words stands for."
    )
    gaps: tuple[str | float, ...] | None = _about(
        "These words or numbers mean that a value is missing."
    )
    stamps: Literal["start", "end"] | None = _about(
        "This says whether a time marks the start of its period (the default) or the end."
    )
    period_min: Literal[5, 10, 15, 30, 60] | None = _about(
        "A numbered period lasts this many minutes, on a day whose periods leave that open."
    )
    duplicates: Literal["first", "last"] | None = _about(
        "If a series has several rows for one time, this one counts."
    )
    json_path: str | None = _about('In JSON, the table is at this path, such as "data.0.prices".')

    def given(self) -> dict[str, Any]:
        """Return the settings that are not None, by name."""
        values = ((key.name, getattr(self, key.name)) for key in fields(Layout))
        return {name: value for name, value in values if value is not None}


def flag_name(key: str) -> str:
    """Return a setting's name on the command line, without the dashes in front."""
    # --timezone is that of the site, or of the consumers.
    return "file-timezone" if key == "timezone" else key.replace("_", "-")


def with_flags(words: str) -> str:
    """Name each `setting` in a message both as a key of the site file and as a flag."""
    for key in fields(Layout):
        words = words.replace(f"`{key.name}`", f"{key.name} (--{flag_name(key.name)})")
    return words


@dataclass(frozen=True)
class Source:
    """A file that is being read, with the arguments that `read_series` was given for it."""

    name: str
    layout: Layout
    local_zone: tzinfo = UTC
    first_day: date | None = None
    wanted: Collection[str] | None = None
    questions: dict[str, str] = field(default_factory=dict)
    """What the reader had to guess, by the setting that would settle it. Such a file is refused."""

    def fault(self, cause: str, line: int | None = None) -> InputError:
        """Build an error that names the file, the line, and the flag of any `setting`."""
        place = self.name if line is None else f"{self.name}, line {line}"
        return InputError(f"{place}: {with_flags(cause)}")

    def ask(self, question: str, line: int | None = None) -> None:
        """Note that a `setting` is missing. Reading goes on, so that all are named at once."""
        key = re.search(r"; set `?(\w+)", question)
        self.questions.setdefault(key[1] if key else question, str(self.fault(question, line)))
