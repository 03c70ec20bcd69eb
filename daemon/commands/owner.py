"""Who runs a command. A secret file that root makes must go to the daemon's user."""

import argparse
import getpass
import os
import sys
from pathlib import Path

from twin.errors import InputError

_SERVICE_USER = "hydrohelm"  # the systemd unit's


def add_owner_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--owner", metavar="USER", help="as root: the daemon's user, by name or number"
    )


def daemons_user(named: str | None, *its_files: Path) -> int | None:
    """The one named, else whose `its_files` are, else the unit's. None unless we are root."""
    if not _is_root():
        if named:
            raise InputError("--owner: only root can give a file away")
        return None
    if named is None:
        owners = (path.stat().st_uid for path in its_files if path.exists())
        return next(filter(None, owners), None) or _number_of(_SERVICE_USER)
    if (number := _number_of(named)) is None:
        raise InputError(f"--owner: there is no user {named!r}")
    return number


def warn_if_only_root_reads(path: Path) -> None:
    found = path.stat()
    if _is_root() and found.st_uid == 0 and not found.st_mode & 0o044:
        print(
            f"Only root can read {path}. Give it to the daemon's user, if that is another.",
            file=sys.stderr,
        )


def user_name() -> str:
    """Of whoever runs this, for the audit. In a container a user may have only a number."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return f"user {os.getuid()}"


def _is_root() -> bool:
    return hasattr(os, "geteuid") and os.geteuid() == 0


def _number_of(user: str) -> int | None:
    import pwd  # not on Windows

    if user.isdecimal():
        return int(user) if int(user) < 2**32 - 1 else None
    try:
        return pwd.getpwnam(user).pw_uid
    except (KeyError, ValueError):
        return None
