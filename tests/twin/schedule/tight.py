"""A problem whose limits a known schedule only just keeps, so that it is surely feasible."""

from dataclasses import replace

from twin.formulation.constraints.sources import (
    MaximumVolume,
    MinimumVolume,
    PowerCap,
    SourceCapacity,
)
from twin.formulation.constraints.steady_output import OutputChanges, OutputRamp
from twin.formulation.constraints.tanks import TargetLevel, Turnover
from twin.formulation.evaluate import own_rules, verify
from twin.formulation.problem import TankLimits, Window
from twin.formulation.rows import Power
from twin.steps import HOUR_S, Steps


def tight_around(problem, random):
    """The outcome of that schedule: the own rules, with their switches moved at random."""
    own = own_rules(problem)
    for spread_s in (3600, 1800, 600, 120, 0):
        schedule = {name: _moved(steps, random, spread_s) for name, steps in own.schedule.items()}
        outcome = verify(own.problem, schedule)
        if (kept := verify(_tightened(outcome, random), schedule)).feasible:
            break
    return kept


def _moved(steps, random, spread_s):
    times_s = sorted(second + random.uniform(-1, 1) * spread_s for second in steps.times_s[1:])
    return Steps.of(zip([0, *times_s], steps.values, strict=True))


def _tightened(outcome, random):
    problem, run = outcome.problem, outcome.run
    network, reached = run.network, {(m.limit, m.place): m.value for m in outcome.margins}
    sources = network.reservoirs
    tight = replace(
        problem,
        assets=tuple(_asset(outcome, asset, reached, random) for asset in problem.assets),
        tanks={name: _tank(outcome, name) for name in network.tanks},
        min_pressure_m={n: max(run.pressure_m(n).min(), -1000) for n in network.consumers},
        max_pressure_m={n: max(run.pressure_m(n).max(), 0) for n in network.consumers},
    )
    for name in network.tanks:
        second = int(random.integers(1, 24)) * HOUR_S
        tight = tight.with_limits(TargetLevel(name, second, run.level_at_m(name, second)))
    for m in problem.rates.meters:
        tight = tight.with_limits(PowerCap(m.name, m.pumps, Power(m.name, m.pumps).of(run).max()))
    for name in sources:
        day = name, 0, problem.horizon_s, run.volume_m3(name)
        capacity = SourceCapacity(name, max(run.supply_m3s(name).max(), 1e-9))
        tight = tight.with_limits(capacity, MinimumVolume(*day), MaximumVolume(*day))
    loose = [kind(name, 1e3) for name in sources for kind in (OutputRamp, OutputChanges)]
    loose += [Turnover(name, 1e-9, tank) for name, tank in network.tanks.items()]
    margins = verify(tight.with_limits(*loose), outcome.schedule).margins
    return tight.with_limits(
        *(OutputRamp(m.place, (m.value + 1e-6) / HOUR_S) for m in OutputRamp.among(margins)),
        *(OutputChanges(m.place, int(m.value)) for m in OutputChanges.among(margins)),
        *(
            Turnover(m.place, m.value / 100.001, network.tanks[m.place])
            for m in Turnover.among(margins)
        ),
    )


def _asset(outcome, asset, reached, random):
    run, name = outcome.run, asset.id
    spans = outcome.schedule[name].spans(outcome.problem.horizon_s)
    windows = [Window(a + 60, b - 60, asset.is_running(v)) for a, b, v in spans if b - a > 300]
    asset = replace(
        asset,
        windows=tuple(window for window in windows if random.random() < 0.6),
        max_starts=int(reached["starts in 24 h", name]),
        min_run_s=int(60 * reached.get(("minimum run", name), 0)),
        min_rest_s=int(60 * reached.get(("minimum rest", name), 0)),
    )
    if name not in run.network.pumps or not (on := run.speeds(name) > 0).any():
        return asset
    flows_m3s = run.flow_m3s(name)[on]
    return replace(
        asset,
        min_flow_m3s=flows_m3s.min() * 0.9999,
        max_flow_m3s=flows_m3s.max() * 1.0001,
        min_suction_m=run.pressure_m(run.network.links[name].start)[on].min(),
    )


def _tank(outcome, name):
    run, usual = outcome.run, outcome.problem.tanks[name]
    levels_m = run.level_m(name)
    return TankLimits(
        levels_m.min(),
        levels_m.max(),
        end_level_m=levels_m[-1],
        may_fill=True,
        max_empty_s=usual.max_empty_s,
        max_spill_m3=usual.max_spill_m3,
    )
