"""The interface of a price or weather service, and helpers for reading its replies."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar
from urllib.parse import urlencode

from pydantic import BaseModel, ConfigDict, ValidationError

from adapters.ports import UnreachableError
from adapters.web import stated_reason
from twin.billing.periods import Periods
from twin.billing.prices import PriceSeries
from twin.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PRICE = "price per kWh"
DURATION = "duration (s)"
WEATHER_AHEAD = timedelta(days=7)
MAX_WAIT_S = 86_400  # the longest pause that a service may ask for

_FIRST_S, _LAST_S = 0, 7_258_118_400  # 1970 to 2200


class FeedError(UnreachableError):
    """A service gave no usable reply. `wait_s` is the pause that it asked for."""

    def __init__(self, message: str, wait_s: float = 0.0) -> None:
        super().__init__(message)
        self.wait_s = wait_s


@dataclass(frozen=True)
class Query:
    """One request to a service, and the span of time that it covers."""

    url: str = field(repr=False)  # it may hold a secret, as may the headers
    start: datetime
    end: datetime
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    unpublished_statuses: tuple[int, ...] = ()
    """Error statuses that mean "not there yet"."""
    explained_statuses: tuple[int, ...] = ()
    """Error statuses whose body is read like any other, since it says what is wrong."""
    ban_s: float = 60
    """The pause after a 429 that names none."""


class FeedData(NamedTuple):
    """The values of one reply, or of a whole fetch."""

    frame: pd.DataFrame
    """By rising UTC time. Prices are in `PRICE`, with a `DURATION` where spacing hides it."""
    currency: str = ""
    next_url: str = ""
    trouble: FeedError | None = None
    """Why other values are lacking."""
    withheld: int = 0
    """How many more rows a reply says that there are."""
    zone: str = "UTC"
    """The zone in which the reply's times were read."""

    @classmethod
    def of_periods(cls, periods: Periods, currency: str) -> FeedData:
        """Make a page of prices."""
        starts_s, ends_s, prices = zip(*periods, strict=True)
        page = page_of("prices", starts_s, {PRICE: prices}, currency)
        if page.periods != list(periods):
            page.frame[DURATION] = [b - a for a, b in zip(starts_s, ends_s, strict=True)]
        return page

    @property
    def periods(self) -> Periods:
        """The prices, each with the time for which it holds."""
        stated = self.frame[DURATION].dropna().items() if DURATION in self.frame else ()
        ends_s = {at.timestamp(): at.timestamp() + length_s for at, length_s in stated}
        return PriceSeries.of(self.frame[PRICE].items()).ending(ends_s)


class FeedService(Protocol):
    """A web service for prices or weather: what to ask it, and how to read its replies."""

    @property
    def name(self) -> str:
        """The service's name in messages. It holds no secret."""

    def queries(self, start: datetime, end: datetime, token: str) -> Iterator[Query]:
        """Yield the requests that together cover the time from `start` to `end`."""

    def read(self, body: bytes, query: Query) -> FeedData:
        """Read the values in a reply's body.

        Raises InputError, or its subclass NotPublishedError if the reply is sound but empty.
        """


class Reply(BaseModel):
    """The base of the models that describe the used part of a service's JSON."""

    model_config = ConfigDict(allow_inf_nan=False, hide_input_in_errors=True)


R = TypeVar("R", bound=Reply)


def reply_in(kind: type[R], name: str, body: bytes) -> R:
    """Parse a JSON reply as `kind`. Raises InputError if it is not as documented."""
    try:
        return kind.model_validate_json(body)
    except ValidationError as error:
        first = error.errors(include_input=False, include_url=False)[0]
        cause = ": ".join(filter(None, [".".join(map(str, first["loc"])), first["msg"]]))
        words = f"{name}: the reply is not as documented ({cause}): {stated_reason(body)}"
        raise InputError(words) from error


def page_of(
    name: str,
    seconds: Sequence[float],
    columns: Mapping[str, Sequence[float | None]],
    currency: str = "",
) -> FeedData:
    """Build a page from Unix seconds and columns of values. A time with two values is left out.

    Raises NotPublishedError if it has no values.
    """
    import pandas as pd  # slow to import, and every site file is checked against this package

    from adapters.files.table import NotPublishedError

    if any(len(values) != len(seconds) for values in columns.values()):
        raise InputError(f"{name}: the reply has different numbers of values and times")
    if not all(_FIRST_S < second < _LAST_S for second in seconds):
        raise InputError(f"{name}: the reply has a time that is not in Unix seconds")
    times = pd.to_datetime(list(map(round, seconds)), unit="s", utc=True).as_unit("us")
    frame = pd.DataFrame(dict(columns), times, dtype=float)
    if frame.isna().all(axis=None):
        raise NotPublishedError(f"{name}: the reply holds no values")
    by_time = frame.groupby(level=0)
    if not (clashes := (by_time.max() > by_time.min()).any(axis=1)).any():
        return FeedData(by_time.first(), currency)
    what = "prices" if PRICE in columns else "values"
    trouble = FeedError(f"{name}: has two {what} for {clashes.idxmax():%F %R} UTC")
    return FeedData(by_time.first()[~clashes], currency, trouble=trouble)


def with_parameters(url: str, parameters: Mapping[str, object]) -> str:
    """Return the URL with these query parameters added."""
    return f"{url}{'&' if '?' in url else '?'}{urlencode(parameters, safe=':,')}"


def spans(start: datetime, end: datetime, days: int) -> Iterable[tuple[datetime, datetime]]:
    """Split the time from `start` to `end` into spans of at most `days`."""
    while start < end:
        yield start, min(start + timedelta(days=days), end)
        start += timedelta(days=days)
