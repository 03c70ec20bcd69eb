"""The operators' standing orders. `OperatorInterface` writes them, and each tick reads them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import TypeVar, cast

from daemon.control.records.tally import Peak
from daemon.site.sections.live import MODES, Mode


@dataclass(frozen=True)
class Override:
    """An order to hold an asset at `value` (0 off, 1 on, a speed or a setting) for a period."""

    asset: str
    value: float
    start: datetime
    until: datetime | None = None
    out_of_service: bool = False
    begun: bool = field(default=False, compare=False)
    """Whether it has begun. Setting the clock back cannot then put its start into the future."""

    def holds(self, now: datetime) -> bool:
        """Return whether the order is in force at `now`."""
        return (self.begun or self.start <= now) and (self.until is None or now < self.until)

    def span_s(self, now: datetime) -> tuple[float, float]:
        """Return when the order begins and ends, in seconds from `now`."""
        from_s = 0.0 if self.begun else max(0.0, (self.start - now).total_seconds())
        return from_s, (self.until - now).total_seconds() if self.until else math.inf


@dataclass(frozen=True)
class Reserve:
    """An order to keep a tank above `level_m`."""

    tank: str
    level_m: float
    until: datetime | None = None
    start: datetime | None = None


_Order = TypeVar("_Order", Override, Reserve)


@dataclass(frozen=True)
class OperatorOrders:
    """All that operators have ordered: overrides, reserves, approvals, the mode and a hand-back."""

    overrides: Mapping[str, Override] = field(default_factory=dict)
    reserves: Mapping[str, Reserve] = field(default_factory=dict)
    approved_proposals: tuple[str, ...] = ()
    approved_plan: int | None = None
    rejected_plan: int | None = None
    handed_back_by: str | None = None
    mode: Mode | None = None
    lapse: str = ""
    """Why the last approval of a plan ended, until the next."""
    peaks: tuple[Peak, ...] = ()
    """Corrections of billing peaks that the daemon has not yet taken into its tally."""
    levels_resumed: Mapping[str, datetime] = field(default_factory=dict)
    """By asset: the time of the change in SCADA that an operator has accepted."""
    checked: Mapping[str, datetime] = field(default_factory=dict)
    """By alarm key: when an operator last said that the readings in doubt are right."""

    def within(self, site_mode: Mode) -> Mode:
        """Return the mode in force. An order can lower the site's mode, but never raise it."""
        return min(site_mode, self.mode or site_mode, key=MODES.index)

    def standing(self, now: datetime) -> OperatorOrders:
        """Return the orders that have not ended, and mark the overrides that have begun."""
        overrides = {k: o for k, o in self.overrides.items() if not o.until or now < o.until}
        return replace(
            self,
            overrides={k: replace(o, begun=o.holds(now)) for k, o in overrides.items()},
            reserves={k: r for k, r in self.reserves.items() if not r.until or now < r.until},
        )

    def shifted(self, step: timedelta, last_seen: datetime, now: datetime) -> OperatorOrders:
        """Return the orders after the clock was set by `step`, at some time since `last_seen`.

        An order that had begun keeps the time that it had left.
        """

        def moved(order: _Order, has_begun: bool) -> _Order:
            is_by_new_clock = order.start and last_seen + step <= order.start <= now
            if is_by_new_clock or not has_begun:
                return order
            start, until = (at and at + step for at in (order.start, order.until))
            return replace(order, start=cast(datetime, start), until=until)

        return replace(
            self,
            overrides={name: moved(o, o.begun) for name, o in self.overrides.items()},
            reserves={name: moved(r, True) for name, r in self.reserves.items()},
        )

    def asks_the_same_as(self, other: OperatorOrders) -> bool:
        """Return whether a plan that was made under these orders also suits the `other` ones."""
        return (self.overrides, self.reserves, self.approved_proposals) == (
            other.overrides,
            other.reserves,
            other.approved_proposals,
        )
