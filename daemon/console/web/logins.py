"""Log users in and out.

Sessions are kept in memory, and end when their user is changed or removed.
"""

from __future__ import annotations

import secrets
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from fastapi import HTTPException

from daemon.console.users import Role, User, read_users
from daemon.console.web.throttle import Throttle

_ATTEMPT_SPAN_S = 300
_MOST_SESSIONS_EACH = 50
_MOST_WAITING = 8


@dataclass(frozen=True)
class Session:
    """One user's login, which ends at `ends_s` on the monotonic clock."""

    name: str
    user: User
    ends_s: float

    @property
    def role(self) -> Role:
        """The role that the user had on logging in."""
        return self.user.role


class Logins:
    """Checks passwords, limits failed attempts, and keeps the open sessions.

    `one_off` has the passwords, by name, of operators who are not in the file.
    """

    def __init__(
        self,
        path: Path,
        life_s: float,
        one_off: Mapping[str, str],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.life_s = life_s
        self._path, self._clock = path, clock
        self._are_required = path.exists()
        self._one_off = {name: User.of("operator", password) for name, password in one_off.items()}
        self._nobody = User.of("viewer", secrets.token_urlsafe())
        self._sessions: dict[str, Session] = {}
        # Counted by address, so that a stranger cannot lock an operator out from elsewhere.
        self._by_name = Throttle(5, _ATTEMPT_SPAN_S, "failed logins", clock)
        self._by_address = Throttle(25, _ATTEMPT_SPAN_S, "failed logins", clock)
        self._queue = threading.BoundedSemaphore(_MOST_WAITING)
        self._hashing = threading.Lock()  # each hash takes 64 MB

    def users(self) -> dict[str, User]:
        """Return every user by name. The file is read anew each time."""
        return read_users(self._path) | self._one_off

    def are_required(self) -> bool:
        """Return whether the file has a login, so that viewing needs one too.

        If the file is lost, the last answer stands, so that its loss does not open the console.
        """
        if self._path.exists():
            self._are_required = bool(read_users(self._path))
        return self._are_required

    def log_in(self, name: str, password: str, address: str) -> str:
        """Check a password, and return the token of a new session.

        It raises 401 for a wrong name or password, and 429 after too many attempts.
        """
        self._by_name.take((address, name))
        self._by_address.take(address)
        if not self._queue.acquire(blocking=False):
            raise HTTPException(429, "too many logins at once; try again")
        try:
            with self._hashing:
                user = self.users().get(name)
                # An unknown name takes as long as a wrong password.
                if not (user or self._nobody).has_password(password) or user is None:
                    raise HTTPException(401, "wrong name or password")
                self._by_name.give_back((address, name))
                self._by_address.give_back(address)
                return self._open(Session(name, user, self._clock() + self.life_s))
        finally:
            self._queue.release()

    def log_out(self, token: str) -> None:
        """End the session with this token, if there is one."""
        self._sessions.pop(token, None)

    def session(self, token: str) -> Session | None:
        """Return the session with this token, or None if it has ended or its user has changed."""
        session = self._sessions.get(token)
        if session and self._clock() < session.ends_s:
            return session if self.users().get(session.name) == session.user else None
        return None

    def _open(self, session: Session) -> str:
        theirs = [token for token, old in list(self._sessions.items()) if old.name == session.name]
        for token in theirs[: 1 - _MOST_SESSIONS_EACH]:
            self.log_out(token)
        token = secrets.token_urlsafe(32)
        self._sessions[token] = session
        return token
