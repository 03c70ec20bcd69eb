"""The wait before an asset is taken over again, after control of it was lost."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from daemon.control.records.usage import DAY

_LONGEST_WAIT_S = 4 * 3600


@dataclass(frozen=True)
class ControlLosses:
    """The back-off's stored state, so that a daemon that keeps crashing has to wait too."""

    held: frozenset[str] = frozenset()
    waiting: frozenset[str] = frozenset()
    lost_at: Mapping[str, tuple[datetime, ...]] = field(default_factory=dict)


class TakeoverBackoff:
    """Makes a lost asset stay healthy for a time before it is taken over again.

    The time doubles with each further loss within a day, up to four hours.
    """

    def __init__(self, first_wait_s: float, losses: ControlLosses) -> None:
        self.losses = losses
        self._first_wait_s = first_wait_s
        self._healthy_since_s: dict[str, float] = {}

    @property
    def waiting(self) -> dict[str, str]:
        """The assets that must still wait, each with the reason in words."""
        words = "after a hand-back it must be healthy for {:g} min before it is taken over again"
        return {name: words.format(self._wait_s(name) / 60) for name in self.losses.waiting}

    def lose(self, names: Iterable[str], now: datetime) -> None:
        """Count a loss for each of `names` that we held. Do not call it for a chosen hand-back."""
        losses = self.losses
        lost, lost_at = losses.held.intersection(names), dict(losses.lost_at)
        for name in lost:
            lost_at[name] = (*(at for at in lost_at.get(name, ()) if now - at < DAY), now)
        self.losses = ControlLosses(losses.held - lost, losses.waiting | lost, lost_at)

    def note(self, taken: Set[str], given_up: Set[str], healthy: Set[str], now_s: float) -> None:
        """Record which assets we hold after a tick, and end the waits that have been served.

        `healthy` are the assets that only their wait keeps from being taken over.
        """
        since_s = {name: self._healthy_since_s.get(name, now_s) for name in healthy}
        served = {name for name in since_s if now_s - since_s[name] >= self._wait_s(name)}
        self._healthy_since_s = {name: since_s[name] for name in since_s.keys() - served}
        held, waiting = (self.losses.held | taken) - given_up, self.losses.waiting - served
        self.losses = replace(self.losses, held=frozenset(held), waiting=frozenset(waiting))

    def shift(self, step: timedelta) -> None:
        """Move the times of the losses along with a clock that was set by `step`."""
        lost_at = {n: tuple(at + step for at in each) for n, each in self.losses.lost_at.items()}
        self.losses = replace(self.losses, lost_at=lost_at)

    def _wait_s(self, name: str) -> float:
        repeats = max(0, len(self.losses.lost_at.get(name, ())) - 1)
        return min(self._first_wait_s * 2.0 ** min(repeats, 30), _LONGEST_WAIT_S)
