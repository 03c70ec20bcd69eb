"""Check every request before a route sees it."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

LARGEST_BODY = 16 * 1024
_BODY_PATIENCE_S = 10
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_HEADERS = {
    # Plotly sets styles inline. No script may be inline, and nothing comes from elsewhere.
    "content-security-policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; form-action 'self'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cross-origin-resource-policy": "same-origin",
    "cache-control": "no-store",
}


class _RefusalError(Exception):
    def __init__(self, status: int, detail: str) -> None:
        self.response = JSONResponse({"detail": detail}, status, {"connection": "close"})


class Protection:
    """Refuses unknown host names, cross-site requests, and bodies that are too large or slow.

    It also adds the security headers to every response.
    """

    def __init__(self, app: ASGIApp, names: Iterable[str]) -> None:
        self._app = app
        self._names = {name.lower().strip("[]") for name in (*names, *_LOOPBACK)} - {
            "0.0.0.0",
            "::",
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in _HEADERS.items():
                    MutableHeaders(scope=message).setdefault(name, value)
            await send(message)

        try:
            headers = Headers(scope=scope)
            self._check_host(headers)
            if scope["method"] not in ("GET", "HEAD"):
                _check_origin(headers)
            unread = [{"type": "http.request", "body": await _body(receive)}]
        except _RefusalError as refusal:
            return await refusal.response(scope, receive, with_headers)

        async def replayed() -> Message:
            return unread.pop() if unread else await receive()

        return await self._app(scope, replayed, with_headers)

    def _check_host(self, headers: Headers) -> None:
        """Refuse an unknown host name, which may be another site's DNS pointed at us."""
        host = headers.get("host", "")
        try:
            name = None if set(host) & set("@/?#\\") else urlsplit(f"//{host}").hostname
        except ValueError:
            name = None
        if name not in self._names:
            raise _RefusalError(
                421, "the console does not know this host name; add it to names in [console]"
            )


def _check_origin(headers: Headers) -> None:
    """Refuse a request that a browser sends from a page other than ours. Scripts may pass."""
    origin, host = headers.get("origin"), headers["host"]
    is_ours = origin in (f"http://{host}", f"https://{host}")
    is_a_script = origin is None and ("cookie" not in headers or "authorization" in headers)
    if not (is_ours or is_a_script):
        raise _RefusalError(
            403, "a request from another site's page is refused; a script must send a Bearer token"
        )


async def _body(receive: Receive) -> bytes:
    body: bytes = b""
    try:
        async with asyncio.timeout(_BODY_PATIENCE_S):
            while True:
                message = await receive()
                body += bytes(message.get("body", b""))
                if len(body) > LARGEST_BODY:
                    raise _RefusalError(413, f"a request may hold {LARGEST_BODY} bytes at most")
                if message["type"] == "http.disconnect":
                    raise _RefusalError(400, "the request was cut off")
                if not message.get("more_body"):
                    return body
    except TimeoutError:
        raise _RefusalError(408, "the request took too long to arrive") from None
