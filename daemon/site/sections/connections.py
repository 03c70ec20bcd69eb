"""The `[opcua.NAME]` and `[influx]` tables."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from adapters.influx.address import InfluxDatabase
from adapters.opcua.address import Endpoint, NodeAddress, Policy, Security, checked_url
from daemon.site.sections.section import Fault, Positive, Secret, Section, SitePath
from twin.errors import InputError

if TYPE_CHECKING:
    from twin.hydraulics.network import Network

READ_LAG_S = 30.0


def fill_template(template: str, name: str, quantity: str) -> str:
    """Put a signal's id and quantity into a `node_template`."""
    words = {"signal": f"{name}.{quantity}", "id": name, "quantity": quantity}
    return re.sub(r"\{(signal|id|quantity)\}", lambda found: words[found[1]], template)


def _checked_template(template: str) -> str:
    if "{signal}" not in template and not ("{id}" in template and "{quantity}" in template):
        raise ValueError(
            "must contain {signal}, or both {id} and {quantity}, to tell signals apart"
        )
    NodeAddress.parse(template)
    return template


def checked_http_url(url: str) -> str:
    """Return `url`, or raise ValueError if it is not an http(s) address without a login."""
    try:
        parts = urlsplit(url)
        is_http = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_http = False
    if not is_http or not url.isprintable():
        raise ValueError("is not a web address; write it like https://HOST:PORT")
    if "@" in parts.netloc:
        raise ValueError("keep the login out of the address")
    return url


class Connection(Section):
    """A table that names a server of the plant. Drills and demos drop every such table."""


class OpcUa(Connection):
    """This table describes an OPC UA server, which is a PLC or a gateway in front of several."""

    url: Annotated[str, AfterValidator(checked_url)]
    """This is the server's address, such as "opc.tcp://scada:4840"."""
    node_template: Annotated[str, AfterValidator(_checked_template)] | None = None
    """Every signal that has no node under `[tags]` is found at this node, such as
    "nsu=urn:plant;s={signal}". `{signal}` stands for `{id}.{quantity}`."""
    security: Security | None = None
    """This says how messages are protected. The default is "sign-and-encrypt" if there is a
    `certificate`, and "none" otherwise."""
    policy: Policy = "Basic256Sha256"
    """This names the algorithms that sign and encrypt messages."""
    certificate: SitePath | None = None
    """Hydrohelm presents this certificate to the server. `hydrohelm cert make` writes one."""
    private_key: SitePath | None = None
    """This file holds the private key of `certificate`."""
    server_certificate: SitePath | None = None
    """The server must present exactly this certificate."""
    trust_list: SitePath | None = None
    """The server is checked against this folder of trusted certificates, authorities and revocation
    lists. Give it in place of `server_certificate`."""
    user: str | None = None
    """Hydrohelm logs in under this name, if the server needs a login."""
    password: Secret | None = None
    """This says where the user's password is kept."""
    allow_unsecured_control: bool = False
    """If true, Hydrohelm may write to a server on another machine although `security` is "none"."""
    history: bool = False
    """If true, past values are read from this server."""
    timeout_s: Positive = 4.0
    """The server may take this long to answer one request."""
    read_lag_s: Annotated[float, Field(gt=0, le=7200)] = READ_LAG_S
    """A written value may take this long to show in reads, as it does behind a gateway's cache. The
    write is not repeated during this time, and counts as failed after it."""

    @property
    def is_secured(self) -> bool:
        """Whether the link's messages are at least signed."""
        return self._security != "none"

    @property
    def _security(self) -> Security:
        return self.security or ("sign-and-encrypt" if self.certificate else "none")

    def refuse_cleartext(self) -> None:
        """Raise InputError if the password would cross an unsecured link without consent.

        A server's offer to encrypt the password does not count, because anyone could make that
        offer.
        """
        if self.password and not self.is_secured:
            self.password.refuse_cleartext(f"the OPC UA password of {self.user!r}", self.url)

    def endpoint(self) -> Endpoint:
        """Build the adapter's settings for this server. This reads the password."""
        self.refuse_cleartext()
        return Endpoint(
            self.url,
            self.timeout_s,
            self._security,
            self.policy,
            self.certificate,
            self.private_key,
            self.server_certificate,
            self.trust_list,
            self.user,
            self.password.reveal() if self.password else None,
            self.password is not None and self.password.may_be_cleartext(self.url),
        )

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        """Check that the certificates suit the security, and that a user has a password."""
        trust = [key for key in ("server_certificate", "trust_list") if getattr(self, key)]
        if self.is_secured:
            for key in ("certificate", "private_key"):
                if not getattr(self, key):
                    yield (
                        key,
                        "is missing, and a secured link needs it; `hydrohelm cert make` writes one",
                    )
            if len(trust) != 1:
                yield "", "give either server_certificate or trust_list, to verify the server"
        elif trust:
            yield trust[0], "it has no effect without security; give certificate and private_key"
        if (self.user is None) != (self.password is None):
            yield "", "give both user and password, or neither"


