"""Follow water age or a chemical through a run, on EPANET's quality solver.

If the run's conditions give the substance's `contents`, it is followed from those over the horizon.
Otherwise the horizon is repeated, with the same demand and the same orders, until it settles.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

import epanet
import numpy as np

from twin.hydraulics.chemistry import dosings_in
from twin.hydraulics.codes import CHEMICAL, WATER_AGE, LinkValue, NodeValue, Option, Time
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.contents import Contents, Quality, Substance
from twin.hydraulics.network import Network
from twin.hydraulics.run import Orders, Run
from twin.hydraulics.simulator import MAX_EXTRA_STEPS_AN_HOUR, Simulator
from twin.hydraulics.topology import nearest_of
from twin.steps import DAY_S, HOUR_S, WEEK_S, Floats, Steps

USUAL_SETTLING_S, LONGEST_SETTLING_S = 4 * WEEK_S, 16 * WEEK_S
AGE_TOLERANCE_H = 0.2  # within which parcels in a pipe merge, which keeps their mean
# From one repeat to the next, as shares of the highest value:
_STILL_IN_TANKS, _STILL_AT_TAPS = 3e-5, 2e-3
_STILL_M = 5e-4
_STILL_A_WEEK = 0.01
_EMPTY_M = 0.01  # above a tank's lowest level


def quality_of(run: Run, substance: Substance) -> Quality:
    """Simulate a substance under the orders that made a run, unless that has been done."""
    if (known := known_quality(run, substance)) is None:
        orders = run.orders or Orders({link: run.followed(link) for link in run.worked})
        known = simulate_quality(run.network, run.conditions, orders, substance)
        run.qualities[substance, run.conditions] = known
    return known


def simulating_s(network: Network, conditions: Conditions, substance: Substance) -> float:
    """Model how long a simulation takes, so that no decision needs a clock."""
    span_s = conditions.duration_s if substance in conditions.contents else USUAL_SETTLING_S
    steps = span_s / min(conditions.quality_step_s, network.times.pattern_step_s)
    switches = 4 * len(network.pumps) * span_s / DAY_S
    return (200 + steps + switches) * (6e-6 + 2.5e-7 * len(network.node_ids))


def known_quality(run: Run, substance: Substance) -> Quality | None:
    """Return what `quality_of` has already found for a run."""
    return run.qualities.get((substance, run.conditions))


def simulate_quality(
    network: Network, conditions: Conditions, orders: Orders, substance: Substance
) -> Quality:
    """Simulate a substance under some orders."""
    with QualitySolver(network, substance) as solver:
        if (contents := conditions.contents.get(substance)) is not None:
            return solver.followed(conditions, orders, contents)
        return solver.settled(conditions, orders)


class QualitySolver(Simulator):
    """Runs the quality solver in step with the hydraulics."""

    def __init__(self, network: Network, substance: Substance) -> None:
        super().__init__(network)
        self._substance, project = substance, self.project
        self._per_unit = 1.0 if substance is Substance.AGE else network.units.concentration.per_si
        self._tanks = [network.node_index[name] for name in network.tanks]
        self._taps = [network.node_index[name] for name in network.consumers]
        self._first = project.nodes(NodeValue.INITIAL_QUALITY)
        if substance is Substance.AGE:
            project.call("setqualtype", WATER_AGE, "", "", "")
            project.call("setoption", Option.QUALITY_TOLERANCE, AGE_TOLERANCE_H)
        elif not network.chemical:
            project.call("setqualtype", CHEMICAL, "Chemical", "mg/L", "")
        self._first *= substance is Substance.CHEMICAL and bool(network.chemical)
        self._rows: list[tuple[int, np.ndarray, np.ndarray]] = []
        self._in_links: list[Floats] = []
        self._lowest_heads = np.full(len(self._tanks), np.inf)

    def followed(self, conditions: Conditions, orders: Orders, contents: Contents) -> Quality:
        """Follow the substance over the horizon, from `contents`."""
        at_nodes = self._fill(contents)
        for second in self._steps(conditions, orders):
            self._record(second, has_links=True)
            if second >= conditions.duration_s:
                self._rows[0][1][:] = at_nodes
                return self._recorded(conditions.duration_s + 1, 0)
        return self._broken_off()

    def settled(self, conditions: Conditions, orders: Orders) -> Quality:
        """Repeat the horizon, and record the repeats that follow once the substance has settled.

        Level rules seldom repeat from day to day. They get four weeks, of which the last counts,
        and a chemical gets more for as long as it moves from week to week.
        """
        once_s = conditions.duration_s
        day_s, week_s = (once_s * math.ceil(span_s / once_s) for span_s in (DAY_S, WEEK_S))
        is_age = self._substance is Substance.AGE
        usual_s = week_s * max(2, round(USUAL_SETTLING_S / week_s))
        most_s = usual_s if is_age else max(usual_s, week_s * (LONGEST_SETTLING_S // week_s))
        ends: list[tuple[Floats, Floats]] = []
        from_s, until_s = math.inf, math.inf
        for second in self._steps(*_repeated(conditions, orders, most_s // once_s)):
            if from_s == math.inf and second >= len(ends) * day_s:
                now_s = len(ends) * day_s
                ends.append((self._values(), self.project.nodes(NodeValue.HEAD)[self._tanks]))
                if len(ends) > 2 and self._is_still(*ends[-2:]) and self._is_still(*ends[-3:-1]):
                    from_s, until_s = now_s, now_s + day_s
                elif now_s >= most_s - week_s or (
                    now_s >= usual_s - week_s and self._has_levelled(ends, week_s // day_s)
                ):
                    from_s, until_s = now_s, min(now_s + week_s, most_s)
            if second >= from_s:
                self._record(second, has_links=not self._rows)
            if second >= until_s:
                return self._recorded(once_s, int(until_s))
        return self._broken_off()

    def _is_still(self, before: tuple[Floats, Floats], after: tuple[Floats, Floats]) -> bool:
        changes, size = np.abs(after[0] - before[0]), after[0][self._tanks + self._taps].max()
        return bool(
            np.all(changes[self._tanks] <= _STILL_IN_TANKS * size)
            and np.all(changes[self._taps] <= _STILL_AT_TAPS * size)
            and np.all(np.abs(after[1] - before[1]) * self.project.m_per_unit <= _STILL_M)
        )

    def _has_levelled(self, ends: list[tuple[Floats, Floats]], days: int) -> bool:
        values = np.array([at_nodes[self._tanks] for at_nodes, _ in ends[-2 * days :]])
        change = np.abs(values[days:].mean(axis=0) - values[:days].mean(axis=0))
        return bool(np.all(change <= _STILL_A_WEEK * values.max(initial=0)))

    def _steps(self, conditions: Conditions, orders: Orders) -> Iterator[int]:
        project, handle, network = self.project, self.project.handle, self.network
        conditions = replace(conditions, step_s=conditions.quality_step_s, last_look_s=0)
        if self._substance is Substance.CHEMICAL:
            dosed = dosings_in(project) if conditions.concentrations else {}
            for name, value in conditions.concentrations.items():
                self._first[node := network.node_index[name]] = value * self._per_unit
                if node in dosed:
                    project.call("setnodevalue", node + 1, NodeValue.SOURCE_STRENGTH, 0.0)
        for node, value in enumerate(self._first.tolist(), 1):
            project.call("setnodevalue", node, NodeValue.INITIAL_QUALITY, value)
        change_levels = self.begin_with(conditions, orders)
        project.call("openQ")
        project.call("initQ", 0)

        def carry_water() -> None:
            # A short hydraulic step has shortened this one too.
            epanet.EN_settimeparam(handle, Time.QUALITY_STEP, conditions.quality_step_s)
            epanet.EN_nextQ(handle)
            if change_levels:
                change_levels()

        for count, second in enumerate(self.solutions(conditions, carry_water)):
            if count > 2 * MAX_EXTRA_STEPS_AN_HOUR * (DAY_S + second) / HOUR_S:
                return
            epanet.EN_runQ(handle)
            yield second

    def close(self) -> None:
        if self.project.handle:
            epanet.EN_closeQ(self.project.handle)
        super().close()

    def _fill(self, contents: Contents) -> Floats:
        """Set the first values, and return those that the nodes really have.

        EPANET fills a pipe from its end node. A junction holds no water, so each is given the mean
        of the pipes that end at it, and pipes are turned to share a junction with few others.
        """
        network, project, index = self.network, self.project, self.network.node_index
        first = self._first.copy()
        if given := [name for name in contents.nodes if name in index]:
            values = [contents.nodes[name] * self._per_unit for name in given]
            first = np.array(values)[nearest_of(network, given)]
        sources = [index[name] for name in network.reservoirs]
        first[sources] = self._first[sources]
        sizes = project.links(LinkValue.LENGTH) * project.links(LinkValue.DIAMETER) ** 2
        amounts, held = np.zeros((2, len(first)))
        held[len(network.junctions) :] = np.inf
        pipes = (network.link_index[name] for name in contents.pipes if name in network.links)
        names = list(network.links)
        project.call("closeH")
        for pipe in sorted(pipes, key=lambda pipe: -sizes[pipe]):
            start, end = network.link_ends[:, pipe].tolist()
            if held[start] < held[end]:
                start, end = end, start
                project.call("setlinknodes", pipe + 1, start + 1, end + 1)
            amounts[end] += sizes[pipe] * contents.pipes[names[pipe]] * self._per_unit
            held[end] += sizes[pipe]
        project.call("openH")
        has_pipes = (held > 0) & (held < np.inf)
        self._first = np.divide(amounts, held, out=first.copy(), where=has_pipes)
        return first

    def _values(self) -> Floats:
        return self.project.nodes(NodeValue.QUALITY)

    def _record(self, second: int, has_links: bool) -> None:
        rows = self._values(), self.project.nodes(NodeValue.DEMAND)
        values, demands = (row.astype(np.float32) for row in rows)
        self._rows.append((second, values, demands))
        heads = self.project.nodes(NodeValue.HEAD)[self._tanks]
        self._lowest_heads = np.minimum(self._lowest_heads, heads)
        if has_links:
            self._in_links.append(self.project.links(LinkValue.QUALITY))

    def _recorded(self, once_s: int, settling_s: int) -> Quality:
        times_s, values, demands = map(np.array, zip(*self._rows, strict=True))
        demands[:, len(self.network.junctions) :] = 0
        heads_m = self._lowest_heads * self.project.m_per_unit
        levels_m = heads_m - self.network.elevation_m[self._tanks]
        lowest = zip(self.network.tanks.values(), levels_m, strict=True)
        return Quality(
            self.network,
            times_s % once_s,
            np.append(np.diff(times_s), 0),
            values / self._per_unit,
            demands.clip(0) * self.project.m3s_per_unit,
            np.array(self._in_links) / self._per_unit,
            settling_s,
            tuple(tank.id for tank, level_m in lowest if level_m < tank.min_level_m + _EMPTY_M),
        )

    def _broken_off(self) -> Quality:
        nodes, links = len(self.network.node_ids), len(self.network.links)
        self._rows = [(0, np.full(nodes, np.nan), np.zeros(nodes))]
        self._in_links = [np.full(links, np.nan)]
        return self._recorded(1, 0)


def _repeated(conditions: Conditions, orders: Orders, count: int) -> tuple[Conditions, Orders]:
    once_s, start = conditions.duration_s, conditions.start
    offsets_s = range(0, count * once_s, once_s)

    def again(steps: Steps) -> Steps:
        once = [(second, value) for second, _, value in steps.spans(once_s)]
        return Steps.of((n + s, v) for n in (offsets_s if once[1:] else [0]) for s, v in once)

    end, outages = start + timedelta(seconds=once_s), []
    for outage in conditions.outages:
        since, until = max(outage.start, start), min(outage.until or end, end)
        if (since, until) == (start, end):
            outages.append(replace(outage, until=None))
        elif since < until:
            shifts = (timedelta(seconds=n) for n in offsets_s)
            outages += [replace(outage, start=since + by, until=until + by) for by in shifts]
    longer = replace(
        conditions,
        duration_s=count * once_s,
        cycle_s=once_s,
        demand_factors={zone: again(each) for zone, each in conditions.demand_factors.items()},
        outages=tuple(outages),
    )
    changes = [*((0, rule) for rule in orders.level_rules), *orders.level_changes]
    repeats_s = offsets_s if orders.level_changes else ()
    return longer, Orders(
        {link: again(steps) for link, steps in orders.schedule.items()},
        orders.level_rules,
        [(n + second, rule) for n in repeats_s for second, rule in changes if second < once_s],
    )
