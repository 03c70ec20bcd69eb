"""Find out who runs a command, and who should own a secret file that root makes."""

import argparse
import getpass
import os
import sys
from pathlib import Path

from twin.errors import InputError

_SERVICE_USER = "hydrohelm"  # the systemd unit's


def add_owner_flag(parser: argparse.ArgumentParser) -> None:
    """Add the flag --owner."""
    parser.add_argument(
        "--owner", metavar="USER", help="as root: the daemon's user, by name or number"
    )


def daemons_user(named: str | None, *its_files: Path) -> int | None:
    """Return the id of the user who should own a file that root makes, or None to leave it.

    That is the user `named`, or else the first owner of `its_files` who is not root, or else the
    systemd unit's user. For anyone but root it is None.
    """
    if not _is_root():
        if named:
            raise InputError("--owner: only root can give a file to another user")
        return None
    if named is None:
        owners = (path.stat().st_uid for path in its_files if path.exists())
        return next(filter(None, owners), None) or _number_of(_SERVICE_USER)
    if (number := _number_of(named)) is None:
        raise InputError(f"--owner: there is no user {named!r}")
    return number


def warn_if_only_root_reads(path: Path) -> None:
    """Warn root that a file it has made cannot be read by the daemon's user."""
    found = path.stat()
    if _is_root() and found.st_uid == 0 and not found.st_mode & 0o044:
        print(
            f"Only root can read {path}. Give it to the daemon's user, if that is another.",
            file=sys.stderr,
        )


def user_name() -> str:
    """Return the name of whoever runs this, for the audit. In a container it may be a number."""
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
