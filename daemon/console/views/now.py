"""The first page: who is in control, what is wrong, and what happens next."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from typing import Literal

from adapters.signals import split
from daemon.console.views.control import assets_now, headline
from daemon.console.views.orders import standing_orders
from daemon.console.views.prices import prices_now
from daemon.console.views.shapes import (
    AlarmNow,
    Now,
    PeakNow,
    PressureNow,
    ProposalNow,
    TankNow,
)
from daemon.console.views.studies import NoSuchPlanError, Studies
from daemon.console.views.words import Words
from daemon.control.operators import OperatorInterface
from daemon.control.records.cycle import Snapshot
from daemon.control.records.orders import OperatorOrders
from daemon.control.records.status import Status
from daemon.site.derived.floors import bands_m

_MOST_ALARMS = 200
_TREND = timedelta(minutes=20)
_STEADY_M = 0.02


def now_view(interface: OperatorInterface, words: Words, studies: Studies | None) -> Now:
    """Without `studies`, it leaves out the next actions."""
    site, status, orders = interface.site, interface.status(), interface.orders()
    known = Now(
        site=site.name,
        mode=orders.within(site.live.mode),
        highest_mode=site.live.mode,
        headline="The daemon has not reported yet.",
        handed_back_by=orders.handed_back_by,
        orders=standing_orders(words, orders, interface.now()),
        peaks=[
            PeakNow(meter=p.unit, band=p.band, since=p.period, kw=p.kw) for p in interface.peaks()
        ],
        prices=prices_now(interface, words),
    )
    if status is None:
        return known
    alive, snapshot = interface.is_alive(status), status.snapshot
    live = {
        "at": snapshot.at,
        "alive": alive,
        "simulated": status.simulated,
        "headline": headline(status, alive, words, interface.plc_tests()),
        "plan_id": status.plan_id,
        "latest_plan_id": status.latest_plan_id,
        "awaiting_approval": _awaiting(status, orders) if alive else None,
        **(_from_the_plan(status, orders, studies) if alive and studies else {}),
        "assets": list(assets_now(status, alive, words)),
        "tanks": list(_tanks(interface, status, orders)),
        "pressures": list(_pressures(words, snapshot)),
        "good_signals": len(snapshot.measured),
        "bad_signals": dict(snapshot.faults),
        "alarms": _alarms(interface),
        "proposals": [
            ProposalNow(key=p.key, summary=p.summary, approved=p.key in orders.approved_proposals)
            for p in status.proposals
        ],
    }
    return known.model_copy(update=live)


def _awaiting(status: Status, orders: OperatorOrders) -> int | None:
    """The daemon learns of a decision only at its next dispatch."""
    is_decided = status.awaiting_approval in (orders.approved_plan, orders.rejected_plan)
    return None if is_decided else status.awaiting_approval


def _from_the_plan(status: Status, orders: OperatorOrders, studies: Studies) -> dict[str, object]:
    ordered = {name for name, order in orders.overrides.items() if order.holds(status.snapshot.at)}
    with suppress(NoSuchPlanError):
        if status.plan_id is not None:
            study = studies.of(status.plan_id)
            actions = study.next_actions(status.snapshot, ordered)
            return {"actions": actions, "duties": study.duties()}
    return {}


def _tanks(
    interface: OperatorInterface, status: Status, orders: OperatorOrders
) -> Iterator[TankNow]:
    snapshot = status.snapshot
    earlier = interface.journal.readings(snapshot.at - _TREND, snapshot.at - _TREND / 4)[:1]
    for name, (low_m, high_m) in bands_m(interface.site).items():
        signal, reserve = f"{name}.level", orders.reserves.get(name)
        level_m = snapshot.values.get(signal)
        then_m = earlier[0].values.get(signal) if earlier else None
        trend: Literal["rising", "falling", "steady", "unknown"] = "unknown"
        if level_m is not None and then_m is not None:
            moved_m = level_m - then_m
            trend = "steady" if abs(moved_m) < _STEADY_M else "rising" if moved_m > 0 else "falling"
        yield TankNow(
            id=name,
            level_m=level_m,
            estimated=level_m is not None and signal in snapshot.faults,
            min_level_m=max(low_m, reserve.level_m) if reserve else low_m,
            max_level_m=high_m,
            top_m=interface.site.network.tanks[name].max_level_m,
            trend=trend,
        )


def _pressures(words: Words, snapshot: Snapshot) -> Iterator[PressureNow]:
    for signal, watches in words.gauges.items():
        value = snapshot.measured.get(signal)
        low = max((watch.low for watch in watches), default=-math.inf)
        high = min((watch.high for watch in watches), default=math.inf)
        binding = (w for w in watches if not w.pump or snapshot.values.get(f"{w.pump}.running"))
        yield PressureNow(
            id=split(signal)[0],
            pressure_m=value,
            min_m=low if math.isfinite(low) else None,
            max_m=high if math.isfinite(high) else None,
            outside=value is not None and any(not w.low <= value <= w.high for w in binding),
        )


def _alarms(interface: OperatorInterface) -> list[AlarmNow]:
    entries = interface.journal.alarms(_MOST_ALARMS)
    shown = [entry for entry in entries if not (entry.cleared_at and entry.acknowledged_by)]
    shown.sort(
        key=lambda e: (bool(e.cleared_at), bool(e.acknowledged_by), e.severity != "critical")
    )
    return [AlarmNow.model_validate(entry) for entry in shown]
