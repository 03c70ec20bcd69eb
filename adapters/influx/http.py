"""The HTTP settings and the wording of failures that reading and writing InfluxDB share."""

from typing import Any

import httpx

from adapters.influx.address import InfluxDatabase
from adapters.masking import masked_reply
from adapters.web import stated_reason, tls_context


def client_settings(database: InfluxDatabase) -> dict[str, Any]:
    """Return the arguments for an httpx client.

    Credentials travel in a header, since URLs end up in logs.
    """
    return {
        "base_url": database.url,
        "headers": {"Authorization": f"Token {database.token}"} if database.token else {},
        "auth": (database.user, database.password or "") if database.user else None,
        "verify": tls_context(database.url, database.ca_certificate),
        "trust_env": False,
    }


def explain(database: InfluxDatabase, error: Exception) -> str:
    """Say why a request failed, without any secret."""
    if isinstance(error, TimeoutError | httpx.TimeoutException):
        return "no answer in time"
    return masked_reply(str(error), database.secrets) or type(error).__name__


def refusal(database: InfluxDatabase, response: httpx.Response) -> str:
    """Give a reply's status and reason in words, without any secret."""
    reason = masked_reply(stated_reason(response.content), database.secrets)
    return f"HTTP {response.status_code}: {reason}".rstrip(": ")
