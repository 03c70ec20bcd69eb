"""Read and write the file of the console's logins. It holds Argon2 hashes, never passwords."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError
from pydantic import BaseModel, ConfigDict, ValidationError

from twin.errors import InputError
from twin.safe_files import replacing

Role = Literal["viewer", "operator"]

VERSION = 1
SHORTEST_PASSWORD, LONGEST_PASSWORD = 10, 256
_NAME = re.compile(r"\w[\w.@-]{0,63}")
_HASHER = PasswordHasher()


class LoginsError(InputError):
    """The file of logins cannot be used, so nobody can log in."""


class User(BaseModel):
    """A login's role and the hash of its password."""

    model_config = ConfigDict(frozen=True)

    role: Role
    password_hash: str

    @classmethod
    def of(cls, role: Role, password: str) -> User:
        """Make a user from a role and a password. A password of the wrong length is refused."""
        if not SHORTEST_PASSWORD <= len(password) <= LONGEST_PASSWORD:
            raise InputError(
                f"a password needs {SHORTEST_PASSWORD} to {LONGEST_PASSWORD} characters"
            )
        return cls(role=role, password_hash=_HASHER.hash(_encoded(password)))

    def has_password(self, password: str) -> bool:
        """Return whether this is the user's password."""
        try:
            return _HASHER.verify(self.password_hash, _encoded(password))
        except (VerificationError, InvalidHashError):
            return False


class _Versioned(BaseModel):
    version: int = VERSION


class _UsersFile(_Versioned):
    users: dict[str, User]


def _encoded(password: str) -> bytes:
    return password.encode(errors="surrogatepass")


def check_name(name: str) -> None:
    """Raise InputError unless `name` can be the name of a login."""
    if not _NAME.fullmatch(name):
        raise InputError(f"{name!r} cannot be a name: use up to 64 letters, digits and . _ - @")


def read_users(path: Path) -> dict[str, User]:
    """Read the logins, by name. A missing file has none, and an unusable one raises LoginsError."""
    try:
        text = path.read_bytes()
        if (version := _Versioned.model_validate_json(text).version) > VERSION:
            raise LoginsError(f"{path}: a newer Hydrohelm wrote these logins (format {version})")
        return _UsersFile.model_validate_json(text).users
    except FileNotFoundError:
        return {}
    except PermissionError as error:
        words = "the logins cannot be read by this user; as root, chown it to the daemon's user"
        raise LoginsError(f"{path}: {words}") from error
    except OSError as error:
        raise LoginsError(f"{path}: the logins cannot be read: {error.strerror}") from error
    except ValidationError as error:
        cause = error.errors()[0]["msg"]
        remedy = "restore it, or delete it and run `hydrohelm user add`"
        raise LoginsError(f"{path}: this is not a file of logins: {cause}; {remedy}") from None


def write_users(path: Path, users: Mapping[str, User], owner: int | None = None) -> None:
    """Replace the file of logins in one step.

    Only its owner can read a new file. An old one keeps its mode, and also its owner unless root
    names another `owner`.
    """
    with replacing(path, private=not path.exists()) as draft:
        draft.write_text(_UsersFile(users=dict(users)).model_dump_json(indent=1) + "\n", "utf-8")
        if owner is not None:
            os.chown(draft, owner, -1)
