"""From a recorded column's own numbers to its signal's, in SI units."""

import re

import pandas as pd

from adapters.files.table import SeriesTable
from adapters.scaling import spelled_unit
from adapters.signals import split
from daemon.site.model import Site
from daemon.site.sections.history import RECORDED_UNITS, Column, HistoryFile
from twin.errors import InputError, some
from twin.hydraulics.codes import US_FLOW_UNITS

_SETTINGS_WITH_A_UNIT = ("PRV", "PSV", "PBV", "FCV")
_MOST_SPEED = 3  # as a share of the nominal one
_MOST_STATE_CODE = 15


def in_si(site: Site, file: HistoryFile, signal: str, table: SeriesTable, name: str) -> pd.Series:
    """Without gaps, and without the values outside the entry's own range."""
    owner, quantity = split(signal)
    entry = file.columns.get(signal) or file.columns.get(quantity) or Column()
    raw = table.column(name).dropna()

    def question(doubt: str, keys: str) -> InputError:
        return InputError(
            f"{file.file}: {doubt}. Say how to read it in [[history.files]], as in "
            f'columns = {{"{signal}" = {{column = "{name}", {keys}}}}}'
        )

    if quantity == "running":
        if entry.bit is None and entry.on is None and (codes := _state_codes(raw)):
            raise question(
                f"{name!r} holds the codes {some(codes)}; which mean running?", "on = [1]"
            )
        return _running(entry, raw)
    sizes = RECORDED_UNITS[quantity]
    if quantity == "level":
        sizes = sizes | {"%": site.network.tanks[owner].max_level_m / 100}
    stated = table.unit_of(name)
    unit = entry.unit or file.units.get(signal) or file.units.get(quantity)
    headed = spelled_unit(re.sub(r".*/", "per ", stated) if quantity == "price" else stated, sizes)
    if unit is None and abs(entry.scale) != 1:
        if headed not in (None, "%") and sizes[headed] != 1:
            raise question(f"{name!r} is in {headed}; in what is it once scaled?", 'unit = "..."')
    elif (unit := unit or headed) is None and (stated or _needs_unit(site, owner, quantity)):
        raise InputError(
            f"{file.file}: the unit of {name!r} is unknown; put it in brackets in the heading, or "
            f'set units = {{{quantity} = "..."}} in [[history.files]]; choose from '
            f"{', '.join(sizes)}. For raw counts, give its entry in columns a scale"
        )
    values = raw * entry.scale + entry.offset
    if entry.min is not None:
        values = values[values >= entry.min]
    if entry.max is not None:
        values = values[values <= entry.max]
    values = values * (sizes[unit] if unit else 1)
    if doubt := _doubt(site, signal, values):
        raise question(*doubt)
    return values


def _state_codes(raw: pd.Series) -> list[str]:
    """Its numbers, unless zero plainly means off and the rest on, as with a speed or a flag."""
    codes = set(raw.unique())
    are_small = len(codes) > 1 and codes <= set(range(_MOST_STATE_CODE + 1))
    never_off = 1 < len(codes) < _MOST_STATE_CODE and min(codes) >= 1
    below_zero = min(codes, default=0) <= -1 and not codes <= {0, -1}
    if (are_small and len(codes - {0}) > 1) or never_off or below_zero:
        return [f"{code:g}" for code in sorted(codes)]
    return []


def _running(entry: Column, raw: pd.Series) -> pd.Series:
    if entry.on is not None:
        running = raw.isin(entry.on)
    elif entry.bit is not None:
        running = raw // 2**entry.bit % 2 == 1
    else:
        running = (raw > 0) | (raw == -1)  # WinCC logs true as -1
    return (running != entry.invert).astype(float)


def _needs_unit(site: Site, owner: str, quantity: str) -> bool:
    if quantity == "setting":
        return site.network.links[owner].kind in _SETTINGS_WITH_A_UNIT
    return quantity != "level" or site.network.flow_units in US_FLOW_UNITS


def _doubt(site: Site, signal: str, values: pd.Series) -> tuple[str, str] | None:
    """Why these cannot be the signal's values, and the keys that would mend them."""
    owner, quantity = split(signal)
    if quantity == "level":
        tank, usual = site.network.tanks[owner], values.median()
        if usual < -0.1 * tank.range_m:
            return f"{signal} is mostly below the tank's floor", "offset = ..."
        if usual > tank.max_level_m + 0.1 * tank.range_m:
            return (
                f"{signal} is mostly above the tank's top at {tank.max_level_m:g} m, about "
                f"{usual:.4g}; it may be in percent of that, in raw counts (scale), in another "
                "unit or above a datum (offset)",
                'unit = "%"' if usual <= 110 else "scale = ...",
            )
    elif quantity == "setting" and owner in site.network.pumps:
        usual = values[values > 0].median()
        if usual > _MOST_SPEED:
            return (
                f"{signal} is about {usual:.4g}, but a speed is a share of the nominal one; it "
                "may be in percent, or in Hz or rpm (scale)",
                'unit = "%"' if usual <= 110 else "scale = ...",
            )
    return None
