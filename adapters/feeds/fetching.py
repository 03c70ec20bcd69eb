"""All that a service has for some days, in a bounded time, and with its secret kept."""

from __future__ import annotations

import asyncio
import time
import zlib
from collections.abc import AsyncIterator
from datetime import datetime, timedelta
from pathlib import Path

import httpx
import pandas as pd

from adapters.feeds.download import Download
from adapters.feeds.service import FeedError, Page, Query, Service
from adapters.files.table import NotPublishedError
from adapters.masking import masked_reply
from twin.errors import InputError

_MONTH = timedelta(days=31)


async def fetch(
    service: Service,
    start: datetime,
    end: datetime,
    token: str = "",
    timeout_s: float = 60.0,
    authority: Path | None = None,
) -> Page:
    """Raises FeedError, or NotPublishedError if it has nothing. The bounds are for each month."""
    months = max(1, (end - start) // _MONTH)
    timeout_s *= months
    download = Download(service.name, time.monotonic() + timeout_s, authority, months, bool(token))
    failure: Exception
    try:
        async with asyncio.timeout(timeout_s):
            queries = list(service.queries(start, end, token))
            return await _all_pages(service, download, queries, token)
    except TimeoutError:
        failure = FeedError(f"{service.name}: no whole answer within {timeout_s:g} s")
    except NotPublishedError as error:
        failure = NotPublishedError(_masked(error, token))
    except (FeedError, InputError) as error:
        failure = _told(error, token)
    except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError, zlib.error) as error:
        failure = FeedError(f"{service.name}: {_masked(error, token) or type(error).__name__}")
    raise failure  # out here, so that it does not carry the unmasked one with it


async def _all_pages(
    service: Service, download: Download, queries: list[Query], token: str
) -> Page:
    pages, lack, trouble = list[Page](), None, None
    for query in queries:
        earlier = len(pages)
        try:
            async for page in _pages(service, download, query):
                pages.append(page)
        except NotPublishedError as error:
            lack = lack or error
        except (FeedError, InputError) as error:
            if not earlier:
                raise
            del pages[earlier:]
            trouble = _told(error, token)
            break
    if not pages:
        raise lack or NotPublishedError(f"{service.name}: was asked for nothing")
    frame = pd.concat([page.frame.dropna(how="all") for page in pages])
    if frame.empty:
        raise NotPublishedError(f"{service.name}: the reply holds no values")
    frame = frame[~frame.index.duplicated(keep="last")].sort_index()
    return Page(frame, pages[0].currency, trouble=trouble)


async def _pages(service: Service, download: Download, query: Query) -> AsyncIterator[Page]:
    url, asked = httpx.URL(query.url), set()
    while url not in asked:
        asked.add(url)
        url, status, body, linked = answer = await download.get(url, query.headers)
        is_good = httpx.codes.is_success(status)
        if status in query.told_by_status or (is_good and not body.strip()):
            raise NotPublishedError(f"{service.name}: has nothing yet ({answer.words})")
        if not (is_good or (status in query.told_in_body and body.lstrip().startswith(b"<"))):
            raise FeedError(f"{service.name}: {answer.words}")
        yield (page := await asyncio.to_thread(service.read, body, query))
        if not (page.next_url or linked):
            return
        url = download.onward(url, page.next_url or linked)
    raise FeedError(f"{service.name}: its pages go round in a circle")


def _told(error: FeedError | InputError, token: str) -> FeedError:
    return FeedError(_masked(error, token), getattr(error, "wait_s", 0.0))


def _masked(error: Exception, token: str) -> str:
    return masked_reply(str(error), [token])
