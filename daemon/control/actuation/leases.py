"""Allow one writer only: a daemon holds each PLC by a token, while its heartbeat advances."""

from __future__ import annotations

import math
import secrets
from collections import Counter
from collections.abc import Collection, Mapping, Set

from adapters.signals import LARGEST_COUNT, NO_OWNER, order_word, split
from daemon.control.actuation.audited_writer import AuditedWriter, Write, WriteIntent
from daemon.control.clock import Clock, Deadline

TAKING_OVER = "taking over"
HELD_BY_ANOTHER = "another daemon holds the site"
NO_WATCHDOG = (
    "it still has an owner although the heartbeat has stopped, so its watchdog does not work. "
    "Assets that were in remote may be stuck on their last command. Check them in SCADA"
)
_MUST_LAPSE = (
    "handing an asset back failed, so Hydrohelm has stopped the heartbeat to make the PLC's "
    "watchdog take control back"
)
_LONG_WATCHDOG_S = 300  # the PLC's watchdog may be slower than the site file says


class Leases:
    """Takes, renews and gives up this daemon's lease on each PLC.

    The token is new at each start, so the lease of a daemon that died must run out like any other.
    """

    def __init__(
        self,
        audited_writer: AuditedWriter,
        lags_s: Mapping[str, float],
        clock: Clock,
        watchdog_s: float,
    ) -> None:
        """`lags_s` has each PLC, with the time by which its reads may lag."""
        self._audited_writer, self._clock, self._watchdog_s = audited_writer, clock, watchdog_s
        self._plcs = sorted(lags_s)
        self._fed: dict[str, Deadline] = {}  # until when each watchdog surely has not run out
        self._resumed_s: dict[str, float] = {}  # when each was first fed, or fed after a gap
        self._lags_s = lags_s
        self._unmoved: dict[str, tuple[tuple[float, float], float]] = {}  # lease, and since when
        self._orders: Counter[str] = Counter()
        self._token = 1 + secrets.randbelow(LARGEST_COUNT)
        # Until then a cache may still show the token that was given up for a reload.
        self._settled_s = clock.elapsed_s() + max(lags_s.values())

    def continue_from(self, other: Leases) -> None:
        """Keep the token across a reload, so that the PLCs see one writer throughout."""
        self._token, self._orders = other._token, other._orders

    def holds(self, plc: str, values: Mapping[str, float]) -> bool:
        """Return whether the PLC shows our token as its owner, and no write to that is pending."""
        is_settled = self._audited_writer.awaited(f"{plc}.owner") is None
        return is_settled and values.get(f"{plc}.owner") == self._token

    def is_lost(self, plc: str, values: Mapping[str, float]) -> bool:
        """Return whether the PLC's owner can be read, and is not our token."""
        return values.get(f"{plc}.owner", self._token) != self._token

    def order(self, asset: str, run: bool) -> tuple[str, float]:
        """Return the signal and the word of the next order to start or stop an asset.

        Each word differs from the last, since the PLC acts on a change.
        """
        self._orders[asset] += 1
        return f"{asset}.order", order_word(self._token, self._orders[asset], run)

    async def renew(
        self, values: Mapping[str, float], needed: Set[str], must_lapse: Set[str], write: Write
    ) -> dict[str, str]:
        """Take or renew the leases of the `needed` PLCs, and give up the others.

        The PLCs in `must_lapse` get no heartbeat. The result says for each PLC why no command may
        go to it in this tick, and is "" where commands may go.
        """
        proven = {plc for plc in self._plcs if self._is_proven(plc, values)}
        began_s, renewed = self._clock.elapsed_s(), Deadline(self._clock, self._watchdog_s)
        await write(intents := self._intents(values, needed - must_lapse))
        # A watchdog that ran out before this beat may have let another daemon in since we read.
        broken = {p for p in self._plcs if not (p in self._fed and self._fed[p].is_ahead())}
        self._resumed_s |= dict.fromkeys(broken, began_s)
        self._fed |= {split(s)[0]: renewed for s in intents if self._audited_writer.is_delivered(s)}
        obstacles = {
            plc: self._obstacle(plc, values, plc in must_lapse)
            or TAKING_OVER * (plc not in proven - broken)
            for plc in sorted(needed | must_lapse)
        }
        return obstacles | {p: NO_WATCHDOG for p in self._plcs if self._is_abandoned(p, values)}

    def _is_proven(self, plc: str, values: Mapping[str, float]) -> bool:
        """Return whether a read since the last gap in the heartbeat shows that we hold the PLC.

        This is how two daemons that ask at once learn which has won.
        """
        known_s = max(
            self._audited_writer.known_since_s(f"{plc}.{q}") for q in ("owner", "heartbeat")
        )
        return self.holds(plc, values) and known_s >= self._resumed_s.get(plc, math.inf)

    def _intents(
        self, values: Mapping[str, float], needed: Collection[str]
    ) -> dict[str, WriteIntent]:
        """Ask for the needed PLCs, feed those that we hold or have asked for, give up the rest."""
        intents = {}
        needed = () if self._is_contested(values) else needed
        for plc in self._plcs:
            awaited = self._audited_writer.awaited(signal := f"{plc}.owner")
            owner = values.get(signal) if awaited is None else awaited
            if self.holds(plc, values) and plc not in needed:
                intents[signal] = WriteIntent(owner, NO_OWNER, "nothing left to command")
            elif owner == NO_OWNER and plc in needed:
                intents[signal] = WriteIntent(owner, self._token, "asks to be the one writer")
            elif owner == self._token and plc in needed and f"{plc}.heartbeat" in values:
                intents[f"{plc}.heartbeat"] = self._audited_writer.next_beat(f"{plc}.heartbeat")
        return intents

    def _obstacle(self, plc: str, values: Mapping[str, float], must_lapse: bool) -> str:
        if f"{plc}.owner" not in values or f"{plc}.heartbeat" not in values:
            return "its owner tag or its heartbeat tag cannot be read"
        if self._is_contested(values):
            return HELD_BY_ANOTHER if self._clock.elapsed_s() >= self._settled_s else TAKING_OVER
        if must_lapse:
            return _MUST_LAPSE
        for signal in (f"{plc}.owner", *[f"{plc}.heartbeat"] * self.holds(plc, values)):
            if cause := self._audited_writer.failures.get(signal):
                return f"writing {signal} failed: {cause}"
        return ""

    def _is_abandoned(self, plc: str, values: Mapping[str, float]) -> bool:
        lease = values.get(f"{plc}.owner", NO_OWNER), values.get(f"{plc}.heartbeat", -1)
        now_s = self._clock.elapsed_s()
        if plc not in self._unmoved or self._unmoved[plc][0] != lease:
            self._unmoved[plc] = lease, now_s
        patience_s = max(3 * self._watchdog_s, _LONG_WATCHDOG_S) + self._lags_s[plc]
        return (
            lease[0] not in (NO_OWNER, self._token) and now_s - self._unmoved[plc][1] > patience_s
        )

    def _is_contested(self, values: Mapping[str, float]) -> bool:
        """Return whether another daemon holds any PLC. Two must not share a site between them."""
        owners = (values.get(f"{plc}.owner", NO_OWNER) for plc in self._plcs)
        return any(owner not in (NO_OWNER, self._token) for owner in owners)
