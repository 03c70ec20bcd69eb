"""Files of time series, and where replay finds a site's past."""

from __future__ import annotations

from datetime import tzinfo
from typing import TYPE_CHECKING, Literal

from adapters.files.layout import Layout
from daemon.site.section import Section, SitePath

if TYPE_CHECKING:
    import pandas as pd

    from adapters.files.series import SeriesTable


class SeriesFile(Section):
    """A time series in a file. Only `file` is needed, unless a message asks for more."""

    file: SitePath
    """A CSV or Excel file."""
    timezone: str | None = None
    """The zone of its times, if neither the file states it nor is it the site's."""
    day_first: bool | None = None
    """Whether 01/02/2024 is the first of February."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    encoding: str | None = None
    """The code page, such as "cp1250", if the file is neither Unicode nor Windows-1252."""
    sheet: str | None = None
    """The sheet of an Excel workbook."""
    time_column: str | None = None
    """The heading of the column with the time, if it is not the first such column."""
    name_column: str | None = None
    """In a long table, the heading of the column that names the series."""
    stamps: Literal["start", "end"] | None = None
    """Whether a time marks the start of its period (the default) or the end."""

    def table(self, site_zone: tzinfo) -> SeriesTable:
        from adapters.files.series import read_series

        layout = Layout(**self.model_dump(include=set(SeriesFile.model_fields) - {"file"}))
        return read_series(self.file, layout, site_zone)


class PriceFile(SeriesFile):
    """Electricity prices in a file, such as a day-ahead export."""

    column: str | None = None
    """The heading of the prices, if the file holds several series."""
    unit: Literal["per_kWh", "per_MWh", "cents_per_kWh"] | None = None
    """What the prices are quoted in, if the file does not say."""

    def prices_per_kwh(self, site_zone: tzinfo) -> pd.Series:
        """By UTC time. Each price holds until the next; NaN is a gap."""
        from adapters.files.prices import prices_per_kwh

        return prices_per_kwh(self.table(site_zone), self.column, self.unit)


class History(Section):
    """Where the site's past is kept."""
