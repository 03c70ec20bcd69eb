"""Turn an answer into the plain values that JSON can hold."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from datetime import date
from typing import Any


def as_document(answer: object, version: int, *, omit_unset: bool = False) -> dict[str, Any]:
    """Turn a dataclass or a mapping into dicts, lists and ISO dates, headed by a format version.

    With `omit_unset`, a field is left out while it holds its default of None.
    """

    def plain(value: Any) -> Any:
        if is_dataclass(value):
            pairs = ((field, getattr(value, field.name)) for field in fields(value))
            value = {f.name: v for f, v in pairs if not (omit_unset and v is f.default is None)}
        if isinstance(value, Mapping):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        return value.isoformat() if isinstance(value, date) else value

    return {"version": version, **plain(answer)}
