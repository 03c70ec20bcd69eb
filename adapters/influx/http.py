"""What reading and writing share: the HTTP client's settings and the wording of failures."""

import ssl
from typing import Any

import httpx

from adapters.influx.address import Database
from twin.errors import InputError


def client_settings(database: Database) -> dict[str, Any]:
    """Credentials travel in a header, as URLs end up in logs."""
    return {
        "base_url": database.url,
        "headers": {"Authorization": f"Token {database.token}"} if database.token else {},
        "auth": (database.user, database.password or "") if database.user else None,
        "verify": _trust(database),
        "trust_env": False,
    }


def explain(error: Exception) -> str:
    if isinstance(error, TimeoutError | httpx.TimeoutException):
        return "no answer in time"
    return str(error) or type(error).__name__


def refusal(status: int | None, body: object) -> str:
    text = body.decode(errors="replace") if isinstance(body, bytes) else str(body)
    return f"HTTP {status}: {' '.join(text.split())[:200]}"


def _trust(database: Database) -> ssl.SSLContext:
    if not database.url.startswith("https"):
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # spares loading the system's authorities
    try:
        return ssl.create_default_context(cafile=database.ca_certificate)
    except OSError as error:
        raise InputError(f"{database.ca_certificate}: no PEM certificate: {error}") from error
