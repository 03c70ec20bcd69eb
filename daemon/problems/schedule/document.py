"""A plan as JSON: what `plan --out` writes, the journal keeps and the HTTP API gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from datetime import date
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainSerializer

from daemon.problems.schedule.answer import ScheduleAnswer
from twin.savings.saving import Saving

VERSION = 1


def plan_document(answer: ScheduleAnswer | None) -> dict[str, Any]:
    """Empty at a site that schedules nothing."""
    return {"version": VERSION, **_plain(answer)} if answer else {}


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        given = (f for f in fields(value) if not (getattr(value, f.name) is f.default is None))
        return {f.name: _plain(getattr(value, f.name)) for f in given}
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.isoformat() if isinstance(value, date) else value


def _from_any_release(document: Any) -> Any:
    saving = document.get("saving") if isinstance(document, dict) else None
    if saving and "corrected_baseline" not in saving:
        again = Saving.of(document["own_rules"]["cost"], document["cost"], saving["stored_value"])
        percent = again.percent if saving.get("valid", True) else None
        return document | {"saving": saving | {"percent": percent}}
    return document or None


StoredAnswer = Annotated[
    ScheduleAnswer | None, BeforeValidator(_from_any_release), PlainSerializer(plan_document)
]
"""An answer that pydantic reads and writes as its document."""
