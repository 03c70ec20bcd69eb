"""What was lost is taken over again only after a healthy time, which grows with each loss."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from daemon.control.records.usage import DAY

_LONGEST_WAIT_S = 4 * 3600


@dataclass(frozen=True)
class ControlLosses:
    """What the journal keeps of it, so that a daemon that keeps crashing waits too."""

    held: frozenset[str] = frozenset()
    waiting: frozenset[str] = frozenset()
    lost_at: Mapping[str, tuple[datetime, ...]] = field(default_factory=dict)


class TakeoverBackoff:
    def __init__(self, first_wait_s: float, losses: ControlLosses) -> None:
        self.losses = losses
        self._first_wait_s = first_wait_s
        self._healthy_since_s: dict[str, float] = {}

    @property
    def waiting(self) -> dict[str, str]:
        words = "after a hand-back it must be healthy for {:g} min before it is taken over again"
        return {name: words.format(self._wait_s(name) / 60) for name in self.losses.waiting}

    def lose(self, names: Iterable[str], now: datetime) -> None:
        """Those of them that we held went back, and not by anyone's choice."""
        losses = self.losses
        lost, lost_at = losses.held.intersection(names), dict(losses.lost_at)
        for name in lost:
            lost_at[name] = (*(at for at in lost_at.get(name, ()) if now - at < DAY), now)
        self.losses = ControlLosses(losses.held - lost, losses.waiting | lost, lost_at)

    def note(self, taken: Set[str], given_up: Set[str], healthy: Set[str], now_s: float) -> None:
        """`healthy` are those that nothing but their wait keeps from us."""
        since_s = {name: self._healthy_since_s.get(name, now_s) for name in healthy}
        served = {name for name in since_s if now_s - since_s[name] >= self._wait_s(name)}
        self._healthy_since_s = {name: since_s[name] for name in since_s.keys() - served}
        held, waiting = (self.losses.held | taken) - given_up, self.losses.waiting - served
        self.losses = replace(self.losses, held=frozenset(held), waiting=frozenset(waiting))

    def shift(self, step: timedelta) -> None:
        lost_at = {n: tuple(at + step for at in each) for n, each in self.losses.lost_at.items()}
        self.losses = replace(self.losses, lost_at=lost_at)

    def _wait_s(self, name: str) -> float:
        repeats = max(0, len(self.losses.lost_at.get(name, ())) - 1)
        return min(self._first_wait_s * 2.0 ** min(repeats, 30), _LONGEST_WAIT_S)
