"""Alarms posted to a URL, in order, without ever holding up dispatch."""

import asyncio
from contextlib import suppress
from datetime import datetime

import httpx
from structlog.typing import FilteringBoundLogger

from adapters.masking import masked_reply
from adapters.opcua.address import is_on_this_machine
from adapters.web import REASON_BYTES, stated_reason, tls_context
from daemon.live.records.cycle import Alarm

_VERSION = 1
_WAITING = 1000
_PAUSES_S = (1.0, 5.0, 30.0, 120.0)
_LAST_CHANCE_S = 2.0
_WORTH_RETRYING = (408, 429)


class Webhook:
    def __init__(self, url: str, site_name: str, log: FilteringBoundLogger) -> None:
        self._url, self._site_name, self._log = url, site_name, log
        # An address on this machine may be unencrypted, so it must not go out to a proxy.
        by_proxy = not is_on_this_machine(url)
        self._client = httpx.AsyncClient(timeout=10, verify=tls_context(url), trust_env=by_proxy)
        self._queue: asyncio.Queue[dict[str, object]] = asyncio.Queue(_WAITING)
        self._task = asyncio.create_task(self._run())

    def post(self, alarm: Alarm, raised: bool, at: datetime) -> None:
        state = "raised" if raised else "cleared"
        if self._queue.full():
            self._give_up(self._queue.get_nowait(), "too many alarms are waiting")
            self._queue.task_done()
        self._queue.put_nowait(
            {
                "version": _VERSION,
                "site": self._site_name,
                "at": at.isoformat(),
                "key": alarm.key,
                "state": state,
                "severity": alarm.severity,
                "message": alarm.message,
                "text": f"{self._site_name}: {alarm.severity} {state}: {alarm.message}",
            }
        )

    async def close(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._queue.join(), _LAST_CHANCE_S)
        self._task.cancel()
        with suppress(asyncio.CancelledError):
            await self._task
        await self._client.aclose()

    async def _run(self) -> None:
        while True:
            event = await self._queue.get()
            if failure := await self._deliver(event):
                self._give_up(event, failure)
            self._queue.task_done()

    async def _deliver(self, event: dict[str, object]) -> str:
        """The last failure, or "" once delivered. It never quotes the URL."""
        for pause_s in (0, *_PAUSES_S):
            await asyncio.sleep(pause_s)
            try:
                async with self._client.stream("POST", self._url, json=event) as response:
                    status = response.status_code
                    reason = "" if response.is_success else await _reason(response)
            except (httpx.HTTPError, httpx.InvalidURL) as error:
                failure = self._words(type(error).__name__, str(error))
                continue
            failure = "" if response.is_success else self._words(f"HTTP {status}", reason)
            if not response.is_server_error and status not in _WORTH_RETRYING:
                break
        return failure

    def _words(self, kind: str, reason: str) -> str:
        return f"{kind}: {masked_reply(reason, [self._url])}" if reason else kind

    def _give_up(self, event: dict[str, object], cause: str) -> None:
        self._log.warning("webhook failed", alarm=event["key"], state=event["state"], cause=cause)


async def _reason(response: httpx.Response) -> str:
    """From the start of the reply only, so that one with no end holds up no other alarm."""
    body = b""
    with suppress(TimeoutError, httpx.HTTPError):
        async with asyncio.timeout(_LAST_CHANCE_S):
            async for chunk in response.aiter_bytes():
                if len(body := body + chunk) > REASON_BYTES:
                    break
    return stated_reason(body)
