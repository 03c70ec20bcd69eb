"""Read a tariff's price files: the user's own, and the one that `hydrohelm fetch` writes."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, time, tzinfo
from functools import lru_cache, partial
from pathlib import Path
from typing import Literal, get_args

from adapters.feeds.service import PRICE, FeedData
from adapters.files.grid import MAX_FILE_MB
from daemon.site.derived.paths import fetched_path
from daemon.site.model import Site
from daemon.site.sections.history import PriceFile
from twin.billing.periods import Periods, covered_s, differing, outside
from twin.billing.prices import PriceSeries
from twin.decoding import read_bytes
from twin.errors import InputError
from twin.steps import DAY_S

Kind = Literal["unsure", "file", "fetched", "feed", "tag"]
KINDS: tuple[Kind, ...] = get_args(Kind)
"""Where two sources disagree, the later of these counts."""


@dataclass(frozen=True)
class Offer:
    """The prices that one source gives."""

    kind: Kind
    source: str
    """The source's name, as it is shown to people."""
    periods: Periods
    currency: str = ""
    looks_cut: bool = False
    """Whether the file seems to end before the last digits of a price."""

    @classmethod
    def of_page(cls, kind: Kind, source: str, page: FeedData) -> Offer:
        """Make an offer from the prices that a feed returned."""
        return cls(kind, source, PriceSeries.of(page.frame[PRICE].items()).periods, page.currency)


def stamp_of(path: Path) -> object:
    """A value that changes whenever the file does, even if its date is kept. None for no file."""
    with suppress(OSError):
        stat = path.stat()
        return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
    return None


def files_of(site: Site, tariff: str) -> Iterator[tuple[Path, Callable[[], list[Offer]]]]:
    """Yield a tariff's price files, weakest first, each with a function that reads it.

    That function raises InputError if the file is bad.
    """
    keys = site.tariffs[tariff]
    if keys.prices:
        yield keys.prices.file, partial(_own_offers, keys.prices, site.tzinfo)
    if keys.feed and stamp_of(path := fetched_path(site, tariff)):
        yield path, partial(fetched_offers, path)


def fetched_offers(path: Path) -> list[Offer]:
    """Read the prices in a file that `hydrohelm fetch` wrote."""
    from adapters.feeds.saved import read_saved  # pandas is slow to import

    page = read_saved(path)
    if PRICE not in page.frame:
        raise InputError(f"{path}: holds no prices")
    return [Offer.of_page("fetched", path.name, page)]


def _own_offers(file: PriceFile, zone: tzinfo) -> list[Offer]:
    """Read the user's file. If it ends in mid-line, its last price is marked as unsure."""
    data = read_bytes(file.file, MAX_FILE_MB)
    whole = _offer_in(file, zone, data)
    sure, looks_cut = whole.periods, False
    if re.fullmatch(rb"[\d.,]", data[-1:]):
        lines, _, last = data.rpartition(b"\n")
        is_short = len(last) < len(lines.rpartition(b"\n")[2].strip())
        sure, looks_cut = (), is_short and not _look_complete(whole.periods, zone)
        with suppress(InputError):
            sure = _offer_in(file, zone, lines).periods
    if len(sure) < 2:  # one row does not show how long it holds
        sure = ()
    unsure = differing(whole.periods, sure)
    return [
        replace(whole, kind="unsure", periods=unsure, looks_cut=looks_cut),
        replace(whole, periods=outside(whole.periods, unsure)),
    ]


def _look_complete(periods: Periods, zone: tzinfo) -> bool:
    ends_a_day = datetime.fromtimestamp(periods[-1].until_s, zone).time() == time()
    return ends_a_day or covered_s(periods) % DAY_S == 0


@lru_cache(maxsize=4)
def _offer_in(file: PriceFile, zone: tzinfo, data: bytes) -> Offer:
    from adapters.files.prices import prices_per_kwh, stated_currency
    from adapters.files.series import Content, read_series

    table = read_series(Content(str(file.file), data), file, zone)
    prices = prices_per_kwh(table, file.column, file.unit)
    try:
        periods = PriceSeries.of(prices.items()).periods
    except InputError as error:
        raise InputError(f"{file.file}: {error}") from error
    return Offer("file", file.file.name, periods, stated_currency(table, file.column))
