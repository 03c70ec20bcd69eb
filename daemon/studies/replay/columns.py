"""Which columns of a historian's exports hold which signals."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta, timezone
from difflib import get_close_matches

import pandas as pd

from adapters.files.table import SeriesTable
from adapters.signals import split
from daemon.site.derived.required import has_clock_times, missing_timezone, require
from daemon.site.derived.signals import owners
from daemon.site.model import Site
from daemon.site.sections.history import RECORDED_UNITS, HistoryFile
from daemon.studies.replay.conversion import in_si
from twin.errors import InputError, some

_ANOTHER_ZONE = timezone(timedelta(hours=5))


@dataclass(frozen=True)
class ColumnUse:
    """What became of one file's columns."""

    file: str
    used: Mapping[str, str]  # headings by signal
    left: tuple[str, ...]


def read_files(site: Site) -> list[tuple[dict[str, pd.Series], ColumnUse]]:
    """For each of the site's files, its signals in SI units."""
    files = site.history.files
    sought = [list(_sought(site, file)) for file in files]
    tables = [
        file.table(site.tzinfo, {heading for _, _, heading in each})
        for file, each in zip(files, sought, strict=True)
    ]
    if "timezone" not in site.model_fields_set and has_clock_times(site) and not site.assumptions:
        for file, table in zip(files, tables, strict=True):
            # A file's times are the same in any other zone only if it states its own.
            if file.table(_ANOTHER_ZONE, ()).frame.index[0] == table.frame.index[0]:
                require(site, missing_timezone(site, f"{file.file.name}, whose times have a zone,"))
    found = [
        [(key, signal, name) for key, signal, heading in each if (name := table.find(heading))]
        for table, each in zip(tables, sought, strict=True)
    ]
    # Files that share an entry may each hold a part of the signals.
    fitting = {
        (key, file.columns.get(key))
        for file, each in zip(files, found, strict=True)
        for key, _, _ in each
    }
    parts = []
    for file, table, each in zip(files, tables, found, strict=True):
        used = {signal: name for _, signal, name in each}
        left = tuple(name for name in table.names if name not in used.values())
        for key, entry in file.columns.items():
            if entry.column and (key, entry) not in fitting:
                raise _no_column(site, table, key, entry.column, left)
        if not used:
            example = f"{next(iter(site.network.tanks), 'North')}.level"
            raise InputError(
                f"{file.file}: no column is headed like a signal, such as {example!r}; name them "
                f'in [[history.files]], as in columns = {{level = "L_{{id}}"}}. It has {some(left)}'
            )
        signals = {signal: in_si(site, file, signal, table, name) for signal, name in used.items()}
        parts.append((signals, ColumnUse(file.file.name, used, left)))
    return parts


def _sought(site: Site, file: HistoryFile) -> Iterator[tuple[str, str, str]]:
    """A key of `columns` or "", a signal, and a heading for it. Of two that fit the later holds."""
    for quantity in RECORDED_UNITS:
        for owner in owners(site, quantity):
            signal = f"{owner}.{quantity}"
            own, shared = file.columns.get(signal), file.columns.get(quantity)
            if own and own.column:
                yield signal, signal, own.column
                continue
            yield "", signal, signal
            if shared and shared.column:
                yield quantity, signal, shared.column.replace("{id}", owner)


def _no_column(
    site: Site, table: SeriesTable, key: str, pattern: str, left: Sequence[str]
) -> InputError:
    owner, quantity = split(key)
    if owner:
        return table.missing(pattern)
    ids = set(owners(site, quantity))
    close = get_close_matches(pattern, _patterns(left, ids), n=1, cutoff=0.3)
    hint = f"did you mean {close[0]!r}?" if close else "remove it, or name each."
    return InputError(
        f"{table.source}: columns.{key} = {pattern!r} fits no column, with {{id}} as any of "
        f"{some(sorted(ids)) or 'none'}; {hint} The file has {some([*left] or table.names)}"
    )


def _patterns(headings: Sequence[str], ids: set[str]) -> list[str]:
    """What would fit these headings, the commonest first."""
    patterns: Counter[str] = Counter()
    for heading in headings[:200]:
        for name in (name for name in ids if name in heading):
            apart = rf"(?<![A-Za-z\d]){re.escape(name)}(?![A-Za-z\d])"
            patterns[re.sub(apart, "{id}", heading, count=1)] += 1
    return [pattern for pattern, _ in patterns.most_common() if "{id}" in pattern]
