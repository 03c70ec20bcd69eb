"""What one dispatch has to tell: its alarms and its status."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from daemon.control.commander import Outcome
from daemon.control.guard import ROUTINE_RELEASES, Verdict
from daemon.control.plan_book import NO_PLAN_YET, NOT_APPROVED, PlanBook
from daemon.control.records import Alarm, LivePlan, PlanRequest
from daemon.control.senses import Senses
from daemon.control.status import AssetStatus, Status

if TYPE_CHECKING:
    from daemon.site.model import Site


@dataclass(frozen=True)
class Tick:
    present: PlanRequest
    plan: LivePlan | None
    reason: str
    """Why everything is left to the PLCs, if it is."""
    wanted: Mapping[str, float]
    verdict: Verdict
    outcome: Outcome


def alarms_of(tick: Tick, plans: PlanBook) -> Iterator[Alarm]:
    yield from tick.outcome.alarms
    if plans.failure:
        yield Alarm("planner", f"No new plan: {plans.failure}")
    if plans.fresh:
        plan, request = plans.fresh
        yield from (*plan.alarms, *request.outlook.alarms)
        yield from (alarm for duty in plan.duties.values() for alarm in duty.alarms)
        if plan.problems:
            yield Alarm("infeasible", f"No plan keeps every limit: {plan.problems[0]}")
    is_by_choice = tick.present.orders.handed_back_by or tick.present.orders.mode == "advisory"
    is_lost = tick.plan is None and tick.reason not in (NO_PLAN_YET, NOT_APPROVED)
    if is_lost and tick.verdict.released and not is_by_choice:
        yield Alarm("handed back", f"Control went back to the PLCs: {tick.reason}", "critical")
    for name, reason in tick.verdict.released.items():
        if not tick.reason and reason not in ROUTINE_RELEASES:
            yield Alarm(f"asset:{name}", f"{name} is left to its PLC: {reason}")


def status_of(site: Site, tick: Tick, plans: PlanBook, senses: Senses) -> Status:
    """The loop adds what only it knows: alarms, timings, and the kind of its clock."""
    mode, latest = tick.present.orders.within(site.live.mode), plans.latest
    assets = {name: _asset_status(name, tick, senses) for name in senses.assets}
    reason = tick.reason
    if not (reason or tick.outcome.controlled):
        reasons = Counter(assets[name].reason for name in assets if site.live.may_command(name))
        reason = reasons.most_common(1)[0][0]
    duties = plans.fresh[0].duties.values() if plans.fresh else ()
    return Status(
        snapshot=tick.present.snapshot,
        written_at=datetime.now(UTC),
        simulated=False,
        mode=mode,
        reason=reason,
        assets=assets,
        alarms=(),
        plan_id=tick.plan.id if tick.plan else None,
        latest_plan_id=latest.id if latest else None,
        awaiting_approval=plans.awaiting_approval(tick.present) if mode == "supervised" else None,
        proposals=tuple(duty.proposal for duty in duties if duty.proposal),
        dispatch_s=0.0,
        planning_s=None,
    )


def _asset_status(name: str, tick: Tick, senses: Senses) -> AssetStatus:
    values, usage = tick.present.snapshot.values, senses.usage.get(name)
    if controlled := name in tick.outcome.controlled:
        reason = tick.verdict.commands[name].note
    else:
        reason = tick.outcome.obstacles.get(name) or tick.verdict.released.get(name) or tick.reason
        reason = reason or "control of it is not enabled"
    running = values.get(f"{name}.running")
    return AssetStatus(
        controlled,
        reason,
        running=None if running is None else bool(running),
        setting=values.get(f"{name}.setting"),
        wanted=tick.wanted.get(name),
        starts_24h=len(usage.starts) if usage else 0,
    )
