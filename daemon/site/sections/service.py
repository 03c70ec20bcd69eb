"""The `[service]` and `[console]` tables, which say how the daemon is reached from outside."""

from __future__ import annotations

from collections.abc import Iterator
from ipaddress import ip_address
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from daemon.site.sections.section import Fault, Secret, Section, SitePath

if TYPE_CHECKING:
    from twin.hydraulics.network import Network


class Service(Section):
    """How the daemon is watched from outside."""

    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    """Serve /healthz, /readyz and /metrics on this port. By default they are not served."""
    host: str = "127.0.0.1"
    """The address to serve them on. They need no login."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """The least that is logged."""
    webhook: Secret | None = None
    """The URL that alarms are posted to. It is a secret, as such URLs usually hold a token."""


class Console(Section):
    """The web console and its JSON API."""

    enabled: bool = True
    """Whether the daemon serves them."""
    host: str = Field("127.0.0.1", min_length=1)
    """The address to listen on. Any but loopback needs a `certificate`, and a login to view."""
    port: int = Field(8750, ge=0, le=65535)
    """The port to listen on; 0 takes a free one."""
    names: tuple[str, ...] = ()
    """The host names or addresses by which browsers reach it, beside `host` and localhost.
    Requests for any other are refused. With names, viewing always needs a login."""
    certificate: SitePath | None = None
    """A PEM certificate chain. With `private_key`, the console speaks HTTPS."""
    private_key: SitePath | None = None
    """The certificate's PEM key, without a passphrase."""
    allow_cleartext: bool = False
    """Accept that passwords cross the network unencrypted, when there is no `certificate`."""
    users_file: SitePath | None = None
    """Where `hydrohelm user` keeps the logins. The default is beside the site file."""
    session_hours: float = Field(12.0, gt=0, le=24 * 366)
    """How long a login lasts."""
    units: Literal["network", "metric", "us"] = "network"
    """The units of the console and of reports. "network" follows the network file."""

    @property
    def is_on_loopback(self) -> bool:
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def is_local(self) -> bool:
        """Whether only this machine can reach it. Names on loopback mean a proxy in front."""
        return self.is_on_loopback and not self.names

    def why_not_served(self) -> str:
        if not self.enabled or self.is_on_loopback or self.certificate or self.allow_cleartext:
            return ""
        return (
            f"on {self.host} passwords would reach the console unencrypted; give "
            "console.certificate and console.private_key, or set console.allow_cleartext = true"
        )

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        if (self.certificate is None) != (self.private_key is None):
            yield "", "give both certificate and private_key, or neither"
        for each in self.names:
            if "/" in each or each.count(":") == 1 or "*" in each:
                yield "names", f"{each!r} must be a plain host name or address, without a port"
