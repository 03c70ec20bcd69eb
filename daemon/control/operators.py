"""The operators' interface: see what the daemon does, and give it orders, from any process.

Everything passes through the journal, so an order outlives a restart, and a busy console cannot
delay dispatch. An order that cannot be taken raises InputError, with a message for the operator.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING

from daemon.control.guard.levels import why_not_resumed
from daemon.control.journal.store import Journal
from daemon.control.order_conflicts import (
    conflicts_of,
    hand_back_warning,
    order_text,
    overruled,
    signed_text,
)
from daemon.control.planning.plan_record import plan_end
from daemon.control.prices.status import PriceStatus, price_status_of
from daemon.control.records.entries import AuditEntry
from daemon.control.records.levels import Holdings
from daemon.control.records.orders import (
    CHECKABLE,
    Booking,
    OperatorOrders,
    Order,
    OrderKind,
    Override,
    Reserve,
    ResponseOrder,
    has_begun,
)
from daemon.control.records.plc_tests import PlcTests
from daemon.control.records.status import Status
from daemon.control.records.tally import BillingTally, Peak
from daemon.site.derived.assets import limits_of
from daemon.site.derived.demand_response import event_faults
from daemon.site.derived.floors import bands_m
from daemon.site.derived.level_switches import pair_in_model, watched_tank
from daemon.site.derived.rates import charged_meters, priced_by_series
from daemon.site.derived.stores import uses_at
from daemon.site.sections.live import MODES, Mode
from daemon.site.sections.outages import NODES, Element, element_named
from twin.billing.licence import LicenceUse
from twin.errors import InputError, suggestion
from twin.hydraulics.outages import Outage

if TYPE_CHECKING:
    from daemon.control.planning.trial import Trial
    from daemon.site.model import Site

LONGEST_ORDER_H = 24 * 366
LARGEST_PEAK_KW = 1_000_000
_TERMS = {
    "until": "the end",
    "max_power_kw": "the cap",
    "baseline_kw": "the baseline",
    "reward_per_kwh": "the reward",
}


class OperatorInterface:
    """Reads the daemon's status, and checks, stores and audits what operators order."""

    def __init__(self, site: Site, journal: Journal) -> None:
        self.site = site
        self.journal = journal

    def status(self) -> Status | None:
        """Return the status after the daemon's last dispatch, or None if it has never run."""
        return self.journal.load("status", Status)

    def orders(self) -> OperatorOrders:
        """Return the orders that have not ended."""
        return (self.journal.load("orders", OperatorOrders) or OperatorOrders()).standing(
            self.now()
        )

    def now(self) -> datetime:
        """Return the daemon's time, which in a demo is not the machine's."""
        status = self.status()
        return status.snapshot.at if status and status.simulated else datetime.now(UTC)

    def is_alive(self, status: Status) -> bool:
        """Return whether the daemon has not stopped, and wrote this status recently."""
        silence_s = (datetime.now(UTC) - status.written_at).total_seconds()
        return not status.stopped and silence_s < 3 * self.site.live.dispatch_s / status.speed + 15

    # Orders are drafted first, so that one can be tried in `try_order` before it is given.

    def out_of_service(
        self,
        target: str,
        hours: float | None = None,
        start: datetime | None = None,
        element: Element | None = None,
    ) -> Override | Booking:
        """Draft an order that takes something out of service, for `hours` or until withdrawn.

        An asset that Hydrohelm controls is held off. Anything else is booked as an outage, and so
        is an asset whose control is not enabled if its `element` is given.
        """
        live, is_node = self.site.live, element in NODES
        is_ours = live.mode == "advisory" or live.may_command(target)
        is_asset = not is_node and target in limits_of(self.site).assets
        if element or not is_asset:
            try:
                is_node = element_named(self.site.network, target, element, "element") in NODES
            except ValueError as error:
                raise InputError(str(error)) from None
        if not is_asset or (element and not is_ours):
            start = start or self.now().replace(microsecond=0)
            return Booking(Outage(target, start, _until(start, hours), is_node))
        return replace(self.forced(target, None, hours, start), out_of_service=True)

    def forced(
        self, asset: str, value: float | None, hours: float | None, start: datetime | None = None
    ) -> Override:
        """Draft an order that holds an asset at 0 (off), 1 (on), a speed or a setting.

        A `value` of None means off or, for a valve that may not shut, its present setting.
        """
        assets = limits_of(self.site).assets
        if asset not in assets:
            raise InputError(
                f"{asset!r} is not an asset that Hydrohelm controls{suggestion(asset, assets)}"
            )
        if self.site.live.mode != "advisory" and not self.site.live.may_command(asset):
            raise InputError(f"control of {asset} is not enabled in the site file")
        limits = assets[asset]
        if value is None:
            can_stop = limits.can_take(limits.off_value)
            value = limits.off_value if can_stop else self._present_setting(asset)
        if not limits.can_take(value):
            span = limits.unit.span(limits.min_setting, limits.max_setting)
            allowed = {"switch": "0 or 1", "speed": f"0, or {span}", "setting": span}[limits.kind]
            raise InputError(f"{asset} takes {allowed}, not {limits.unit.brief(value)}")
        now = self.now()
        start = start or now
        return Override(asset, value, start, _until(start, hours), begun=start <= now)

    def reserve(
        self, tank: str, level_m: float, hours: float | None = None, start: datetime | None = None
    ) -> Reserve:
        """Draft an order that keeps a tank above a level, which must lie in its band."""
        bands = bands_m(self.site)
        if tank not in bands:
            raise InputError(f"there is no tank {tank!r}{suggestion(tank, bands)}")
        low_m, high_m = bands[tank]
        if not low_m <= level_m <= high_m:
            band = self.site.units.level.span(low_m, high_m)
            raise InputError(f"a reserve in {tank} must lie in its band, {band}")
        now = self.now()
        start = start or now
        return Reserve(tank, level_m, _until(start, hours), start, begun=start <= now)

    def demand_response(
        self,
        meter: str,
        hours: float | None,
        start: datetime | None = None,
        max_power_kw: float | None = None,
        reward_per_kwh: float = 0.0,
        baseline_kw: float | None = None,
    ) -> ResponseOrder:
        """Draft an order that caps a meter's power, or rewards drawing less, for some hours."""
        start = start or self.now().replace(microsecond=0)
        if (until := _until(start, hours)) is None:
            raise InputError("demand response needs its hours")
        order = ResponseOrder(meter, start, until, max_power_kw, reward_per_kwh, baseline_kw)
        for key, cause in event_faults(self.site, order):
            raise InputError(_term_fault(key, cause))
        return order

    def try_order(self, order: Order) -> Trial:
        """Plan without and with an order. It blocks for as long as two plans take."""
        from daemon.control.planning.trial import try_order  # slow to import

        plan_id = self.journal.latest_plan_id() or 0
        plan, request = self.journal.plan(plan_id), self.journal.request(plan_id)
        if plan is None or request is None:
            raise InputError("the daemon has made no plan yet")
        orders = self._with_authors(self.orders())
        self._check(order, orders)
        request = replace(request, orders=orders, peaks=tuple(self.peaks()))
        return try_order(self.site, plan, request, order)

    def give(self, who: str, order: Order, reason: str = "") -> tuple[Order, OperatorOrders]:
        """Add a drafted order to those that stand, and return it as given, and all of them.

        It is refused if another order rules it out. None is ever replaced.
        """
        with self._changing() as orders:
            self._check(order, orders)
            changed = orders.with_order(replace(order, who=who, reason=" ".join(reason.split())))
            given = next(each for each in changed.given if each.id == changed.last_id)
            losers = overruled(given, changed, limits_of(self.site), self.now())
            outcome = f"it overrules: {self._signed(losers)}" if losers else ""
            act = _with_reason("order", reason)
            stacks = self._stack(orders, given), self._stack(changed, given)
            self._record(who, act, given.target, *stacks, changed, outcome)
        return given, changed

    def check(self, order: Order) -> None:
        """Refuse a drafted order that one of those that stand rules out."""
        self._check(order, self._with_authors(self.orders()))

    def ends_approval(self, order: Order) -> bool:
        """Return whether giving or withdrawing this order ends the approval of a plan."""
        orders = self.orders()
        if orders.within(self.site.live.mode) != "supervised" or orders.approved_plan is None:
            return False
        plan = self.journal.plan(orders.approved_plan)
        return plan is not None and has_begun(order, plan_end(plan))

    def withdraw(
        self, who: str, kind: OrderKind, target: str, number: int | None = None, reason: str = ""
    ) -> None:
        """End one order. Its `number` may be left out if the target has no other of that kind."""
        with self._changing() as orders:
            stack = [order for order in orders.given if order.target == target]
            meant = [o for o in stack if o.kind == kind and number in (None, o.id)]
            standing = f". What stands: {self._signed(stack)}" if stack else ""
            if len(meant) > 1:
                ids = ", ".join(f"{order.id} by {order.author}" for order in meant)
                raise InputError(f"{target} has several such orders; give the id of one: {ids}")
            if not meant and number is not None:
                raise InputError(f"that order has changed: it was withdrawn or has ended{standing}")
            if not meant:
                raise InputError(f"there is no such order to withdraw for {target!r}{standing}")
            changed = orders.withdrawn(order := meant[0], self.now())
            stacks = self._stack(orders, order), self._stack(changed, order)
            act = _with_reason("withdraw", reason)
            self._record(who, act, target, *stacks, changed, f"ended: {self._signed(meant)}")

    def hand_back_warning(self) -> str:
        """Return what an operator should know before handing control back, or ""."""
        return hand_back_warning(self.orders(), limits_of(self.site), self.site)

    def hand_back(self, who: str) -> None:
        """Leave every asset to its PLC until an operator resumes control."""
        with self._changing() as orders:
            old = "handed back" if orders.handed_back_by else "allowed"
            changed = replace(orders, handed_back_by=who, approved_plan=None, lapse="")
            self._record(
                who, "hand back", "control", old, "handed back", changed, self.hand_back_warning()
            )

    def resume(self, who: str) -> None:
        """Allow the daemon to take control again after a hand-back."""
        with self._changing() as orders:
            if orders.handed_back_by is None:
                raise InputError("control has not been handed back")
            changed = replace(orders, handed_back_by=None)
            self._record(who, "resume", "control", "handed back", "allowed", changed)

    def resume_levels(self, who: str, asset: str) -> None:
        """Accept levels that were changed in SCADA as the site's own, and resume control."""
        with self._changing() as orders:
            holding = (self.journal.load("levels", Holdings) or Holdings()).held.get(asset)
            is_writable = asset in self.site.live.by_levels and self.site.live.may_command(asset)
            if holding is None or (is_writable and not holding.is_yielded):
                raise InputError(f"no change to the levels of {asset!r} is waiting to be accepted")
            if is_writable:
                band_m = bands_m(self.site)[str(watched_tank(self.site, asset))]
                in_model = pair_in_model(self.site, asset)
                if why := why_not_resumed(holding, band_m, in_model, self.site.units.level):
                    raise InputError(f"{asset}: {why}; set both levels in SCADA first")
            changed = replace(
                orders, levels_resumed={**orders.levels_resumed, asset: holding.since}
            )
            self._record(who, "resume levels", asset, "left alone", "allowed", changed)

    def plc_tests(self) -> PlcTests:
        """Return what `hydrohelm test-plc` last found, by PLC."""
        return self.journal.load("PLC tests", PlcTests) or {}

    def set_mode(self, who: str, mode: Mode) -> None:
        """Set the mode, no higher than the site file allows. It ends any plan's approval."""
        allowed = self.site.live.mode
        if MODES.index(mode) > MODES.index(allowed):
            raise InputError(f"the site file allows no more than {allowed} mode")
        with self._changing() as orders:
            changed = replace(orders, mode=mode, approved_plan=None, lapse="")
            self._record(who, "set mode", "mode", orders.within(allowed), mode, changed)

    def decide_plan(self, who: str, plan_id: int, approve: bool, reason: str = "") -> None:
        """Approve or reject the plan that awaits approval in supervised mode."""
        with self._changing() as orders:
            status = self.status()
            is_newest = plan_id == self.journal.latest_plan_id()
            if not (status and status.awaiting_approval == plan_id and is_newest):
                raise InputError(f"plan {plan_id} is out of date, or awaits no approval")
            if approve:
                changed = replace(orders, approved_plan=plan_id, rejected_plan=None, lapse="")
            else:
                kept = None if orders.approved_plan == plan_id else orders.approved_plan
                changed = replace(orders, approved_plan=kept, rejected_plan=plan_id)
            new = "approved" if approve else "rejected"
            act = _with_reason("decide", reason)
            self._record(who, act, f"plan {plan_id}", "proposed", new, changed)

    def rejection(self, plan_id: int, made_at: datetime) -> str:
        """Say who rejected a plan and why, such as "rejected by olga: too dear", or return ""."""
        # No plan is offered for longer than its life.
        until = made_at + timedelta(minutes=self.site.live.plan_life_min + 1)
        for entry in self.journal.audit(made_at, until, kind="action"):
            if (entry.subject, entry.old) == (f"plan {plan_id}", "proposed"):
                why = entry.reason.removeprefix("decide")
                return f"rejected by {entry.who}{why}" if entry.new == "rejected" else ""
        return ""

    def decide_proposal(self, who: str, key: str, approve: bool, reason: str = "") -> None:
        """Approve a valve controller's proposal, or take the approval back."""
        with self._changing() as orders:
            status = self.status()
            if not status or key not in {proposal.key for proposal in status.proposals}:
                raise InputError(f"the proposal {key!r} no longer stands")
            others = tuple(other for other in orders.approved_proposals if other != key)
            changed = replace(orders, approved_proposals=(*others, key) if approve else others)
            old = "approved" if key in orders.approved_proposals else "proposed"
            new = "approved" if approve else "proposed"
            self._record(who, _with_reason("decide", reason), key, old, new, changed)

    def licences(self) -> tuple[LicenceUse, ...]:
        """Return how much of each licence has been used."""
        takes = (self.journal.load("tally", BillingTally) or BillingTally()).takes
        return uses_at(self.site.with_takes(takes), self.now())

    def peaks(self) -> list[Peak]:
        """Return this billing period's peak for each meter and band that has a demand charge."""
        known = [
            *self.orders().peaks[::-1],
            *(self.journal.load("tally", BillingTally) or BillingTally()).peaks,
        ]
        local = self.now().astimezone(self.site.tzinfo)
        blanks = (
            Peak(unit, tariff.billing_period_at(local), band, 0.0)
            for unit, (tariff, _) in charged_meters(self.site).items()
            for band in tariff.charged_bands
        )
        return [next(filter(blank.is_of, known), blank) for blank in blanks]

    def set_peak(self, who: str, meter: str, band: str, kw: float) -> None:
        """Correct the period's peak, or enter the one that is already on the bill."""
        if not 0 <= kw <= LARGEST_PEAK_KW:
            raise InputError(f"a peak must lie between 0 and {LARGEST_PEAK_KW:,} kW")
        with self._changing() as orders:
            peaks = {f"{peak.unit}, {peak.band}": peak for peak in self.peaks()}
            if (old := peaks.get(name := f"{meter}, {band}")) is None:
                raise InputError(f"there is no demand charge on {name!r}{suggestion(name, peaks)}")
            changed = replace(orders, peaks=(*orders.peaks, replace(old, kw=kw)))
            self._record(who, "set peak", name, f"{old.kw:.1f} kW", f"{kw:g} kW", changed)

    def prices(self) -> list[PriceStatus]:
        """Return the status of the prices of each tariff that has a price series."""
        site, now = self.site, self.now()
        return [price_status_of(site, self.journal, name, now) for name in priced_by_series(site)]

    def accept_prices(self, who: str, tariff: str, key: str) -> None:
        """Accept prices that were held back. `key` names the ones that the operator saw."""
        with self._changing() as orders:
            held = next((each.held for each in self.prices() if each.tariff == tariff), None)
            if held is None or held.key != key:
                raise InputError(f"those prices of {tariff!r} are no longer held back")
            self.journal.prices.accept(tariff, self.now())
            self._record(who, "accept prices", tariff, "held back", held.text, orders)

    def confirm_checked(self, who: str, alarm_id: int) -> None:
        """Record that the readings which a standing alarm doubts were found right on site."""
        with self._changing() as orders:
            alarm = self.journal.alarm(alarm_id)
            if alarm is None or alarm.cleared_at or not alarm.key.startswith(CHECKABLE):
                raise InputError(f"alarm {alarm_id} is no standing doubt about the readings")
            self.journal.acknowledge_alarm(alarm_id, who, now := self.now())
            changed = replace(orders, checked={**orders.checked, alarm.key: now})
            self._record(who, "checked on site", alarm.key, "in doubt", "taken as right", changed)

    @contextmanager
    def _changing(self) -> Iterator[OperatorOrders]:
        with self.journal.database.transaction(durable=True):
            yield self._with_authors(self.orders())

    def _with_authors(self, orders: OperatorOrders) -> OperatorOrders:
        """Take from the audit the authors of overrides that were stored without one."""
        if all(order.who for order in orders.overrides.values()):
            return orders
        actions = reversed(self.journal.audit(kind="action"))
        authors = {entry.subject: entry.who for entry in actions if entry.reason == "order"}
        signed = {
            key: replace(order, who=order.who or authors.get(order.asset, order.author))
            for key, order in orders.overrides.items()
        }
        return replace(orders, overrides=signed)

    def _check(self, order: Order, orders: OperatorOrders) -> None:
        plant = status.snapshot if (status := self.status()) else None
        for conflict in conflicts_of(order, orders, limits_of(self.site), self.now(), plant):
            others = self._signed(conflict.orders)
            raise InputError(f"{conflict.cause}: {others}" if others else conflict.cause)

    def _record(
        self,
        who: str,
        act: str,
        subject: str,
        old: str,
        new: str,
        orders: OperatorOrders,
        outcome: str = "",
    ) -> None:
        plan_id = self.journal.latest_plan_id()
        self.journal.save("orders", orders)
        self.journal.add_audit(
            AuditEntry(self.now(), "action", who, subject, old, new, act, plan_id, outcome)
        )

    def _stack(self, orders: OperatorOrders, like: Order) -> str:
        """Describe all the orders for the same asset or tank."""
        stack = (o for o in orders.given if (type(o), o.target) == (type(like), like.target))
        return "; ".join(f"{order_text(o, self.site)} (order {o.id})" for o in stack) or "none"

    def _signed(self, orders: Iterable[Order]) -> str:
        return "; ".join(signed_text(order, self.site) for order in orders)

    def _present_setting(self, valve: str) -> float:
        status = self.status()
        setting = status.snapshot.values.get(f"{valve}.setting") if status else None
        if setting is None:
            raise InputError(f"the setting of {valve} is not known")
        return setting


def _with_reason(act: str, reason: str) -> str:
    return f"{act}: {' '.join(reason.split())}" if reason.strip() else act


def _term_fault(key: str, cause: str) -> str:
    """Word a fault of a demand response event, which names the site file's key, for an operator."""
    if (term := _TERMS.get(key)) is None:
        return cause
    return f"{term}{' ' if cause.startswith(('is ', 'cannot ')) else ' of '}{cause}"


def _until(start: datetime, hours: float | None) -> datetime | None:
    if hours is not None and not 0 < hours <= LONGEST_ORDER_H:
        raise InputError("an order must last for more than 0 hours, and at most a year")
    return None if hours is None else start + timedelta(hours=hours)
