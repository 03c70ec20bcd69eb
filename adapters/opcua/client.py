"""asyncua's client, extended to use as few of a server's sessions as it can.

A PLC has few, and keeps one whose line was cut until it times out. So we go back to the session
that we left (Part 4, ActivateSession), and count those that we can neither resume nor close.

asyncua has no public way to resume a session, so this file sets its private nonce and login
policies. That is why pyproject.toml admits only the minor versions that were tested.
"""

import asyncio
import logging
import socket
import struct
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from asyncua import Client, ua

from adapters.opcua.address import Endpoint
from adapters.ports import UnreachableError

# We report every failure ourselves, once and with its cause; asyncua logs each as a traceback.
logging.getLogger("asyncua.client").setLevel(logging.CRITICAL + 1)
logging.getLogger("asyncua.crypto").setLevel(logging.CRITICAL + 1)

_SESSION_S = 60  # how long we ask a server to keep a silent session
_KEEP_ALIVE_S = 20  # also how long asyncua bears a stall; its default is one second
_GOODBYE_S = 5.0
_MOST_SESSIONS = 2
_GONE = (ua.StatusCodes.BadSessionIdInvalid, ua.StatusCodes.BadSessionClosed)
_RESET = struct.pack("ii", 1, 0)


@dataclass(frozen=True)
class ResumableSession:
    """What is needed to resume a session."""

    token: ua.NodeId
    nonce: bytes | None
    logins: list[ua.UserTokenPolicy]
    server_certificate: bytes | None
    timeout_ms: float


@dataclass
class AbandonedSessions:
    """The sessions that one link may still have on its server."""

    last: ResumableSession | None = None
    ending_s: list[float] = field(default_factory=list)
    """When the others time out, by the monotonic clock."""


class ResumingClient(Client):  # type: ignore[misc]
    """A client that resumes its last session if it can, and bounds those that it abandons."""

    _server_nonce: bytes | None
    _policy_ids: list[ua.UserTokenPolicy]
    session_timeout: float

    def __init__(
        self, url: str, endpoint: Endpoint, leftovers: AbandonedSessions | None = None
    ) -> None:
        patience_s = max(_KEEP_ALIVE_S, endpoint.timeout_s)
        super().__init__(url, endpoint.timeout_s, watchdog_intervall=patience_s)
        self.name = self.description = "Hydrohelm"
        self.application_uri = self.product_uri = "urn:hydrohelm"
        self.session_timeout = round(1000 * max(_SESSION_S, 3 * patience_s))
        if endpoint.user:
            self.set_user(endpoint.user)
            self.set_password(endpoint.password or "")
        self.is_cut = False
        self._endpoint, self._leftovers = endpoint, leftovers or AbandonedSessions()

    async def create_session(self) -> None:
        """Resume the last session, or else create one, and log in."""
        if left := self._leftovers.last:
            self.uaclient.session.restore_authentication_token(left.token)
            self._server_nonce, self._policy_ids = left.nonce, left.logins
            self.session_timeout, policy = left.timeout_ms, self.security_policy
            policy.peer_certificate = policy.peer_certificate or left.server_certificate
            try:
                await self._log_in()
                return
            except ua.UaStatusCodeError as error:
                self._leftovers.last = None
                self.uaclient.session.reset_authentication_token()
                if error.code not in _GONE:
                    self._write_off()
                if self._endpoint.security == "none":
                    policy.peer_certificate = None  # it may have a new one since a restart
        await self._create()
        try:
            await self._log_in()
        except ua.UaStatusCodeError:
            await self.close_session()
            raise

    async def activate_session(self, *_: Any, **__: Any) -> None:
        """Do nothing, since `create_session` has logged in already.

        Only the answer to a login tells whether a new session is needed.
        """

    async def close_session(self) -> None:
        """Close the session, and forget it if the server could still be asked."""
        protocol = self.uaclient.protocol
        can_ask = protocol and not protocol.is_closed and self.uaclient.has_session
        await super().close_session()
        if can_ask:
            self._leftovers.last = None

    def cut(self) -> None:
        """Reset the connection at once.

        Unsent bytes are thrown away, the kernel's too, since a write must not arrive late.
        """
        self.is_cut = True
        if transport := self.uaclient.protocol and self.uaclient.protocol.transport:
            with suppress(OSError):
                line = transport.get_extra_info("socket")
                line.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET)
            transport.abort()

    async def hang_up(self) -> None:
        """Close the session if the server still listens, and then the connection."""
        await asyncio.sleep(0)  # lets asyncua see a cut, so that it waits for no answer
        impatience = asyncio.get_running_loop().call_later(_GOODBYE_S, self.cut)
        try:
            await self.disconnect()
        finally:
            impatience.cancel()
            self.cut()

    async def _create(self) -> None:
        now_s, leftovers = time.monotonic(), self._leftovers
        leftovers.ending_s = [end_s for end_s in leftovers.ending_s if end_s > now_s]
        if len(leftovers.ending_s) >= _MOST_SESSIONS:
            raise UnreachableError(
                f"{self._endpoint.url}: it may still keep {len(leftovers.ending_s)} lost sessions "
                "of ours; no other is opened until one has timed out"
            )
        try:
            await super().create_session()
        except BaseException as error:
            if not isinstance(error, ua.UaStatusCodeError):  # it may have been made all the same
                self._write_off()
            raise
        self._remember()

    async def _log_in(self) -> None:
        if self._would_expose_password():
            raise UnreachableError(
                f"{self._endpoint.url}: the server takes a password only unencrypted on this link; "
                'set security = "sign-and-encrypt", or accept that with allow_cleartext = true '
                "beside the password's env or file"
            )
        await super().activate_session(self._endpoint.user, self._endpoint.password)
        self._remember()

    def _would_expose_password(self) -> bool:
        """On a link that is only signed, the server chooses whether a password is encrypted."""
        endpoint = self._endpoint
        if not endpoint.user or endpoint.allow_cleartext or endpoint.security == "sign-and-encrypt":
            return False
        policy: str = self.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri or "#None"
        return policy.endswith("#None")

    def _remember(self) -> None:
        self._leftovers.last = ResumableSession(
            self.uaclient.session.authentication_token,
            self._server_nonce,
            self._policy_ids,
            self.security_policy.peer_certificate,
            self.session_timeout,
        )

    def _write_off(self) -> None:
        self._leftovers.ending_s.append(time.monotonic() + self.session_timeout / 1000)
