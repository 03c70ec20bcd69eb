"""An order tried on the planner before it is given."""

from __future__ import annotations

from daemon.console.views.changes import changes_between
from daemon.console.views.orders import order_view
from daemon.console.views.shapes import WhatIf
from daemon.console.views.words import Words
from daemon.control.operators import OperatorInterface
from daemon.control.records.cycle import LivePlan
from daemon.control.records.orders import Override, Reserve
from daemon.reports.units import money
from daemon.site.derived.assets import duty_assets
from twin.errors import InputError

_SEARCH_NOISE = 0.005  # two searches of one problem differ by about this share


def what_if_view(
    interface: OperatorInterface, words: Words, order: Override | Reserve
) -> tuple[WhatIf, LivePlan]:
    """Also the plan that the order would lead to."""
    latest = interface.journal.plan(interface.journal.latest_plan_id() or 0)
    if latest is None:
        raise InputError("the daemon has made no plan yet")
    if (
        isinstance(order, Override)
        and not order.begun
        and order.asset in duty_assets(interface.site)
    ):
        raise InputError(f"an order for {order.asset} can only be tried from now")
    without, tried = interface.what_if(order)
    duty_alarms = (alarm.message for duty in tried.duties.values() for alarm in duty.alarms)
    problems = [*tried.problems, *duty_alarms, *(alarm.message for alarm in tried.alarms)]
    cost_without, cost_with = (p.answer.cost if p.answer else None for p in (without, tried))
    verdict = "It comes with alarms." if problems else "Every limit is kept."
    if tried.problems:
        verdict = "No plan that keeps every limit was found, so control would go back to the PLCs."
    elif cost_with is not None and cost_without is not None:
        extra = cost_with - cost_without
        change = f"{money(interface.site, abs(extra))} {'less' if extra < 0 else 'more'}"
        is_noise = abs(extra) <= _SEARCH_NOISE * abs(cost_without)
        verdict += f" The plan costs {'about the same' if is_noise else change}."
    view = WhatIf(
        order=order_view(words, order, interface.now()).text,
        verdict=verdict,
        feasible=not problems,
        problems=problems,
        cost_without=cost_without,
        cost_with=cost_with,
        changes=changes_between(words, latest, tried),
    )
    return view, tried
