"""What a calibration tells its user, and its JSON."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from daemon.reports.document import as_document
from daemon.studies.history.account import SignalAccount, accounts_of
from daemon.studies.history.columns import ColumnUse
from twin.calibration.calibrate import Calibration, CalibrationOutcome
from twin.calibration.findings import ParameterEstimate, SensorFault
from twin.calibration.history import History
from twin.steps import Floats

VERSION = 1


@dataclass(frozen=True)
class SampledPeriod:
    """The first and last of the instants that were used, and their number."""

    first: datetime
    last: datetime
    instants: int

    @classmethod
    def of(cls, times_s: Floats) -> SampledPeriod:
        """Describe a rising series of Unix times."""
        first, last = (datetime.fromtimestamp(round(at_s), UTC) for at_s in times_s[[0, -1]])
        return cls(first, last, len(times_s))


@dataclass(frozen=True)
class HeldOutError:
    """One signal's RMS error on the days held out, before and after calibration.

    It is in metres or, for flow and power, a share of what was measured.
    """

    signal: str
    quantity: str
    before: float
    after: float
    is_far: bool  # the error that is left still spoils a plan


@dataclass(frozen=True)
class CalibrationAnswer:
    """What a calibration changed, confirmed and left open, and how well it fits."""

    outcome: CalibrationOutcome
    failure: str | None
    has_settled: bool
    written: str | None
    fitted: SampledPeriod
    held_out: SampledPeriod
    errors: Sequence[HeldOutError]
    changes: Sequence[ParameterEstimate]
    confirmed: Sequence[ParameterEstimate]
    undetermined: Sequence[ParameterEstimate]
    sensors: Sequence[SensorFault]
    demand_factors: Mapping[str, float]  # by the largest consumer of each zone far from the file
    assumed: Sequence[str]  # signals that the record lacks, and the file's rules stood in for
    columns: Sequence[ColumnUse]
    signals: Sequence[SignalAccount]


def answer_of(
    history: History, made: Calibration, written: Path | None, columns: Sequence[ColumnUse]
) -> CalibrationAnswer:
    """Summarise a calibration, sorting its estimates into changed, confirmed and undetermined."""
    start = history.period.start
    kept = [each for each in made.findings if not each.is_changed]
    assumed = [f"{link}.running" for link in history.without_state]
    return CalibrationAnswer(
        made.outcome,
        made.failure,
        made.has_settled,
        str(written) if written else None,
        SampledPeriod.of(made.fitted_s),
        SampledPeriod.of(made.held_out_s),
        [
            HeldOutError(f"{c.name}.{c.quantity}", c.quantity, *c.errors, c.is_far)
            for c in made.comparisons
        ],
        [each for each in made.findings if each.is_changed],
        [each for each in kept if not each.doubt],
        [each for each in kept if each.doubt],
        made.sensors,
        made.demand_factors,
        assumed + [f"{link}.setting" for link in history.without_setting],
        columns,
        accounts_of(history.measured, start, start + timedelta(seconds=history.period.duration_s)),
    )


def calibration_document(answer: CalibrationAnswer) -> dict[str, Any]:
    """Give a calibration as JSON."""
    return as_document(answer, VERSION)
