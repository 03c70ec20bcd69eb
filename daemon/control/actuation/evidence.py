"""Confirm that an asset that was in remote is on local control again.

A claim that reads 0 proves nothing by itself: the tag may be a spare word in the PLC, while the run
bit stays as we left it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from daemon.control.clock import Clock
from daemon.control.journal.store import Journal
from daemon.control.records.plc_tests import PlcTests, has_passed
from daemon.site.derived.assets import asset_ids
from daemon.site.model import Site


class HandBackEvidence:
    """Tracks whether each asset is confirmed to be under local control.

    It is if its PLC passed `hydrohelm test-plc`, or if it has switched by itself since the
    hand-back.
    """

    def __init__(self, site: Site, journal: Journal, clock: Clock) -> None:
        self._live, self._journal, self._clock = site.live, journal, clock
        tests = journal.load("PLC tests", PlcTests) or {}
        self._passed = {name for name in asset_ids(site) if has_passed(site, tests, name)}
        self._unconfirmed = journal.load("unproven", frozenset[str]) or frozenset()
        self._steady: dict[str, tuple[float, float]] = {}  # whether it runs, and since when
        self._left_as: dict[str, float] = {}

    def mark_unconfirmed(self, names: Iterable[str]) -> None:
        """Journal that these assets may not be on local control. Call it before claiming them."""
        for name in (names := frozenset(names)):
            self._steady.pop(name, None)
            self._left_as.pop(name, None)
        self._keep(self._unconfirmed | names)

    def note(self, values: Mapping[str, float]) -> None:
        """Take in a read, and confirm each unclaimed asset for which there now is evidence."""
        self.mark_unconfirmed(
            n.removesuffix(".claim") for n in values if n.endswith(".claim") and values[n]
        )
        may_be_in_remote = self._live.is_under_contract
        free = (n for n in self._unconfirmed if not values.get(f"{n}.claim", may_be_in_remote(n)))
        self._keep(
            self._unconfirmed
            - {n for n in free if n in self._passed or self._has_switched(n, values)}
        )

    def is_local(self, name: str) -> bool:
        """Return whether the asset was never claimed, or is confirmed to be on local control."""
        return name not in self._unconfirmed

    def _has_switched(self, name: str, values: Mapping[str, float]) -> bool:
        """Return whether it went from one lasting state to the other, not by a trip or by hand."""
        running, now_s = values.get(f"{name}.running"), self._clock.elapsed_s()
        if running is None or not all(
            values.get(f"{name}.{q}", 1) for q in ("remote", "available")
        ):
            self._steady.pop(name, None)
            return False
        if self._steady.get(name, (None,))[0] != running:
            self._steady[name] = running, now_s
        is_lasting = now_s - self._steady[name][1] >= self._live.follow_s
        return is_lasting and self._left_as.setdefault(name, running) != running

    def _keep(self, unconfirmed: frozenset[str]) -> None:
        before, self._unconfirmed = self._unconfirmed, unconfirmed
        if unconfirmed != before:
            self._journal.save("unproven", unconfirmed, frozenset[str])
