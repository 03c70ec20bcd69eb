"""How much of each recorded signal was really measured, and what screening set aside."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from daemon.reports.blocks import Block, Heading, Table
from daemon.site.model import Site
from twin.estimation.measurements import Measurements
from twin.steps import HOUR_S


@dataclass(frozen=True)
class SignalAccount:
    """What became of one signal's record over some days."""

    signal: str
    measured_share: float
    known_share: float  # which also counts the gaps that are short enough to bridge
    set_aside: Mapping[str, int]  # samples, by cause
    longest_gap_from: datetime | None
    longest_gap_h: float
    taken_from: str | None  # the meter that stands in for a state

    @property
    def is_whole(self) -> bool:
        """Whether it was measured throughout, and believed."""
        return self.measured_share == 1 and not (self.set_aside or self.taken_from)

    @property
    def set_aside_text(self) -> str:
        """The samples that were set aside, in words."""
        return ", ".join(f"{count:,} {cause}" for cause, count in self.set_aside.items())


def account_of(
    measured: Measurements, signal: str, start: datetime, end: datetime
) -> SignalAccount:
    """Account for one signal between two times."""
    from_s, until_s, samples = start.timestamp(), end.timestamp(), measured[signal]
    missing_s = samples.missing_s(from_s, until_s)
    counts = {
        str(cause): int(((from_s <= times_s) & (times_s <= until_s)).sum())
        for cause, times_s in measured.set_aside.get(signal, {}).items()
    }
    longest_s = max(samples.gaps_s[missing_s.argmax(), 0], from_s) if missing_s.any() else None
    return SignalAccount(
        signal,
        round(1 - float(missing_s.sum()) / (until_s - from_s), 4),
        round(1 - float(missing_s[samples.is_long_gap].sum()) / (until_s - from_s), 4),
        {cause: count for cause, count in counts.items() if count},
        None if longest_s is None else datetime.fromtimestamp(round(longest_s), UTC),
        round(float(missing_s.max(initial=0)) / HOUR_S, 3),
        measured.inferred.get(signal),
    )


def accounts_of(
    measured: Measurements, start: datetime, end: datetime
) -> tuple[SignalAccount, ...]:
    """Account for every signal but the prices, whose gaps are filled by rules of their own."""
    signals = sorted({*measured.signals, *measured.set_aside})
    return tuple(account_of(measured, s, start, end) for s in signals if not s.endswith(".price"))


def account_blocks(site: Site, accounts: Sequence[SignalAccount]) -> Iterator[Block]:
    """List the signals that were not measured throughout, the worst first, and count the rest."""
    yield Heading("What was really measured")
    lacking = sorted((a for a in accounts if not a.is_whole), key=lambda a: a.measured_share)
    if lacking:
        header = ["Signal", "Samples set aside", "Longest gap", "Measured"]
        yield Table(header, [_row(site, each) for each in lacking], left=3)
    if whole := len(accounts) - len(lacking):
        which = f"The other {whole}" if lacking else f"All {whole}"
        subject = f"{which} signals were" if whole > 1 else "One signal was"
        yield f"{subject} measured throughout, with nothing set aside."


def _row(site: Site, account: SignalAccount) -> list[str]:
    gap = ""
    if begins := account.longest_gap_from:
        gap = f"{account.longest_gap_h:.2f} h from {begins.astimezone(site.tzinfo):%d %b %H:%M}"
    name = account.signal + f", from {account.taken_from}" * bool(account.taken_from)
    return [name, account.set_aside_text, gap, f"{account.measured_share:.1%}"]
