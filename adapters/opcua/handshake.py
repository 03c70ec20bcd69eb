"""Opening and closing a connection, and saying in plain words why one failed."""

import asyncio
import logging
import os
from contextlib import suppress

from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from adapters.opcua import certificates
from adapters.opcua.address import Endpoint
from adapters.ports import UnreachableError

# We report every failure ourselves, once and with its cause; asyncua logs each as a traceback.
logging.getLogger("asyncua.client").setLevel(logging.CRITICAL + 1)
logging.getLogger("asyncua.crypto").setLevel(logging.CRITICAL + 1)

_SESSION_S = 60  # PLCs have few sessions, and ours lingers this long after a cut
_KEEP_ALIVE_S = 20  # also how long asyncua bears a stall; its default is one second
_GOODBYE_S = 0.5
_MODES = {
    "none": ua.MessageSecurityMode.None_,
    "sign": ua.MessageSecurityMode.Sign,
    "sign-and-encrypt": ua.MessageSecurityMode.SignAndEncrypt,
}
_LOGIN_REFUSALS = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignatureInvalid")
_CERTIFICATE_REFUSALS = ("BadCertificate", "BadSecurityChecksFailed")
_NOT_TRUSTED = "it does not trust our certificate; add that to the server's trust list"


class LoginError(UnreachableError):
    """The server refused the user. Trying again at once could lock the account."""


async def open_client(endpoint: Endpoint) -> Client:
    client = _client(endpoint)
    try:
        offered = await _offered_endpoints(endpoint)
        chosen = _choose(offered, endpoint)
        if endpoint.security != "none":
            _secure(client, endpoint, uacrypto.x509_from_der(chosen.ServerCertificate))
        await client.connect()
    except BaseException as error:
        await close_client(client, politely=False)
        if isinstance(error, UnreachableError) or not isinstance(error, Exception):
            raise
        raise _refusal(endpoint, error) from error
    return client


async def close_client(client: Client, politely: bool) -> None:
    """Without politeness, unsent bytes are thrown away: a write must not arrive late."""
    protocol = client.uaclient.protocol
    transport = protocol.transport if protocol else None
    if transport and not politely:
        transport.abort()
        await asyncio.sleep(0)  # lets asyncua see the loss, so that it waits for no answer
    try:
        with suppress(TimeoutError):
            await asyncio.wait_for(client.disconnect(), _GOODBYE_S)
    finally:
        if transport:
            transport.abort()


async def offered_certificate(endpoint: Endpoint) -> x509.Certificate:
    """The certificate that a server presents. Nothing here says that it is genuine."""
    try:
        offered = await _offered_endpoints(endpoint)
        presented = [uacrypto.x509_from_der(each.ServerCertificate) for each in offered]
    except Exception as error:
        raise _refusal(endpoint, error) from error
    certificate: x509.Certificate | None = next(filter(None, presented), None)
    if certificate is None:
        raise UnreachableError(f"{endpoint.url}: the server has no certificate")
    return certificate


def explain(error: BaseException, endpoint: Endpoint) -> str:
    if isinstance(error, TimeoutError):
        return f"no answer within {endpoint.timeout_s:g} s"
    if isinstance(error, ua.UaStatusCodeError):
        return str(ua.StatusCode(error.code).name)
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return str(error) or type(error).__name__


def _client(endpoint: Endpoint) -> Client:
    patience_s = max(_KEEP_ALIVE_S, endpoint.timeout_s)
    client = Client(endpoint.url, endpoint.timeout_s, watchdog_intervall=patience_s)
    client.name = client.description = "Hydrohelm"
    client.application_uri = client.product_uri = "urn:hydrohelm"
    client.session_timeout = round(1000 * max(_SESSION_S, 3 * patience_s))
    if endpoint.user:
        client.set_user(endpoint.user)
        client.set_password(endpoint.password or "")
    return client


async def _offered_endpoints(endpoint: Endpoint) -> list[ua.EndpointDescription]:
    offered: list[ua.EndpointDescription]
    offered = await _client(endpoint).connect_and_get_server_endpoints()
    return offered


def _choose(offered: list[ua.EndpointDescription], endpoint: Endpoint) -> ua.EndpointDescription:
    names = {mode: name for name, mode in _MODES.items()}

    def label(security: str, policy: str) -> str:
        return security if security == "none" else f"{security} with {policy.replace('_', '')}"

    choices = {
        label(
            names.get(each.SecurityMode, "?"), (each.SecurityPolicyUri or "").split("#")[-1]
        ): each
        for each in offered
    }
    wanted = label(endpoint.security, endpoint.policy)
    if wanted not in choices:
        raise UnreachableError(
            f"{endpoint.url}: security {wanted!r} is not offered, only: {', '.join(choices)}"
        )
    return choices[wanted]


def _secure(client: Client, endpoint: Endpoint, theirs: x509.Certificate) -> None:
    """Left to itself, asyncua accepts any server."""
    if reason := certificates.distrust(theirs, endpoint):
        raise UnreachableError(
            f"{endpoint.url}: the server's certificate {certificates.thumbprint(theirs)} {reason}; "
            "see `hydrohelm cert --help`"
        )
    if not endpoint.certificate or not endpoint.private_key:
        raise UnreachableError(f"{endpoint.url}: security needs our certificate and private key")
    ours = certificates.load_identity(endpoint.certificate, endpoint.private_key)
    policy = getattr(security_policies, f"SecurityPolicy{endpoint.policy}")
    client.application_uri = certificates.application_uri(ours.certificate)
    client.security_policy = policy(theirs, ours.certificate, ours.key, _MODES[endpoint.security])
    client.uaclient.set_security(client.security_policy)


def _refusal(endpoint: Endpoint, error: Exception) -> UnreachableError:
    cause = explain(error, endpoint)
    if cause.startswith(_LOGIN_REFUSALS):
        who = f"the login of {endpoint.user!r}" if endpoint.user else "access without a login"
        return LoginError(f"{endpoint.url}: the server refused {who} ({cause})")
    if cause.startswith(_CERTIFICATE_REFUSALS):
        cause = f"{_NOT_TRUSTED} ({cause})"
    elif isinstance(error, AssertionError) and endpoint.security != "none":
        cause = f"the server refused the secure channel, most likely as {_NOT_TRUSTED}"
    return UnreachableError(f"{endpoint.url}: {cause}")
