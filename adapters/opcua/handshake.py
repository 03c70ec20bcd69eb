"""Find a server's endpoint, connect to it, and say in plain words why that failed."""

import os
from collections.abc import Iterator
from urllib.parse import urlsplit

from asyncua import ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from adapters.masking import masked_reply
from adapters.opcua import certificates
from adapters.opcua.address import Endpoint
from adapters.opcua.client import AbandonedSessions, ResumingClient
from adapters.ports import UnreachableError

_MODES = {
    "none": ua.MessageSecurityMode.None_,
    "sign": ua.MessageSecurityMode.Sign,
    "sign-and-encrypt": ua.MessageSecurityMode.SignAndEncrypt,
}
_LOGIN_REFUSALS = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignatureInvalid")
_CERTIFICATE_REFUSALS = ("BadCertificate", "BadSecurityChecksFailed")
_NOT_TRUSTED = "it does not trust our certificate; add that to the server's trust list"
_DISCOVERY = "/discovery"  # Part 6: where a server that needs another address for it has that
# How asyncua shows that a server answered, and would not open the channel.
_TURNED_AWAY = (ua.UaError, AssertionError, ConnectionError)


class LoginError(UnreachableError):
    """The server refused the user. Trying again at once could lock the account."""


async def open_client(endpoint: Endpoint, leftovers: AbandonedSessions) -> ResumingClient:
    """Connect and log in with the endpoint's security. Raises UnreachableError if that fails."""
    chosen = _choose(await _discover(endpoint), endpoint)
    # The host that a server calls itself by may be unknown here, and is not ours to follow.
    client = ResumingClient(_at(endpoint.url, _path(chosen.EndpointUrl)), endpoint, leftovers)
    try:
        if endpoint.security != "none":
            _secure(client, endpoint, uacrypto.x509_from_der(chosen.ServerCertificate))
        await client.connect()
    except BaseException as error:
        await client.hang_up()
        if isinstance(error, UnreachableError) or not isinstance(error, Exception):
            raise
        raise _refusal(endpoint, error) from error
    return client


async def offered_certificate(endpoint: Endpoint) -> x509.Certificate:
    """Fetch the certificate that a server presents, without checking that it is genuine."""
    offered = await _discover(endpoint)
    try:
        presented = [uacrypto.x509_from_der(each.ServerCertificate) for each in offered]
    except ValueError as error:
        raise _refusal(endpoint, error) from error
    certificate: x509.Certificate | None = next(filter(None, presented), None)
    if certificate is None:
        raise UnreachableError(f"{endpoint.url}: the server has no certificate")
    return certificate


def explain(error: BaseException, endpoint: Endpoint) -> str:
    """Put a failure into words, without the password."""
    if isinstance(error, TimeoutError):
        return f"no answer within {endpoint.timeout_s:g} s"
    if isinstance(error, ua.UaStatusCodeError):
        return str(ua.StatusCode(error.code).name)
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return masked_reply(str(error), [endpoint.password or ""]) or type(error).__name__


async def _discover(endpoint: Endpoint) -> list[ua.EndpointDescription]:
    refusals = []
    for client, is_secured in _ways_to_ask(endpoint):
        try:
            offered: list[ua.EndpointDescription] = await client.connect_and_get_server_endpoints()
        except Exception as error:
            if isinstance(error, ConnectionRefusedError) or not isinstance(error, _TURNED_AWAY):
                raise UnreachableError(f"{endpoint.url}: {explain(error, endpoint)}") from error
            refusals.append((error, is_secured))
        else:
            return offered
    if refusals[-1][1]:
        raise UnreachableError(
            f"{_refusal(endpoint, refusals[-1][0])}; or else the path of the address is wrong, or "
            "the server's certificate is not the one that we have"
        )
    raise UnreachableError(
        f"{endpoint.url}: the server does not list its endpoints without security "
        f"({explain(refusals[0][0], endpoint)}); check the path of the address, or export its "
        "certificate at the server and give that as server_certificate"
    )


def _ways_to_ask(endpoint: Endpoint) -> Iterator[tuple[ResumingClient, bool]]:
    """Yield clients for discovery, each with whether it is secured.

    Unsecured ones come first, as the standard has it. Then comes one for each server certificate
    that we hold.
    """
    base = _path(endpoint.url).removesuffix(_DISCOVERY)
    for path in dict.fromkeys([_path(endpoint.url), base + _DISCOVERY]):
        yield ResumingClient(_at(endpoint.url, path), endpoint), False
    for theirs in certificates.known(endpoint) if endpoint.security != "none" else ():
        _secure(client := ResumingClient(_at(endpoint.url, base), endpoint), endpoint, theirs)
        yield client, True


def _path(url: str | None) -> str:
    return "".join((url or "").partition("://")[2].partition("/")[1:]).removesuffix("/")


def _at(url: str, path: str) -> str:
    return url if path == _path(url) else f"opc.tcp://{urlsplit(url).netloc}{path}"


def _choose(offered: list[ua.EndpointDescription], endpoint: Endpoint) -> ua.EndpointDescription:
    names = {mode: name for name, mode in _MODES.items()}

    def label(security: str, policy: str) -> str:
        return security if security == "none" else f"{security} with {policy.replace('_', '')}"

    def fitness(each: ua.EndpointDescription) -> tuple[bool, bool]:
        path = _path(each.EndpointUrl)
        return not path.endswith(_DISCOVERY), path == _path(endpoint.url)

    choices = {
        label(names.get(e.SecurityMode, "?"), (e.SecurityPolicyUri or "").split("#")[-1]): e
        for e in sorted(offered, key=fitness)
        if (e.EndpointUrl or "").startswith("opc.tcp")
    }
    wanted = label(endpoint.security, endpoint.policy)
    if wanted not in choices:
        raise UnreachableError(
            f"{endpoint.url}: security {wanted!r} is not offered, only: {', '.join(choices)}"
        )
    return choices[wanted]


def _secure(client: ResumingClient, endpoint: Endpoint, theirs: x509.Certificate) -> None:
    """Check the server's certificate and secure the client.

    By itself, asyncua accepts any server.
    """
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
