"""Replace a file in one step, and keep its owner and its privacy."""

from __future__ import annotations

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PRIVATE = 0o600


def cache_folder() -> Path:
    """Return the folder for results that are slow to make, and that can be made again."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(os.environ.get("NUMBA_CACHE_DIR") or Path(home, "hydrohelm"))


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[Path]:
    """Yield an empty file to fill, which then takes the place of `path` in one step.

    If the block fails, the old file stays whole. A link is followed. The new file keeps the old
    one's owner and, unless it is `private`, its mode.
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
    """Give `path` to the owner of `model`, so that what root makes stays the daemon's.

    Only root can give a file away. For anyone else this does nothing.
    """
    found = model.stat()
    with suppress(PermissionError):
        os.chown(path, found.st_uid, found.st_gid)


def make_private(path: Path) -> None:
    """Close a file to all but its owner, if it is there and is ours to change."""
    with suppress(OSError):
        if (mode := stat.S_IMODE(path.stat().st_mode)) & 0o077:
            path.chmod(mode & PRIVATE)


def _flush(path: Path) -> None:
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)
