"""JSON as we write it, and writing a file safely. Nothing heavy is imported here."""

from __future__ import annotations

import json
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from twin.errors import InputError

PRIVATE = 0o600


def to_json(document: object) -> str:
    return json.dumps(document, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def write_output(path: Path, content: str | bytes, *, private: bool = False) -> None:
    """Replace a file in one step, so that a failure leaves the old one whole."""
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


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[Path]:
    """An empty file to fill, which then takes the place of `path`, or of what it links to.

    It keeps the old file's owner and, unless it is `private`, its mode.
    """
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".hydrohelm-{secrets.token_hex(8)}")
    draft.touch(PRIVATE if private or path.exists() else 0o666, exist_ok=False)
    try:
        if path.exists():
            give_to_owner_of(path, draft)
        yield draft
        _flush(draft)
        if path.exists() and not private:
            draft.chmod(stat.S_IMODE(path.stat().st_mode))
        draft.replace(path)
        with suppress(OSError):  # not every file system can flush a folder
            _flush(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def give_to_owner_of(model: Path, path: Path) -> None:
    """What root makes for the daemon must stay the daemon's. Only root can give a file away."""
    found = model.stat()
    with suppress(PermissionError):
        os.chown(path, found.st_uid, found.st_gid)


def make_private(path: Path) -> None:
    """Close a file to all but its owner, if it is there and is ours to change."""
    with suppress(OSError):
        if (mode := stat.S_IMODE(path.stat().st_mode)) & 0o077:
            path.chmod(mode & PRIVATE)


def _is_standard_output(path: Path) -> bool:
    """As /dev/stdout is, also where the shell has sent it to a file."""
    return os.path.samestat(path.stat(), os.fstat(1))


def _flush(path: Path) -> None:
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)
