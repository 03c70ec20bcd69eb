"""The operators' interface: see what the daemon does, and give it orders, from any process.

Everything passes through the journal, so an order outlives a restart, and a busy console cannot
delay dispatch. An order that cannot be taken raises InputError, with a message for the operator.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, TypeVar

from daemon.control.guard.levels import why_not_resumed
from daemon.control.journal.store import Journal
from daemon.control.prices.status import PriceStatus, price_status_of
from daemon.control.records.cycle import LivePlan, Snapshot
from daemon.control.records.entries import AuditEntry
from daemon.control.records.levels import Holdings
from daemon.control.records.orders import OperatorOrders, Override, Reserve
from daemon.control.records.plc_tests import PlcTests
from daemon.control.records.status import Status
from daemon.control.records.tally import BillingTally, Peak
from daemon.site.derived.assets import limits_of
from daemon.site.derived.floors import bands_m
from daemon.site.derived.level_switches import watched_tank
from daemon.site.derived.limits import Limits
from daemon.site.derived.rates import charged_bands, charged_meters, tariffs_with_series
from daemon.site.sections.live import MODES, Mode
from twin.errors import InputError, suggestion

if TYPE_CHECKING:
    from daemon.site.model import Site

T = TypeVar("T")
_LONGEST_ORDER_H = 24 * 366
_LARGEST_PEAK_KW = 1_000_000

_SOON = timedelta(minutes=5)  # a later order may find a tripped partner back in service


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
        return not status.stopped and silence_s < 3 * self.site.live.dispatch_s + 15

    # Orders are drafted first, so that one can be tried in `what_if` before it is given.

    def out_of_service(self, asset: str, hours: float | None = None) -> Override:
        """Draft an order that takes an asset out of service, for `hours` or until withdrawn."""
        return replace(self.forced(asset, None, hours), out_of_service=True)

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
            span = f"{limits.min_setting:g} to {limits.max_setting:g}"
            allowed = {"switch": "0 or 1", "speed": f"0, or {span}", "setting": span}[limits.kind]
            raise InputError(f"{asset} takes {allowed}, not {value:g}")
        now = self.now()
        start = start or now
        return Override(asset, value, start, _until(start, hours), begun=start <= now)

    def reserve(self, tank: str, level_m: float, hours: float | None = None) -> Reserve:
        """Draft an order that keeps a tank above a level, which must lie in its band."""
        bands = bands_m(self.site)
        if tank not in bands:
            raise InputError(f"there is no tank {tank!r}{suggestion(tank, bands)}")
        low_m, high_m = bands[tank]
        if not low_m <= level_m < high_m:
            raise InputError(f"a reserve in {tank} must lie in its band, {low_m:g} to {high_m:g} m")
        return Reserve(tank, level_m, _until(now := self.now(), hours), now)

    def what_if(self, order: Override | Reserve) -> tuple[LivePlan, LivePlan]:
        """Plan the last cycle again, without and with an order. It blocks for two searches."""
        from daemon.control.planning.maker import PlanMaker

        request = self.journal.request(self.journal.latest_plan_id() or 0)
        if request is None:
            raise InputError("the daemon has made no plan yet")
        orders = self.orders()
        self._check(order, orders)
        with PlanMaker(self.site, workers=0) as maker:
            without = maker.make(replace(request, orders=orders))
            return without, maker.make(replace(request, orders=_with(orders, order)))

    def give(self, who: str, order: Override | Reserve) -> None:
        """Put a drafted order in force, in place of any earlier one for its asset or tank."""
        with self._changing() as orders:
            self._check(order, orders)
            if isinstance(order, Override):
                subject, old = order.asset, self._words(orders.overrides.get(order.asset))
            else:
                subject, old = order.tank, self._words(orders.reserves.get(order.tank))
            self._record(who, "order", subject, old, self._words(order), _with(orders, order))

    def withdraw_override(self, who: str, asset: str) -> None:
        """End the order that holds an asset."""
        with self._changing() as orders:
            changed = replace(orders, overrides=_without(orders.overrides, asset))
            self._record(
                who, "withdraw", asset, self._words(orders.overrides[asset]), "none", changed
            )

    def withdraw_reserve(self, who: str, tank: str) -> None:
        """End the order that keeps a reserve in a tank."""
        with self._changing() as orders:
            changed = replace(orders, reserves=_without(orders.reserves, tank))
            self._record(who, "withdraw", tank, self._words(orders.reserves[tank]), "none", changed)

    def hand_back(self, who: str) -> None:
        """Leave every asset to its PLC until an operator resumes control."""
        with self._changing() as orders:
            old = "handed back" if orders.handed_back_by else "allowed"
            changed = replace(orders, handed_back_by=who, approved_plan=None, lapse="")
            self._record(who, "hand back", "control", old, "handed back", changed)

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
                if why := why_not_resumed(holding, band_m):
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

    def decide_plan(self, who: str, plan_id: int, approve: bool) -> None:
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
            self._record(who, "decide", f"plan {plan_id}", "proposed", new, changed)

    def decide_proposal(self, who: str, key: str, approve: bool) -> None:
        """Approve a valve controller's proposal, or take the approval back."""
        with self._changing() as orders:
            status = self.status()
            if not status or key not in {proposal.key for proposal in status.proposals}:
                raise InputError(f"the proposal {key!r} no longer stands")
            others = tuple(other for other in orders.approved_proposals if other != key)
            changed = replace(orders, approved_proposals=(*others, key) if approve else others)
            old = "approved" if key in orders.approved_proposals else "proposed"
            self._record(who, "decide", key, old, "approved" if approve else "proposed", changed)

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
            for band in charged_bands(tariff)
        )
        return [next(filter(blank.is_of, known), blank) for blank in blanks]

    def set_peak(self, who: str, meter: str, band: str, kw: float) -> None:
        """Correct the period's peak, or enter the one that is already on the bill."""
        if not 0 <= kw <= _LARGEST_PEAK_KW:
            raise InputError(f"a peak must lie between 0 and {_LARGEST_PEAK_KW:,} kW")
        with self._changing() as orders:
            peaks = {f"{peak.unit}, {peak.band}": peak for peak in self.peaks()}
            if (old := peaks.get(name := f"{meter}, {band}")) is None:
                raise InputError(f"there is no demand charge on {name!r}{suggestion(name, peaks)}")
            changed = replace(orders, peaks=(*orders.peaks, replace(old, kw=kw)))
            self._record(who, "set peak", name, f"{old.kw:.1f} kW", f"{kw:g} kW", changed)

    def prices(self) -> list[PriceStatus]:
        """Return the status of the prices of each tariff that has a price series."""
        site, now = self.site, self.now()
        return [
            price_status_of(site, self.journal, name, now) for name in tariffs_with_series(site)
        ]

    def accept_prices(self, who: str, tariff: str, key: str) -> None:
        """Accept prices that were held back. `key` names the ones that the operator saw."""
        with self._changing() as orders:
            held = next((each.held for each in self.prices() if each.tariff == tariff), None)
            if held is None or held.key != key:
                raise InputError(f"those prices of {tariff!r} are no longer held back")
            self.journal.prices.accept(tariff, self.now())
            self._record(who, "accept prices", tariff, "held back", held.text, orders)

    def acknowledge(self, who: str, alarm_id: int) -> None:
        """Record that an operator has seen an alarm."""
        with self._changing() as orders:
            key = self.journal.acknowledge_alarm(alarm_id, who, self.now())
            if key is None:
                raise InputError(f"no alarm {alarm_id} awaits acknowledgement")
            self._record(who, "acknowledge", key, "unacknowledged", "acknowledged", orders)

    @contextmanager
    def _changing(self) -> Iterator[OperatorOrders]:
        with self.journal.database.transaction(durable=True):
            yield self.orders()

    def _check(self, order: Override | Reserve, orders: OperatorOrders) -> None:
        if isinstance(order, Override):
            now = status.snapshot if (status := self.status()) else None
            if conflict := conflict_of(order, orders, now, limits_of(self.site)):
                raise InputError(conflict)

    def _record(
        self, who: str, act: str, subject: str, old: str, new: str, orders: OperatorOrders
    ) -> None:
        plan_id = self.journal.latest_plan_id()
        self.journal.save("orders", orders)
        self.journal.add_audit(
            AuditEntry(self.now(), "action", who, subject, old, new, act, plan_id)
        )

    def _words(self, order: Override | Reserve | None) -> str:
        def local(at: datetime) -> str:
            return f"{at.astimezone(self.site.tzinfo):%Y-%m-%d %H:%M %Z}"

        if order is None:
            return "none"
        until = f" until {local(order.until)}" if order.until else ""
        if isinstance(order, Reserve):
            return f"reserve {order.level_m:g} m{until}"
        if order.out_of_service:
            return f"out of service{until}"
        return f"forced to {order.value:g} from {local(order.start)}{until}"

    def _present_setting(self, valve: str) -> float:
        status = self.status()
        setting = status.snapshot.values.get(f"{valve}.setting") if status else None
        if setting is None:
            raise InputError(f"the setting of {valve} is not known")
        return setting


def _until(start: datetime, hours: float | None) -> datetime | None:
    if hours is not None and not 0 < hours <= _LONGEST_ORDER_H:
        raise InputError("an order must last for more than 0 hours, and at most a year")
    return None if hours is None else start + timedelta(hours=hours)


def _with(orders: OperatorOrders, order: Override | Reserve) -> OperatorOrders:
    if isinstance(order, Override):
        return replace(orders, overrides={**orders.overrides, order.asset: order})
    return replace(orders, reserves={**orders.reserves, order.tank: order})


def _without(orders: Mapping[str, T], name: str) -> dict[str, T]:
    if name not in orders:
        raise InputError(f"there is no order to withdraw for {name!r}")
    return {key: order for key, order in orders.items() if key != name}


def conflict_of(
    order: Override, orders: OperatorOrders, now: Snapshot | None, limits: Limits
) -> str:
    """Return why an interlock would not let the guard carry out an order to run, or "".

    An order to stop can always be kept, since it stops the partners too.
    """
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
