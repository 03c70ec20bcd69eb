"""What a check has to say."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    code: str
    message: str
    severity: Literal["warning", "error"] = "warning"
    """An error is what keeps the site from being used at all."""
