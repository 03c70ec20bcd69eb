"""The warnings and errors of `hydrohelm check`."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """One warning or error, with a stable code and a message for the user."""

    code: str
    message: str
    severity: Literal["warning", "error"] = "warning"
    """An error is what keeps the site from being used at all."""
