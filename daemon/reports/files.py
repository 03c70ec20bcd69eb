"""Write a command's results as JSON and to files. Nothing heavy is imported here."""

from __future__ import annotations

import json
import os
from pathlib import Path

from twin.errors import InputError
from twin.safe_files import replacing


def to_json(document: object) -> str:
    """Return a document as indented JSON. A number that is not finite is an error."""
    return json.dumps(document, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def write_output(path: Path, content: str | bytes, *, private: bool = False) -> None:
    """Write a file in one step, so that a failure leaves the old one whole.

    A device, a pipe or standard output is appended to instead. A failure raises InputError.
    """
    data = content if isinstance(content, bytes) else content.encode()
    try:
        if path.exists() and (not path.is_file() or _is_standard_output(path)):
            with path.open("ab") as stream:
                stream.write(data)
        else:
            with replacing(path, private=private) as draft:
                draft.write_bytes(data)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error


def _is_standard_output(path: Path) -> bool:
    """Return whether the path is our standard output, even if the shell sent that to a file."""
    return os.path.samestat(path.stat(), os.fstat(1))
