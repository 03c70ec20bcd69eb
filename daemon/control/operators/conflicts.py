"""Orders to run that an interlock would not let the guard carry out."""

from __future__ import annotations

from datetime import timedelta

from daemon.control.records.cycle import Snapshot
from daemon.control.records.orders import Orders, Override
from daemon.site.derived.limits import Limits

_SOON = timedelta(minutes=5)  # a later order may find a tripped partner back in service


def conflict_of(order: Override, orders: Orders, now: Snapshot | None, limits: Limits) -> str:
    """Why it cannot be kept. An order to stop always can: it takes the partners with it."""
    name, group = order.asset, limits.group_of(order.asset)
    if not limits.assets[name].is_on(order.value):
        return ""
    partners = [each for each in group.members if each != name]
    standing = [orders.overrides[each] for each in partners if each in orders.overrides]
    for at in filter(order.holds, sorted({order.start, *(other.start for other in standing)})):
        given, facts = {}, {}
        for other in (other for other in standing if other.holds(at)):
            given[other.asset] = on = limits.assets[other.asset].is_on(other.value)
            state = "forced on" if on else "forced off"
            facts[other.asset] = "out of service" if other.out_of_service else state
        values = now.values if now and at - now.at < _SOON else {}
        for each in partners:
            if values.get(f"{each}.available") == 0:
                given[each], facts[each] = bool(values.get(f"{each}.running")), "not available"
        if group.allows(given) and not group.allows({**given, name: True}):
            cause = " and ".join(f"{each} is {fact}" for each, fact in facts.items())
            rule = group.in_the_way({**given, name: True})
            return f"{name} cannot run while {cause}, because of {rule}"
    return ""
