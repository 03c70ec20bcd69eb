"""A connection to one server that is made when needed, and made again after any failure."""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import datetime, timedelta

from cryptography import x509

from adapters.opcua.address import Endpoint
from adapters.opcua.certificates import expiry_warning, load_certificate, load_identity
from adapters.opcua.handshake import LoginError, explain
from adapters.opcua.session import Session
from adapters.ports import UnreachableError
from twin.errors import InputError

_GLANCE_S = 0.5  # all that a server known to be silent may take from each caller
_LOGIN_PAUSE = timedelta(minutes=1)


class Link:
    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self._session: Session | None = None
        self._attempt: asyncio.Task[None] | None = None
        self._failure: UnreachableError | None = None
        self._silent = False
        self._login_tried: datetime | None = None
        self._certificates: dict[str, x509.Certificate] = {}
        if endpoint.security != "none" and endpoint.certificate and endpoint.private_key:
            ours = load_identity(endpoint.certificate, endpoint.private_key)
            self._certificates["our"] = ours.certificate
        if endpoint.server_certificate:  # a wrong path should stop a start or a reload
            self._certificates["the server's"] = load_certificate(endpoint.server_certificate)

    @asynccontextmanager
    async def session(self, now: datetime | None = None) -> AsyncIterator[Session]:
        """Any failure inside drops the connection and becomes an UnreachableError."""
        session = await self._connected(now)
        try:
            yield session
        except InputError:
            raise
        except Exception as error:
            if self._session is session:
                self._session = None
            await session.close(politely=False)
            raise self._unreachable(error) from error

    def expiries(self, now: datetime) -> list[str]:
        return [
            f"{whose} certificate {warning}"
            for whose, certificate in self._certificates.items()
            if (warning := expiry_warning(certificate, now))
        ]

    async def aclose(self) -> None:
        if self._attempt:
            self._attempt.cancel()
            with suppress(asyncio.CancelledError):
                await self._attempt
        if session := self._session:
            self._session = None
            await session.close(politely=True)

    async def _connected(self, now: datetime | None) -> Session:
        if self._session and self._session.is_open:
            return self._session
        if (self._attempt is None or self._attempt.done()) and self._may_try(now):
            self._attempt = asyncio.create_task(self._connect())
        if self._attempt:
            # The attempt goes on in the background, so that a dead server holds up no other.
            wait_s = min(self.endpoint.timeout_s, _GLANCE_S if self._silent else math.inf)
            await asyncio.wait([self._attempt], timeout=wait_s)
            if not self._attempt.done():
                self._silent, self._failure = True, self._unreachable(TimeoutError())
        if self._session and self._session.is_open:
            return self._session
        raise UnreachableError(str(self._failure or self._unreachable(ConnectionResetError())))

    def _may_try(self, now: datetime | None) -> bool:
        tried = self._login_tried if isinstance(self._failure, LoginError) else None
        if tried and abs((now or tried) - tried) < _LOGIN_PAUSE:
            return False
        self._login_tried = now or self._login_tried
        return True

    async def _connect(self) -> None:
        if lost := self._session:
            self._session = None
            await lost.close(politely=False)
        try:
            self._session = await Session.open(self.endpoint)
        except Exception as error:
            self._failure = (
                error if isinstance(error, UnreachableError) else self._unreachable(error)
            )
            self._silent = isinstance(error.__cause__ or error, TimeoutError)
            return
        self._failure, self._silent = None, False
        if self.endpoint.security != "none":
            theirs = self._session.client.security_policy.peer_certificate
            self._certificates["the server's"] = x509.load_der_x509_certificate(theirs)

    def _unreachable(self, error: Exception) -> UnreachableError:
        return UnreachableError(f"{self.endpoint.url}: {explain(error, self.endpoint)}")
