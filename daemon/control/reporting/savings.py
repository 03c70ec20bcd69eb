"""What a day saved: the twin runs it as it was recorded, and again under the network's own rules.

Both runs start from the measured levels, meet the same estimated demand, and are billed alike.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from statistics import fmean

import numpy as np

from daemon.control.plans.problem import conditions_of, link_states, rates_of
from daemon.control.records import PlanRequest, Snapshot, value_at
from daemon.control.safety.assets import asset_ids
from daemon.journal.entries import DaySaving
from daemon.journal.store import Journal
from daemon.site.calendar import midnight
from daemon.site.model import Site
from twin.billing.bill import bill_for, stored_change_m3, water_value_per_m3
from twin.billing.rates import Rates
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.run import Run, value_of
from twin.hydraulics.simulator import Simulator
from twin.steps import HOUR_S, Schedule, Steps

_STEP_S = 300
_USED = (".level", ".running", ".setting", ".claim", ".head", ".price")


@dataclass(frozen=True)
class RecordedDay:
    day: date
    readings: list[Snapshot]
    requests: list[PlanRequest]


@dataclass(frozen=True)
class Comparison:
    cost: float
    own_rules_cost: float
    extra_stored_m3: float
    stored_water_value: float

    @classmethod
    def of(cls, ours: Run, own: Run, rates: Rates) -> Comparison:
        own_bill, extra_m3 = bill_for(own, rates), stored_change_m3(ours) - stored_change_m3(own)
        value = extra_m3 * water_value_per_m3(own, own_bill)
        return cls(bill_for(ours, rates).total, own_bill.total, extra_m3, value)

    @property
    def saving(self) -> float:
        return self.own_rules_cost - self.cost + self.stored_water_value


def recorded_day(site: Site, journal: Journal, day: date) -> RecordedDay | None:
    """The day's last unbroken stretch of readings, or None if there is too little to go on."""
    start, end = (midnight(site, day + timedelta(days=k)) for k in (0, 1))
    levels = {f"{tank}.level" for tank in site.network.tanks}
    readings: list[Snapshot] = []
    for kept in journal.readings(start, end + timedelta(seconds=1)):
        if readings and kept.at - readings[-1].at > timedelta(minutes=site.live.record_min + 60):
            readings = []
        if readings or levels <= kept.values.keys():
            used = {signal: v for signal, v in kept.values.items() if signal.endswith(_USED)}
            readings.append(Snapshot(kept.at, used))
    if len(readings) < 2 or readings[-1].at - readings[0].at < timedelta(minutes=30):
        return None
    requests = [journal.request(plan_id) for plan_id in journal.plan_times(readings[0].at, end)]
    return RecordedDay(day, readings, [each for each in requests if each]) if requests else None


def saving_of(site: Site, record: RecordedDay) -> DaySaving:
    first, latest = record.readings[0], record.requests[-1]
    duration_s = round((record.readings[-1].at - first.at).total_seconds())
    conditions = replace(
        conditions_of(site, replace(latest, snapshot=first)),
        duration_s=duration_s,
        step_s=_STEP_S,
        demand_factors=_demand_factors(record),
    )
    conditions, schedule = _as_recorded(site, record, conditions)
    with Simulator(site.network.adjusted(latest.outlook.pump_wear)) as simulator:
        ours, own = simulator.run(conditions, schedule), simulator.run(conditions)
    rates = rates_of(site, latest, conditions, live=False)
    rates = replace(rates, water_per_m3={**rates.water_per_m3, **_water_prices(site, record)})
    costs = Comparison.of(ours, own, rates)
    return DaySaving(
        record.day,
        hours=duration_s / HOUR_S,
        controlled_share=_controlled_share(site, record, duration_s),
        cost=costs.cost,
        own_rules_cost=costs.own_rules_cost,
        stored_water_value=costs.stored_water_value,
        level_error_m=_level_error_m(ours, record),
    )


def _second(record: RecordedDay, at: datetime) -> float:
    return (at - record.readings[0].at).total_seconds()


def _steps(events: list[tuple[float, float]]) -> Steps:
    return Steps.of([(0, events[0][1]), *events])


def _series(record: RecordedDay, signal: str) -> Steps | None:
    events = [
        (_second(record, r.at), r.values[signal]) for r in record.readings if signal in r.values
    ]
    return _steps(events) if events else None


def _demand_factors(record: RecordedDay) -> dict[str, Steps]:
    events = defaultdict(list)
    for request in sorted(record.requests, key=lambda each: each.snapshot.at):
        for zone, line in request.outlook.demand_factors.items():
            events[zone].append((_second(record, request.snapshot.at), value_at(line, 0)))
    return {zone: _steps(each) for zone, each in events.items()}


def _water_prices(site: Site, record: RecordedDay) -> dict[str, Steps]:
    prices = {source: _series(record, f"{source}.price") for source in site.network.reservoirs}
    return {source: steps for source, steps in prices.items() if steps}


def _as_recorded(site: Site, record: RecordedDay, start: Conditions) -> tuple[Conditions, Schedule]:
    assets, links = asset_ids(site), site.network.links
    valves = {name for name in assets if links[name].is_valve}
    regulated = start.regulated | {name for name in valves if _series(record, f"{name}.setting")}
    events = defaultdict(list)
    for kept in record.readings:
        for name, state in link_states(site, kept).items():
            if name in assets:
                value = value_of(state, links[name].kind, name in regulated)
                events[name].append((_second(record, kept.at), value))
    return replace(start, regulated=regulated), {
        name: _steps(each) for name, each in events.items()
    }


def _controlled_share(site: Site, record: RecordedDay, duration_s: int) -> float:
    claims = (_series(record, f"{name}.claim") for name in asset_ids(site))
    return fmean([float(each.means([0, duration_s])[0]) if each else 0.0 for each in claims] or [0])


def _level_error_m(run: Run, record: RecordedDay) -> float:
    errors_m = [
        run.level_at_m(tank, _second(record, kept.at)) - kept.values[f"{tank}.level"]
        for tank in run.network.tanks
        for kept in record.readings
        if f"{tank}.level" in kept.values
    ]
    return float(np.sqrt(np.mean(np.square(errors_m)))) if errors_m else 0.0
