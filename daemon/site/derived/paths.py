"""The files that the daemon keeps for a site."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from daemon.site.model import Site
from twin.errors import InputError


@dataclass(frozen=True)
class JournalFiles:
    """The paths of a journal's database, and of the files that go with it."""

    main: Path

    @classmethod
    def of(cls, journal: Path) -> JournalFiles:
        """The files of a journal. As in SQLite, they lie beside the target of a symbolic link."""
        return cls(Path(os.path.realpath(journal)))

    @property
    def wal(self) -> Path:
        """SQLite's write-ahead log."""
        return Path(f"{self.main}-wal")

    @property
    def shm(self) -> Path:
        """SQLite's shared-memory file."""
        return Path(f"{self.main}-shm")

    @property
    def lock(self) -> Path:
        """The lock file that keeps a second daemon off the journal."""
        return Path(f"{self.main}-lock")

    @property
    def state(self) -> Path:
        """The file with a copy of the retained state, named so that `rm SITE.sqlite*` spares it."""
        return Path(f"{str(self.main).removesuffix('.sqlite')}.state.json")

    @property
    def all(self) -> tuple[Path, ...]:
        """The database, and all the files that go with it."""
        return self.main, self.wal, self.shm, self.lock, self.state


def journal_path(site: Site) -> Path:
    """The path of the site's journal."""
    return site.live.journal or site.path.with_suffix(".sqlite")


def simulated_journal_path(site: Site) -> Path:
    """The journal of runs against `hydrohelm plc`, which must never mix with the plant's."""
    plants = journal_path(site)
    return plants.with_suffix(f".simulated{plants.suffix or '.sqlite'}")


def kept_journal_path(site: Site, of_simulated_runs: bool) -> Path:
    """The journal that a command is to read. Raises InputError if there is none."""
    simulated = simulated_journal_path(site)
    if not (path := simulated if of_simulated_runs else journal_path(site)).exists():
        remedy = f"--simulated reads {simulated}" * simulated.exists()
        raise InputError(f"{path}: there is no journal; {remedy or '`hydrohelm run` keeps one'}")
    return path


def spool_path(site: Site) -> Path:
    """The file in which records wait while their database is down."""
    return journal_path(site).with_suffix(".spool.sqlite")


def users_path(site: Site) -> Path:
    """The file that holds the console's logins."""
    return site.console.users_file or site.path.with_suffix(".users.json")


def fetched_path(site: Site, tariff: str | None) -> Path:
    """The file to which `hydrohelm fetch` writes a tariff's prices, or for None the weather."""
    feed = site.forecast.feed if tariff is None else site.pricing_of(tariff).feed
    kind = "weather" if tariff is None else f"prices.{quote(tariff, safe='')}"
    return (feed and feed.file) or site.path.with_suffix(f".{kind}.csv")
