"""Fixed levels as JSON."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from daemon.studies.fixed_levels.answer import FixedLevelsAnswer

VERSION = 1


def rules_document(answer: FixedLevelsAnswer) -> dict[str, Any]:
    return {"version": VERSION, **asdict(answer)}
