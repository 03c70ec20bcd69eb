"""Operators' orders in words."""

from __future__ import annotations

from datetime import datetime

from daemon.console.views.shapes import StandingOrder
from daemon.console.views.words import Words
from daemon.control.records.orders import OperatorOrders, Override, Reserve


def standing_orders(words: Words, orders: OperatorOrders, now: datetime) -> list[StandingOrder]:
    """Describe every override and reserve that operators have given."""
    given: list[Override | Reserve] = [*orders.overrides.values(), *orders.reserves.values()]
    return [order_view(words, order, now) for order in given]


def order_view(words: Words, order: Override | Reserve, now: datetime) -> StandingOrder:
    """Describe one order, such as "keep P1 out of service until 14:00"."""
    until = f"until {words.clock(order.until, now) if order.until else 'further notice'}"
    if isinstance(order, Reserve):
        text = f"keep tank {order.tank} above {words.units.level.text(order.level_m)} {until}"
        return StandingOrder(
            kind="reserve", target=order.tank, value=order.level_m, until=order.until, text=text
        )
    since = f"from {words.clock(order.start, now)} " * (order.start > now)
    state = "out of service"
    if not order.out_of_service and order.asset in words.assets:
        state = words.state_of(order.asset, order.value)
    return StandingOrder(
        kind="out_of_service" if order.out_of_service else "force",
        target=order.asset,
        value=order.value,
        until=order.until,
        text=f"keep {order.asset} {state} {since}{until}",
    )
