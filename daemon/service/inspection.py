"""Check the daemon's own files at intervals, for damage that no dispatch would notice."""

from __future__ import annotations

import asyncio
from contextlib import suppress

from daemon.console.users import LoginsError, read_users
from daemon.control.journal.database import JournalError
from daemon.control.journal.lock import DaemonLock
from daemon.control.journal.recovery import DaemonJournal
from daemon.site.derived.paths import users_path
from daemon.site.model import Site

_LOGINS = "logins"


class Inspection:
    """Checks the journal, its lock file and the console's logins while the daemon runs."""

    def __init__(self, site: Site, journal: DaemonJournal, lock: DaemonLock) -> None:
        self._site, self._journal, self._lock = site, journal, lock
        self._logins_seen = journal.load(_LOGINS, str)
        self.warnings = self._of_the_logins()
        """What the last check found wrong, by the key of its alarm."""

    async def run(self) -> None:
        """Check all three, take the lock again if its file was deleted, and update `warnings`."""
        found = self._of_the_logins()
        try:
            self._lock.renew()
        except JournalError as error:
            found["lock"] = f"The lock file was deleted, and cannot be taken again: {error}"
        self.warnings = found
        await asyncio.to_thread(self._journal.inspect)

    def _of_the_logins(self) -> dict[str, str]:
        path, words = users_path(self._site), "Nobody can log in to the console"
        if not self._site.console.enabled:
            return {}
        try:
            read_users(path)
        except LoginsError as error:
            return {_LOGINS: f"{words}: {error}"}
        is_known = self._logins_seen == str(path.absolute())
        if not path.exists():
            remedy = "restore it, or run `hydrohelm user add`"
            return {_LOGINS: f"{words}: {path} is gone; {remedy}"} if is_known else {}
        if not is_known:
            with suppress(JournalError):  # the loop finds that out too
                self._journal.save(_LOGINS, str(path.absolute()))
                self._logins_seen = str(path.absolute())
        return {}