class Influx(Connection):
    """This table describes an InfluxDB server, which Hydrohelm reads tags from and records to."""

    url: Annotated[str, AfterValidator(checked_http_url)]
    """This is the server's address, such as "https://historian:8086"."""
    database: Annotated[str, Field(min_length=1)]
    """This names the database, or in version 2 the bucket. Versions 1 and 2 also accept
    "database/retention-policy"."""
    version: Literal[1, 2, 3]
    """This is the server's major version."""
    org: str = ""
    """This names the organisation, in version 2."""
    token: Secret | None = None
    """This says where the API token is kept, in versions 2 and 3."""
    user: str | None = None
    """Hydrohelm logs in under this name, in version 1."""
    password: Secret | None = None
    """This says where the user's password is kept."""
    ca_certificate: SitePath | None = None
    """This PEM file holds the authority that signed the server's https certificate. It is needed
    only if the system does not know that authority."""
    record: bool = True
    """If true, the daemon stores its plans, setpoints, predictions and savings here."""
    record_simulated: bool = False
    """If true, the daemon also records while it runs against `hydrohelm plc`. Set it only for a
    database that no real plant uses."""
    record_ahead: bool | None = None
    """If true, a plan's future points are stored at once. If false, each is stored when its time
    comes. The default is true, except in version 3, where future points hold up the write-ahead
    log."""
    spool_limit_mb: Annotated[float, Field(ge=0.1)] = 100.0
    """While the server is down, records wait in a file beside the journal. When that file reaches
    this size, the oldest records are dropped."""
    timeout_s: Positive = 2.0
    """A query for current values may take this long, and a dispatch cycle waits this long for
    them."""

    def refuse_cleartext(self) -> None:
        """Raise InputError if the token or password would travel unencrypted without consent."""
        for key, secret in ("token", self.token), ("password", self.password):
            if secret:
                secret.refuse_cleartext(f"influx.{key}", self.url)

    def address(self) -> InfluxDatabase:
        """Build the adapter's settings for this database. This reads the secrets."""
        if "?" in self.url:  # messages quote the address
            raise InputError(
                "influx.url must not contain '?'; put a login in the keys user and password"
            )
        self.refuse_cleartext()
        token = self.token.reveal_token() if self.token else None
        if token and not token.isascii():
            raise InputError("influx.token has a character that is not ASCII; copy it again")
        return InfluxDatabase(
            self.url.rstrip("/"),
            self.database,
            self.version,
            self.org,
            token,
            self.user,
            self.password.reveal() if self.password else None,
            self.ca_certificate,
            self.timeout_s,
        )

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        """Check that the login and the organisation suit the server's version."""
        if (self.user is None) != (self.password is None):
            yield "", "give both user and password, or neither"
        if self.version == 1 and self.token:
            yield "token", "is not used by version 1; give user and password instead"
        if self.version > 1 and self.user:
            yield "user", f"is not used by version {self.version}; give a token instead"
        if self.version == 2 and self.record and not self.org:
            yield "org", "is missing; version 2 needs it for recording"
