"""The settings with which a user settles what a series file leaves open."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

NO_COLUMN = "none"


def _about(description: str) -> Any:
    return field(default=None, metadata={"description": description})


@dataclass(frozen=True)
class Layout:
    """How to read one series file. Each field is a key of the site file, and a flag.

    Where a field is None, the reader finds it out, or refuses the file if nothing tells.
    """

    timezone: str | None = _about(
        'The zone of its times, such as "Europe/Rome" or "UTC+1". It overrules a heading.'
    )
    day_first: bool | None = _about("Whether 01/02/2024 is the first of February.")
    decimal: Literal[".", ","] | None = _about("The decimal mark.")
    separator: str | None = _about('The character between cells, or "tab" or "space".')
    encoding: str | None = _about('The code page, such as "cp1250", if the file is not Unicode.')
    sheet: str | None = _about("The sheet of an Excel workbook.")
    time_column: str | None = _about("The heading of the one column with the time of each row.")
    name_column: str | None = _about(
        'In a long table, the heading of the column that names the series; or "none".'
    )
    quality_column: str | None = _about(
        'The heading of the one column that says whether a row is good; or "none".'
    )
    good: tuple[str | int, ...] | None = _about(
        "The marks of a good row in the quality column. Any other makes a gap."
    )
    states: Mapping[str, float] | None = _about("The numbers that the file's own words stand for.")
    gaps: tuple[str | float, ...] | None = _about("Words or numbers that stand for no value.")
    stamps: Literal["start", "end"] | None = _about(
        "Whether a time marks the start of its period (the default) or the end."
    )
    duplicates: Literal["first", "last"] | None = _about(
        "Which row counts where a series has several for one time."
    )
    json_path: str | None = _about('Where the table is in JSON, such as "data.0.prices".')

    def given(self) -> dict[str, Any]:
        """Return the settings that are not None, by name."""
        values = ((key.name, getattr(self, key.name)) for key in fields(Layout))
        return {name: value for name, value in values if value is not None}


def flag_name(key: str) -> str:
    """Return a setting's name on the command line, without the dashes in front."""
    # --timezone is that of the site, or of the consumers.
    return "file-timezone" if key == "timezone" else key.replace("_", "-")


def setting(key: str) -> str:
    """Name a setting for a message, both as a key of the site file and as a flag."""
    return f"{key} (--{flag_name(key)})"
