"""What a plan can do with an asset that is switched by moving its start and stop levels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from twin.formulation.constraint import Constraint, Kind, Live, Observed, Quantity, Wording, events
from twin.formulation.constraints.switching import switches
from twin.formulation.margin import Margin
from twin.formulation.problem import Asset, Problem
from twin.formulation.rows import AT_LEAST, AT_MOST, Row, SwitchLevels
from twin.hydraulics.run import Run
from twin.steps import Schedule, Steps

_LATE = "late:{place}", "{place} cannot be switched when it should be"


@dataclass(frozen=True)
class _WithinEnvelope(Constraint):
    problem: Problem
    asset: Asset
    levels: SwitchLevels

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        for asset in problem.assets:
            if envelope := asset.envelope:
                levels_m = (
                    envelope.high.start_m,
                    envelope.low.stop_m,
                    envelope.floor_m,
                    envelope.top_m,
                )
                yield cls(
                    asset.id, problem, asset, SwitchLevels(asset.id, envelope.tank, *levels_m)
                )

    def observe(self, run: Run, schedule: Schedule) -> Observed | None:
        levels, of_starts = self.levels, self.kind.sense == AT_MOST
        made = switches(self.problem, self.asset, schedule[self.place])
        found = ((s, run.level_at_m(levels.tank, s)) for s, on in made if on == of_starts)
        return events(found, levels.start_under_m if of_starts else levels.stop_over_m)

    def rows(self) -> Iterator[Row]:
        yield self.levels

    def lifted(self, problem: Problem) -> Problem:
        return problem.with_asset(self.place, envelope=None)

    def is_soft(self, breach: Margin, in_shortage: bool) -> bool:
        """An order or an outage may ask for a switch that the asset's levels make only later."""
        return bool(self.asset.windows)

    @property
    def tolerance(self) -> float:
        return 0.02  # the PLC then switches a little later


class StartLevel(_WithinEnvelope):
    """An asset that is worked by its level setpoints is not started into a nearly full tank."""

    kind = Kind(
        "level for a start",
        Quantity.SWITCH_LEVEL,
        AT_MOST,
        Live.AT_DISPATCH,
        Wording(
            breach="{place} is to start at {when} with its tank at {value}, but its level "
            "setpoints can start it only below {bound}",
            alarm=_LATE,
        ),
    )


class StopLevel(_WithinEnvelope):
    """An asset that is worked by its level setpoints is not stopped with its tank nearly empty."""

    kind = Kind(
        "level for a stop",
        Quantity.SWITCH_LEVEL,
        AT_LEAST,
        Live.AT_DISPATCH,
        Wording(
            breach="{place} is to stop at {when} with its tank at {value}, but its level "
            "setpoints can stop it only above {bound}",
            alarm=_LATE,
        ),
    )


class _UntilThePlcSwitches(_WithinEnvelope):
    def observe(self, run: Run, schedule: Schedule) -> Observed | None:
        """Give the tank's level at both ends of each step in the state that the PLC would end.

        An asset that begins beyond its level, as at a takeover, is held to it once it has switched.
        """
        sense, levels, steps = self.kind.sense, self.levels, schedule[self.place]
        bound_m, levels_m = levels.floor_m if sense > 0 else levels.top_m, run.level_m(levels.tank)
        is_so = _states(self.asset, steps, run) == (sense == AT_MOST)
        if sense * (levels_m[0] - bound_m) < 0:
            is_so &= ~np.logical_and.accumulate(is_so)
        is_so[1:] |= is_so[:-1].copy()
        return Observed(run.times_s[is_so], levels_m[is_so], bound_m) if is_so.any() else None


def _states(asset: Asset, steps: Steps, run: Run) -> np.ndarray:
    rows = np.maximum(np.searchsorted(steps.times_s, run.times_s, side="right") - 1, 0)
    return np.asarray(np.take(steps.values, rows) != asset.values[0])


class RestLevel(_UntilThePlcSwitches):
    """An asset that is worked by its level setpoints does not rest under its lowest start level."""

    kind = Kind(
        "level for a rest",
        Quantity.SWITCH_LEVEL,
        AT_LEAST,
        Live.AT_DISPATCH,
        Wording(
            breach="{place} is to rest at {when} with its tank at {value}, but its level "
            "setpoints start it at {bound}",
            alarm=_LATE,
        ),
    )


class RunLevel(_UntilThePlcSwitches):
    """An asset that is worked by its level setpoints does not run over its highest stop level."""

    kind = Kind(
        "level for a run",
        Quantity.SWITCH_LEVEL,
        AT_MOST,
        Live.AT_DISPATCH,
        Wording(
            breach="{place} is to run at {when} with its tank at {value}, but its level "
            "setpoints stop it at {bound}",
            alarm=_LATE,
        ),
    )
