"""The `[opcua.NAME]` and `[influx]` tables."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from adapters.influx.address import Database
from adapters.opcua.address import Endpoint, NodeAddress, Policy, Security, checked_url
from daemon.site.sections.section import Fault, Positive, Secret, Section, SitePath
from twin.errors import InputError

if TYPE_CHECKING:
    from twin.hydraulics.network import Network

READ_LAG_S = 30.0


def fill_template(template: str, name: str, quantity: str) -> str:
    words = {"signal": f"{name}.{quantity}", "id": name, "quantity": quantity}
    return re.sub(r"\{(signal|id|quantity)\}", lambda found: words[found[1]], template)


def _checked_template(template: str) -> str:
    if "{signal}" not in template and not ("{id}" in template and "{quantity}" in template):
        raise ValueError("it needs {signal}, or {id} and {quantity}, to tell the signals apart")
    NodeAddress.parse(template)
    return template


def checked_http_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        is_http = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_http = False
    if not is_http or not url.isprintable():
        raise ValueError("an address looks like https://HOST:PORT")
    if "@" in parts.netloc:
        raise ValueError("keep the login out of the address")
    return url


class OpcUa(Section):
    """An OPC UA server: a PLC, or a gateway in front of several."""

    url: Annotated[str, AfterValidator(checked_url)]
    """Such as "opc.tcp://scada:4840"."""
    node_template: Annotated[str, AfterValidator(_checked_template)] | None = None
    """The node of every signal that `[tags]` gives none, such as "nsu=urn:plant;s={signal}".
    `{signal}` stands for `{id}.{quantity}`."""
    security: Security | None = None
    """By default "sign-and-encrypt" if there is a certificate, and "none" otherwise."""
    policy: Policy = "Basic256Sha256"
    """The algorithms that sign and encrypt."""
    certificate: SitePath | None = None
    """Our certificate, as `hydrohelm cert make` writes it."""
    private_key: SitePath | None = None
    """The key of our certificate."""
    server_certificate: SitePath | None = None
    """The one certificate that this server may present."""
    trust_list: SitePath | None = None
    """Instead, a folder of trusted certificates and authorities, with any revocation lists."""
    user: str | None = None
    """The login, if the server needs one."""
    password: Secret | None = None
    """The user's password."""
    allow_unsecured_control: bool = False
    """Allow writes to another machine although `security` is "none"."""
    history: bool = False
    """Whether past values are read from this server."""
    timeout_s: Positive = 4.0
    """How long the answer to one request may take."""
    read_lag_s: Annotated[float, Field(gt=0, le=7200)] = READ_LAG_S
    """How long reads may take to show a write, as behind a gateway's cache. Until then the write
    is not sent again, and after that it has failed."""

    @property
    def is_secured(self) -> bool:
        return self._security != "none"

    @property
    def _security(self) -> Security:
        return self.security or ("sign-and-encrypt" if self.certificate else "none")

    def refuse_cleartext(self) -> None:
        """A server's offer to encrypt the password counts for nothing while anyone can make it."""
        if self.password and not self.is_secured:
            self.password.refuse_cleartext(f"the OPC UA password of {self.user!r}", self.url)

    def endpoint(self) -> Endpoint:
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
        trust = [key for key in ("server_certificate", "trust_list") if getattr(self, key)]
        if self.is_secured:
            for key in ("certificate", "private_key"):
                if not getattr(self, key):
                    yield key, "a secured link needs it; `hydrohelm cert make` writes one"
            if len(trust) != 1:
                yield "", "give either server_certificate or trust_list, to know the server by"
        elif trust:
            yield trust[0], "it has no effect without security; give certificate and private_key"
        if (self.user is None) != (self.password is None):
            yield "", "user and password go together"


class Influx(Section):
    """An InfluxDB server, to read tags from and to record to."""

    url: Annotated[str, AfterValidator(checked_http_url)]
    """Such as "https://historian:8086"."""
    database: Annotated[str, Field(min_length=1)]
    """The database; in version 2, the bucket. In 1 and 2 it may be "database/retention-policy"."""
    version: Literal[1, 2, 3]
    """The server's major version."""
    org: str = ""
    """The organisation, in version 2."""
    token: Secret | None = None
    """The API token, in versions 2 and 3."""
    user: str | None = None
    """The login, in version 1."""
    password: Secret | None = None
    """The user's password."""
    ca_certificate: SitePath | None = None
    """The authority behind an https address, in PEM form, if the system does not know it."""
    record: bool = True
    """Whether the daemon stores its plans, setpoints, predictions and savings here."""
    record_simulated: bool = False
    """Whether it also does so beside `hydrohelm plc`. Only for a database that no plant uses."""
    record_ahead: bool | None = None
    """Whether a plan's future is stored at once, or each point when its time comes. By default at
    once, but not in version 3, whose write-ahead log backs up behind points in the future."""
    spool_limit_mb: Annotated[float, Field(ge=0.1)] = 100.0
    """During an outage records wait in a file beside the journal. Beyond this, the oldest go."""
    timeout_s: Positive = 2.0
    """How long a query for current values may take, and a dispatch waits for them."""

    def refuse_cleartext(self) -> None:
        for key, secret in ("token", self.token), ("password", self.password):
            if secret:
                secret.refuse_cleartext(f"influx.{key}", self.url)

    def address(self) -> Database:
        if "?" in self.url:  # messages quote the address
            raise InputError("influx.url ends before any '?'; give a login as user and password")
        self.refuse_cleartext()
        token = self.token.reveal_token() if self.token else None
        if token and not token.isascii():
            raise InputError("influx.token has a character that is not ASCII; copy it again")
        return Database(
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
        if (self.user is None) != (self.password is None):
            yield "", "user and password go together"
        if self.version == 1 and self.token:
            yield "token", "version 1 takes user and password"
        if self.version > 1 and self.user:
            yield "user", f"version {self.version} takes a token"
        if self.version == 2 and self.record and not self.org:
            yield "org", "version 2 needs it to record"
