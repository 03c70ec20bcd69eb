"""An order tried on the planner before it is given."""

from __future__ import annotations

from daemon.charts.plan_report import money
from daemon.console.views.changes import changes_between
from daemon.console.views.orders import order_view
from daemon.console.views.shapes import WhatIf
from daemon.console.views.words import Words
from daemon.control.desk import Desk
from daemon.control.orders import Override, Reserve
from daemon.control.records import LivePlan

_SEARCH_NOISE = 0.005  # two searches of one problem differ by about this share


def what_if_view(desk: Desk, words: Words, order: Override | Reserve) -> tuple[WhatIf, LivePlan]:
    """Also the plan that the order would lead to."""
    without, tried = desk.what_if(order)
    cost_without, cost_with = (plan.document.get("cost") for plan in (without, tried))
    verdict = "Every limit is kept."
    if tried.problems:
        verdict = "No plan that keeps every limit was found, so control would go back to the PLCs."
    elif cost_with is not None and cost_without is not None:
        extra = cost_with - cost_without
        change = f"{money(desk.site, abs(extra))} {'less' if extra < 0 else 'more'}"
        is_noise = abs(extra) <= _SEARCH_NOISE * abs(cost_without)
        verdict += f" The plan costs {'about the same' if is_noise else change}."
    latest = desk.journal.plan(desk.journal.latest_plan_id() or 0) or without
    view = WhatIf(
        order=order_view(words, order, desk.now()).text,
        verdict=verdict,
        feasible=not tried.problems,
        problems=list(tried.problems),
        cost_without=cost_without,
        cost_with=cost_with,
        changes=changes_between(words, latest, tried),
    )
    return view, tried
