"""A chain of runs, reduced to what billing and judging need. Both sides go through this."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from daemon.problems.schedule.problem import live_problem
from daemon.site.derived.assets import limits_of
from daemon.site.derived.conditions import conditions_at, midnight
from daemon.studies.replay.results import Breach, Day, Side
from daemon.studies.replay.spans import Span
from twin.billing.rates import Rates
from twin.estimation.departure import Departure
from twin.formulation.costs.bill import bill_for_usage
from twin.formulation.evaluate import pressure_rooms_m
from twin.hydraulics.run import Run
from twin.savings.ledger import Ledger
from twin.steps import DAY_S, HOUR_S, Floats, Ints

_LEVEL_TOLERANCE_M = 0.01
_PRESSURE_TOLERANCE_M = 0.1
_CAP_TOLERANCE = 1.01


class Trace:
    """Rows by second of the span. Each holds until the next."""

    def __init__(self, span: Span, rates: Rates, departure: Departure) -> None:
        self._span, self._rates, self._departure = span, rates, departure
        self._limits = live_problem(span.site, conditions_at(span.site, span.start), rates)
        self._assets = limits_of(span.site).assets
        self._parts: list[pd.DataFrame] = []
        self._ledger: Ledger | None = None

    @property
    def ledger(self) -> Ledger:
        assert self._ledger
        return self._ledger

    def add(self, run: Run) -> None:
        run = self._departure.as_metered(run)
        network, limits = run.network, self._limits
        columns = {f"{tank}.level": run.level_m(tank) for tank in network.tanks}
        columns |= {f"{source}.flow": run.supply_m3s(source) for source in network.reservoirs}
        columns |= {f"{pump}.power": run.power_kw(pump) for pump in network.pumps}
        for link in dict.fromkeys([*network.pumps, *self._assets]):
            if link in run.worked:
                states = [run.state(link, row).open for row in range(len(run.times_s))]
                columns[f"{link}.running"] = np.array(states, dtype=float)
        for limit, bounds_m, sign in (
            ("minimum pressure", limits.min_pressure_m, 1),
            ("maximum pressure", limits.max_pressure_m, -1),
        ):
            if bounds_m:
                columns[limit] = pressure_rooms_m(run, bounds_m, sign).min(axis=1)
        offset_s = round((run.conditions.start - self._span.start).total_seconds())
        self._parts.append(pd.DataFrame(columns, run.times_s + offset_s))
        ledger = Ledger.of(run, self._rates, offset_s)
        self._ledger = self._ledger + ledger if self._ledger else ledger

    def table(self) -> pd.DataFrame:
        rows = pd.concat(self._parts)
        return rows[~rows.index.duplicated(keep="last")]

    def side(self) -> Side:
        rows = self.table()
        starts_s = {
            signal.removesuffix(".running"): rows.index[rows[signal].diff() > 0].to_numpy()
            for signal in rows.filter(regex=r"\.running$")
        }
        return Side(
            tuple(self._days(rows, starts_s)),
            float(self.ledger.gained_m3.sum()),
            {name: len(times_s) for name, times_s in starts_s.items()},
            (*self._hydraulic_breaches(rows), *self._switching_breaches(rows, starts_s)),
        )

    def _power_kw(self, rows: pd.DataFrame) -> dict[str, Floats]:
        return {
            meter.name: rows[[f"{pump}.power" for pump in meter.pumps]].sum(axis=1).to_numpy()
            for meter in self._rates.meters
        }

    def _days(self, rows: pd.DataFrame, starts_s: dict[str, Ints]) -> Iterator[Day]:
        """The demand charge follows the span's peak, and its days share it."""
        span, site = self._span, self._span.site
        first = span.start.astimezone(site.tzinfo).date()
        days = [first + timedelta(days=k) for k in range(round(span.duration_s / DAY_S) + 1)]
        edges_s = [round((midnight(site, day) - span.start).total_seconds()) for day in days]
        whole = bill_for_usage(
            rows.index.to_numpy(), self._power_kw(rows), {}, Rates(self._rates.meters)
        )
        demand_cost = sum(meter.demand_cost for meter in whole.meters.values()) / (len(days) - 1)
        rates = replace(
            self._rates, meters=tuple(replace(m, charges=()) for m in self._rates.meters)
        )
        for day, (from_s, until_s) in zip(days, pairwise(edges_s), strict=False):
            part = rows.loc[from_s:until_s]
            supplies = {source: part[f"{source}.flow"].to_numpy() for source in rates.water_per_m3}
            bill = bill_for_usage(part.index.to_numpy(), self._power_kw(part), supplies, rates)
            pumps = (starts_s[pump] for pump in site.network.pumps)
            yield Day(
                day,
                sum(meter.energy_kwh for meter in bill.meters.values()),
                sum(meter.energy_cost for meter in bill.meters.values()),
                demand_cost,
                sum(source.cost for source in bill.sources.values()),
                sum(int(((from_s <= s) & (s < until_s)).sum()) for s in pumps),
            )

    def _hydraulic_breaches(self, rows: pd.DataFrame) -> Iterator[Breach]:
        lengths_s = np.append(np.diff(rows.index), 0)
        for limit, place, beyond in self._beyond_limits(rows):
            if seconds := lengths_s[beyond].sum():
                first_at = self._at(rows.index[beyond.argmax()])
                yield Breach(limit, place, first_at, float(seconds / HOUR_S), "h")

    def _beyond_limits(self, rows: pd.DataFrame) -> Iterator[tuple[str, str, np.ndarray]]:
        limits = self._limits
        for tank, band in limits.tanks.items():
            levels_m = rows[f"{tank}.level"].to_numpy()
            for limit, beyond in (
                ("reserve", levels_m < band.min_level_m - _LEVEL_TOLERANCE_M),
                ("maximum level", levels_m > band.max_level_m + _LEVEL_TOLERANCE_M),
            ):
                inherited = np.logical_and.accumulate(beyond)
                yield limit, tank, beyond & ~inherited
                yield f"{limit}, from the span's start", tank, inherited
        for limit in rows.columns.intersection(["minimum pressure", "maximum pressure"]):
            yield limit, "any consumer", rows[limit].to_numpy() < -_PRESSURE_TOLERANCE_M
        against: dict[str, np.ndarray] = {}
        for tie in limits.interlocks:
            counted, excusing = (
                rows.filter([f"{link}.running" for link in links]).sum(axis=1).to_numpy()
                for links in (tie.assets, tie.unless)
            )
            against[tie.name] = (counted > tie.most) & (excusing == 0) | against.get(
                tie.name, False
            )
        yield from (("interlock", name, beyond) for name, beyond in against.items())
        for meter, power_kw in self._power_kw(rows).items():
            if cap_kw := limits.max_power_kw.get(meter):
                yield "power cap", meter, power_kw > _CAP_TOLERANCE * cap_kw
        for source, cap_m3s in limits.max_supply_m3s.items():
            yield "capacity", source, rows[f"{source}.flow"].to_numpy() > _CAP_TOLERANCE * cap_m3s

    def _switching_breaches(
        self, rows: pd.DataFrame, starts_s: dict[str, Ints]
    ) -> Iterator[Breach]:
        for name in filter(starts_s.__contains__, self._assets):
            asset, starts, running = self._assets[name], starts_s[name], rows[f"{name}.running"]
            switches = running[running.diff().abs() > 0]
            ends_s, held_s = switches.index.to_numpy()[1:], np.diff(switches.index)
            ran = switches.to_numpy()[:-1] > 0
            for limit, times_s in (
                ("starts in 24 h", _too_many(starts, DAY_S, asset.max_starts_per_day)),
                ("starts in an hour", _too_many(starts, HOUR_S, asset.max_starts_per_hour)),
                ("minimum run", ends_s[ran & (held_s < asset.min_run_s)]),
                ("minimum rest", ends_s[~ran & (held_s < asset.min_rest_s)]),
            ):
                if len(times_s):
                    yield Breach(limit, name, self._at(times_s[0]), len(times_s), "times")

    def _at(self, second: int) -> datetime:
        return self._span.start + timedelta(seconds=int(second))


def _too_many(starts_s: Ints, within_s: int, most: float) -> Ints:
    counts = np.arange(1, len(starts_s) + 1) - starts_s.searchsorted(starts_s - within_s, "right")
    return starts_s[counts > most]
