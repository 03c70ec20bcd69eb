"""What every service has in common."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar
from urllib.parse import urlencode

from pydantic import BaseModel, ConfigDict, ValidationError

from adapters.ports import UnreachableError
from adapters.web import stated_reason
from twin.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PRICE = "price per kWh"
WEATHER_AHEAD = timedelta(days=7)

_FIRST_S, _LAST_S = 0, 7_258_118_400  # 1970 to 2200


class FeedError(UnreachableError):
    """No usable reply came. `wait_s` is how long the service asked to be left alone."""

    def __init__(self, message: str, wait_s: float = 0.0) -> None:
        super().__init__(message)
        self.wait_s = wait_s


@dataclass(frozen=True)
class Query:
    url: str = field(repr=False)  # it may hold a secret, as may the headers
    start: datetime
    end: datetime
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    told_by_status: tuple[int, ...] = ()
    """Error statuses that mean "not there yet"."""
    told_in_body: tuple[int, ...] = ()
    """Those whose body is to be read like any other, as it says what is wrong."""


class Page(NamedTuple):
    frame: pd.DataFrame
    """By rising UTC time. Prices are in one column, `PRICE`."""
    currency: str = ""
    next_url: str = ""
    trouble: FeedError | None = None
    """Why later days are lacking, if they failed after these had come."""


class Service(Protocol):
    @property
    def name(self) -> str:
        """For people. It holds no secret."""

    def queries(self, start: datetime, end: datetime, token: str) -> Iterator[Query]:
        """Those that together cover that time."""

    def read(self, body: bytes, query: Query) -> Page:
        """Raises InputError, which is NotPublishedError if the reply is sound but empty."""


class Reply(BaseModel):
    """The part of a service's JSON that is used."""

    model_config = ConfigDict(allow_inf_nan=False, hide_input_in_errors=True)


R = TypeVar("R", bound=Reply)


def reply_in(kind: type[R], name: str, body: bytes) -> R:
    try:
        return kind.model_validate_json(body)
    except ValidationError as error:
        first = error.errors(include_input=False, include_url=False)[0]
        cause = ": ".join(filter(None, [".".join(map(str, first["loc"])), first["msg"]]))
        words = f"{name}: the reply is not as documented ({cause}): {stated_reason(body)}"
        raise InputError(words) from error


def frame_of(
    name: str, seconds: Sequence[float], columns: Mapping[str, Sequence[float | None]]
) -> pd.DataFrame:
    import pandas as pd  # slow to import, and every site file is checked against this package

    from adapters.files.table import NotPublishedError

    if any(len(values) != len(seconds) for values in columns.values()):
        raise InputError(f"{name}: the reply has not as many values as times")
    if not all(_FIRST_S < second < _LAST_S for second in seconds):
        raise InputError(f"{name}: the reply has a time that is not in Unix seconds")
    times = pd.to_datetime(list(map(round, seconds)), unit="s", utc=True).as_unit("us")
    frame = pd.DataFrame(dict(columns), times, dtype=float)
    if frame.isna().all(axis=None):
        raise NotPublishedError(f"{name}: the reply holds no values")
    return frame[~frame.index.duplicated()].sort_index()


def with_parameters(url: str, parameters: Mapping[str, object]) -> str:
    return f"{url}{'&' if '?' in url else '?'}{urlencode(parameters, safe=':,')}"


def stretches(start: datetime, end: datetime, days: int) -> Iterable[tuple[datetime, datetime]]:
    while start < end:
        yield start, min(start + timedelta(days=days), end)
        start += timedelta(days=days)
