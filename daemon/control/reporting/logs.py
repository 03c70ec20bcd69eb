"""Log one JSON object a line on standard error, with the site's secrets masked."""

from __future__ import annotations

import logging
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from math import isfinite
from typing import TYPE_CHECKING, TextIO

import structlog
from pydantic import BaseModel
from structlog.typing import EventDict, FilteringBoundLogger

from adapters.masking import MASK, secrets_pattern
from daemon.site.sections.section import Secret
from twin.errors import InputError

if TYPE_CHECKING:
    from daemon.site.model import Site


def make_logger(site: Site, stream: TextIO | None = None) -> FilteringBoundLogger:
    """Return a logger at the site's log level, which writes to `stream` or standard error."""
    secrets = secrets_pattern(_secrets(site))

    def mask(_logger: object, _level: str, event: EventDict) -> EventDict:
        return {key: _masked(value, secrets) for key, value in event.items()}

    logger: FilteringBoundLogger = structlog.wrap_logger(
        structlog.WriteLogger(stream or sys.stderr),
        wrapper_class=structlog.make_filtering_bound_logger(site.service.log_level),
        processors=[
            structlog.processors.format_exc_info,
            mask,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", key="time"),
            structlog.processors.JSONRenderer(allow_nan=False),
        ],
    ).bind()
    return logger


@contextmanager
def libraries_logging_to(log: FilteringBoundLogger) -> Iterator[None]:
    """Send libraries' warnings to `log`. They would otherwise come as plain text, unmasked."""
    handler = _Relay(log)
    logging.getLogger().addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)


class _Relay(logging.Handler):
    def __init__(self, log: FilteringBoundLogger) -> None:
        super().__init__(logging.WARNING)
        self._log = log

    def emit(self, record: logging.LogRecord) -> None:
        say = self._log.error if record.levelno >= logging.ERROR else self._log.warning
        say(record.getMessage(), library=record.name, exc_info=record.exc_info)


def _secrets(value: object) -> Iterator[str]:
    if isinstance(value, Secret):
        with suppress(InputError):  # whatever needs it will say so
            yield from filter(None, [value.reveal_token()])
    elif isinstance(value, BaseModel | dict):
        for child in dict(value).values():
            yield from _secrets(child)


def _masked(value: object, secrets: re.Pattern[str]) -> object:
    if value is None or isinstance(value, int) or (isinstance(value, float) and isfinite(value)):
        return value
    if isinstance(value, Mapping):
        return {str(key): _masked(item, secrets) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_masked(item, secrets) for item in value]
    text = value.isoformat() if isinstance(value, datetime) else str(value)
    return secrets.sub(MASK, text)
