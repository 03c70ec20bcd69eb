"""What reading and writing share: the HTTP client's settings and the wording of failures."""

from typing import Any

import httpx

from adapters.influx.address import Database
from adapters.masking import masked_reply
from adapters.web import stated_reason, tls_context


def client_settings(database: Database) -> dict[str, Any]:
    """Credentials travel in a header, as URLs end up in logs."""
    return {
        "base_url": database.url,
        "headers": {"Authorization": f"Token {database.token}"} if database.token else {},
        "auth": (database.user, database.password or "") if database.user else None,
        "verify": tls_context(database.url, database.ca_certificate),
        "trust_env": False,
    }


def explain(database: Database, error: Exception) -> str:
    if isinstance(error, TimeoutError | httpx.TimeoutException):
        return "no answer in time"
    return masked_reply(str(error), database.secrets) or type(error).__name__


def refusal(database: Database, response: httpx.Response) -> str:
    reason = masked_reply(stated_reason(response.content), database.secrets)
    return f"HTTP {response.status_code}: {reason}".rstrip(": ")
