"""The files that the daemon keeps for a site."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from daemon.site.model import Site


@dataclass(frozen=True)
class JournalFiles:
    """A journal's own file, and those that go with it."""

    main: Path

    @classmethod
    def of(cls, journal: Path) -> JournalFiles:
        """SQLite keeps its files beside the one that a link leads to, and so do we."""
        return cls(Path(os.path.realpath(journal)))

    @property
    def wal(self) -> Path:
        return Path(f"{self.main}-wal")

    @property
    def shm(self) -> Path:
        return Path(f"{self.main}-shm")

    @property
    def lock(self) -> Path:
        return Path(f"{self.main}-lock")

    @property
    def state(self) -> Path:
        """Named so that `rm SITE.sqlite*` spares it."""
        return Path(f"{str(self.main).removesuffix('.sqlite')}.state.json")

    @property
    def all(self) -> tuple[Path, ...]:
        return self.main, self.wal, self.shm, self.lock, self.state


def journal_path(site: Site) -> Path:
    return site.live.journal or site.path.with_suffix(".sqlite")


def simulated_journal_path(site: Site) -> Path:
    """Of runs against `hydrohelm plc`, which must never mix with the plant's."""
    plants = journal_path(site)
    return plants.with_suffix(f".simulated{plants.suffix or '.sqlite'}")


def spool_path(site: Site) -> Path:
    return journal_path(site).with_suffix(".spool.sqlite")


def users_path(site: Site) -> Path:
    return site.console.users_file or site.path.with_suffix(".users.json")


def fetched_path(site: Site, tariff: str | None) -> Path:
    """Where `hydrohelm fetch` leaves a tariff's prices or, for None, the weather."""
    feed = site.forecast.feed if tariff is None else site.tariffs[tariff].feed
    kind = "weather" if tariff is None else f"prices.{quote(tariff, safe='')}"
    return (feed and feed.file) or site.path.with_suffix(f".{kind}.csv")
