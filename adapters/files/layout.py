"""What a user can tell the reader of time series where a file leaves it open."""

from dataclasses import dataclass
from datetime import date
from typing import Literal


@dataclass(frozen=True)
class Layout:
    """None means: find out from the file, and refuse if it cannot be known."""

    timezone: str | None = None
    day_first: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    time_column: str | None = None
    name_column: str | None = None
    stamps: Literal["start", "end"] | None = None
    first_day: date | None = None  # for a schedule that gives only times of day


def setting(key: str) -> str:
    """A setting as a message names it: in the site file and on the command line."""
    return f"{key} (--{key.replace('_', '-')})"
