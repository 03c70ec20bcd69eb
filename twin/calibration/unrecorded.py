"""Infer what the record lacks: states and settings under the file's rules, and shut tanks."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from twin.calibration.history import History
from twin.calibration.record import SampledRecord
from twin.calibration.response import CandidateModel
from twin.calibration.sampling import typical_size
from twin.calibration.unknowns import Unknowns
from twin.hydraulics.moments import Flags
from twin.hydraulics.network import LinkState
from twin.hydraulics.run import value_of
from twin.hydraulics.simulator import Simulator
from twin.steps import Floats, Steps

CLEARLY_BETTER = 0.5
MOST_TRIED = 16  # links, and tanks; each costs a pass over the record
LEVEL_NOISE_M = 0.03


def completed(history: History, unknowns: Unknowns, record: SampledRecord) -> SampledRecord:
    """Fill in the link states that were not recorded, and which full tanks were shut off.

    The file's rules give a first answer. A stale model misses its own thresholds, so each state is
    then changed wherever the opposite clearly fits the record better.
    """
    stateless, is_full = history.without_state, record.limit > 0
    if stateless or history.without_setting:
        record = _by_rules(history, record)
    if not (stateless or is_full.any()):
        return record
    with closing(CandidateModel(unknowns, np.zeros(unknowns.count))) as twin:
        misfit = _misfit(unknowns, twin, record)

        def is_better(other: SampledRecord) -> Flags:
            others = _misfit(unknowns, twin, other)
            where = others < misfit - CLEARLY_BETTER
            misfit[where] = others[where]
            return where

        for link in stateless[:MOST_TRIED]:
            ways = LinkState(True, history.usual_setting(link)), LinkState(False)
            flipped = [{**states, link: ways[states[link].open]} for states in record.states]
            rows = zip(
                is_better(replace(record, states=flipped)), flipped, record.states, strict=True
            )
            record = replace(record, states=[new if wins else old for wins, new, old in rows])
        for tank in np.argsort(-is_full.sum(axis=0))[:MOST_TRIED]:
            if (flips := is_full & (np.arange(is_full.shape[1]) == tank)).any():
                flips &= is_better(replace(record, is_shut=record.is_shut ^ flips))[:, None]
                record = replace(record, is_shut=record.is_shut ^ flips)
    # An inferred switch may belong to the step before or after.
    inferred = [link in stateless for link in record.states[0]]
    changed = np.pad(record.toggles[:, inferred].any(axis=1), 1)
    return replace(record, follows=record.follows & ~(changed[:-2] | changed[1:-1] | changed[2:]))


def _by_rules(history: History, record: SampledRecord) -> SampledRecord:
    network, stateless, unset = history.network, history.without_state, history.without_setting
    states: list[dict[str, LinkState]] = []
    with Simulator(network) as simulator:
        for row, recorded in enumerate(record.states):
            first = row - 1 if row and record.follows[row] else row
            followed = {n: s for n, s in record.states[first].items() if n not in unset}
            regulated = {n for n, s in followed.items() if n in network.valves and s.setting}
            conditions = replace(
                history.period,
                start=datetime.fromtimestamp(int(record.times_s[first]), UTC),
                duration_s=int(record.times_s[row]) - int(record.times_s[first]) + 1,
                levels_m=dict(zip(network.tanks, record.levels_m[first].tolist(), strict=True)),
                states={link: states[-1][link] for link in (*stateless, *unset) if first < row},
                regulated=frozenset(regulated),
            )
            schedule = {
                link: Steps.constant(value_of(state, network.links[link].kind, link in regulated))
                for link, state in followed.items()
            }
            ruled = simulator.run(conditions, schedule).final_states
            worked = [*stateless, *(n for n in unset if recorded[n].open and ruled[n].open)]
            states.append({**recorded, **{link: ruled[link] for link in worked}})
    return replace(record, states=states)


def _misfit(unknowns: Unknowns, twin: CandidateModel, record: SampledRecord) -> Floats:
    """Return the misfit by instant, on a scale at which a stale model still counts as near."""
    tanks, count = unknowns.network.tanks.values(), len(record.meters)
    read = twin.read(record, record.levels_m, unknowns.demand.modelled(record))
    scales = [
        3.0 if quantity == "pressure" else 0.3 * typical_size(readings)
        for (_, quantity), readings in zip(record.meters, record.readings.T, strict=True)
    ]
    errors = [(record.readings - read[:, :count]) / scales]
    areas_m2 = np.array([tank.capacity_m3 / (tank.range_m or 1) + 1e-3 for tank in tanks])
    per_m = areas_m2 / record.steps_s[:, None]
    gained_m3s = np.diff(record.levels_m, axis=0, prepend=np.nan) * per_m
    gained_m3s[~(record.is_known & record.follows[:, None])] = np.nan
    blur_m3s = [0.3 * typical_size(column) for column in gained_m3s.T] + LEVEL_NOISE_M * per_m
    for shift in (0, -1):  # the steps before and after
        gained, blur = np.roll([gained_m3s, blur_m3s], shift, axis=1)
        errors.append((gained - read[:, count:]) / blur)
    misfit = np.nansum(np.log1p(np.hstack(errors) ** 2), axis=1)
    return np.where(np.isnan(read).all(axis=1), np.inf, misfit)
