"""The journal's table of prices, which has each tariff's accepted and held-back prices."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from datetime import UTC, datetime
from math import inf

from daemon.control.journal.database import Database, checked
from twin.billing.periods import Period, Periods
from twin.steps import DAY_S, HOUR_S

STAND_IN_S = 9 * DAY_S  # how far before the last known price a stand-in is looked for

_OURS = "FROM prices WHERE tariff = ? AND held = ?"
_WITHIN = f"{_OURS} AND until > ? AND until <= ?"


class PriceTable:
    """Reads and writes the prices of each tariff. Make every change inside a transaction."""

    def __init__(self, database: Database) -> None:
        self._database, self._query = database, database.query

    def periods(
        self,
        tariff: str,
        from_s: float = -inf,
        until_s: float = inf,
        *,
        held: bool = False,
        kinds: Collection[str] | None = None,
    ) -> list[Period]:
        """Return the prices that overlap a span of time, from all sources or only from `kinds`."""
        sql = f"SELECT at, until, price, kind {_OURS} AND until > ? AND at < ? ORDER BY until"
        rows = self._query(sql, tariff, held, from_s, until_s)
        wanted = [row[:3] for row in rows if kinds is None or row[3] in kinds]
        try:
            return checked(list[Period], wanted)
        except ValueError as error:
            raise self._database.damaged("a price cannot be read") from error

    def since(self, tariff: str, at_s: float, back_s: int, until_s: float = inf) -> list[Period]:
        """Return the prices from `back_s` before the last one that had ended by `at_s`, however
        old.
        """
        [(last_s,)] = self._query(f"SELECT max(until) {_OURS} AND until <= ?", tariff, False, at_s)
        return self.periods(tariff, (last_s or at_s) - back_s, until_s)

    def sources(self, tariff: str, from_s: float) -> tuple[list[str], datetime | None]:
        """Return where the prices from `from_s` on came from, and when the last of them came."""
        sql = f"SELECT source, max(learned_at) {_OURS} AND until > ? GROUP BY 1 ORDER BY min(at)"
        rows = dict(self._query(sql, tariff, False, from_s))
        return list(rows), datetime.fromtimestamp(max(rows.values()), UTC) if rows else None

    def has_had_a_day_ahead(self, tariff: str) -> bool:
        """Return whether any recent price was known more than six hours before its time."""
        last = f"SELECT at, learned_at {_OURS} ORDER BY until DESC LIMIT 5000"
        sql = f"SELECT 1 FROM ({last}) WHERE at > learned_at + ? LIMIT 1"
        return bool(self._query(sql, tariff, False, 6 * HOUR_S))

    def revision(self) -> int:
        """Return a number that grows whenever a price is accepted."""
        rows = self._query("SELECT id FROM prices WHERE NOT +held ORDER BY id DESC LIMIT 1")
        return rows[0][0] if rows else 0

    def put(
        self, tariff: str, periods: Periods, kind: str, source: str, at: datetime, *, held: bool
    ) -> None:
        """Store prices as accepted or as `held`, in place of any such prices for their time."""
        self.drop(tariff, periods, held=held)
        rows = ((tariff, held, *period, kind, source, at.timestamp()) for period in periods)
        self._database.insert("INSERT INTO prices VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def drop(self, tariff: str, periods: Periods, *, held: bool) -> None:
        """Delete the accepted or the `held` prices for the time that `periods` cover."""
        for span in self._cut_out(tariff, periods, held):
            self._query(f"DELETE {_WITHIN}", tariff, held, *span)

    def credit(self, tariff: str, periods: Periods, kind: str, source: str) -> None:
        """Name a new source for the accepted prices in the time that `periods` cover."""
        sql = f"UPDATE prices SET kind = ?, source = ? WHERE id IN (SELECT id {_WITHIN})"
        for span in self._cut_out(tariff, periods, False):
            self._query(sql, kind, source, tariff, False, *span)

    def accept(self, tariff: str, at: datetime) -> None:
        """Accept the prices that were held back, in place of any others for their time."""
        self.drop(tariff, self.periods(tariff, held=True), held=False)
        moved = f"SELECT NULL, tariff, 0, at, until, price, kind, source, ? {_OURS}"
        self._query(f"INSERT INTO prices {moved}", at.timestamp(), tariff, True)
        self._query(f"DELETE {_OURS}", tariff, True)

    def forget(self, before_s: float) -> None:
        """Delete a bounded number of old prices, but none that may have to stand in."""
        for (tariff,) in self._query("SELECT DISTINCT tariff FROM prices"):
            sql = f"SELECT max(until) {_OURS} AND until <= ?"
            [(last_s,)] = self._query(sql, tariff, False, before_s + STAND_IN_S)
            old = "SELECT id FROM prices WHERE tariff = ? AND held IN (0, 1) AND until < ?"
            cutoff_s = (last_s or before_s) - STAND_IN_S
            self._query(f"DELETE FROM prices WHERE id IN ({old} LIMIT 1000)", tariff, cutoff_s)

    def _cut_out(self, tariff: str, periods: Periods, held: bool) -> Iterator[tuple[int, int]]:
        """Yield the unbroken spans of `periods`, after splitting any row across an edge."""
        for span in _unbroken(periods):
            for edge_s in span:
                self._split(tariff, held, edge_s)
            yield span

    def _split(self, tariff: str, held: bool, edge_s: int) -> None:
        sql = f"SELECT id, at {_OURS} AND until > ? ORDER BY until LIMIT 1"
        for row_id, from_s in self._query(sql, tariff, held, edge_s):
            if from_s < edge_s:
                head = "SELECT NULL, tariff, held, at, ?, price, kind, source, learned_at"
                self._query(f"INSERT INTO prices {head} FROM prices WHERE id = ?", edge_s, row_id)
                self._query("UPDATE prices SET at = ? WHERE id = ?", edge_s, row_id)


def _unbroken(periods: Periods) -> Iterator[tuple[int, int]]:
    starts, ends = {each.from_s for each in periods}, {each.until_s for each in periods}
    return zip(sorted(starts - ends), sorted(ends - starts), strict=True)
