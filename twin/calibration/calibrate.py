"""Calibrate a network: from a history to a revision of the model, and the evidence for it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from threadpoolctl import threadpool_limits

from twin.calibration.findings import Findings, ParameterEstimate, SensorFault, sensor_faults
from twin.calibration.fit import Fit, FitError, fit, fit_demand
from twin.calibration.held_out import SignalComparison, compared, first_held_out, nearer, predicted
from twin.calibration.history import History
from twin.calibration.record import SampledRecord, record_of
from twin.calibration.response import scatter_patterns
from twin.calibration.suspects import zeroed
from twin.calibration.unknowns import OF_DEMAND, Unknowns
from twin.calibration.unrecorded import completed
from twin.hydraulics.revision import Revision, revised
from twin.steps import Floats

CalibrationOutcome = Literal["better", "unchanged", "no better", "worse", "failed"]
OnProgress = Callable[[str], None]

FAR_DEMAND = 1.4
NOTICEABLE = 0.05  # a change in the errors, as a logarithm


@dataclass(frozen=True, eq=False)
class Calibration:
    """A revision of the network, what it rests on, and how it did on the days held out."""

    outcome: CalibrationOutcome
    fitted_s: Floats  # the instants
    held_out_s: Floats
    revision: Revision = field(default_factory=Revision)
    findings: Sequence[ParameterEstimate] = ()
    sensors: Sequence[SensorFault] = ()
    comparisons: Sequence[SignalComparison] = ()
    demand_factors: Mapping[str, float] = field(default_factory=dict)
    has_settled: bool = True
    failure: str | None = None


def calibrate(history: History, on_progress: OnProgress = lambda _: None) -> Calibration:
    """Fit the network to the first part of a history, and test the result on the rest.

    A fit that cannot be made gives the outcome "failed", with the reason.
    """
    record, from_s = record_of(history), history.period.start.timestamp()
    days = [history.period.local(at_s - from_s).toordinal() for at_s in record.times_s]
    cut = first_held_out(np.array(days))
    try:
        with threadpool_limits(1):  # the matrices are small, and threads only wait for one another
            return _calibrated(history, record, cut, on_progress)
    except (FitError, np.linalg.LinAlgError) as error:
        return Calibration("failed", record.times_s[:cut], record.times_s[cut:], failure=str(error))


def _calibrated(
    history: History, record: SampledRecord, cut: int, on_progress: OnProgress
) -> Calibration:
    unknowns = Unknowns(history.network, record.meters)
    screened = zeroed(history.network, completed(history, unknowns, record))
    learned, held = screened.record.part(slice(cut)), screened.record.part(slice(cut, None))
    unknowns = Unknowns(history.network, record.meters, scatter_patterns(unknowns, learned))
    found = fit(unknowns, learned, history.at_unknown_speed, on_progress)
    findings = Findings(unknowns, found, history.at_unknown_speed)
    on_progress("Testing on the days held out")
    comparisons = _tested(unknowns, found, findings.revision, held)
    outcome, far = _outcome(findings.revision, comparisons), sum(c.is_far for c in comparisons)
    failure = None
    if outcome in ("unchanged", "no better") and far > len(comparisons) / 2:
        outcome = "failed"
        failure = f"the model stays far from {far} of the {len(comparisons)} signals tested"
    return Calibration(
        outcome,
        learned.times_s,
        held.times_s,
        findings.revision,
        findings.all,
        list(sensor_faults(unknowns, found, screened)),
        comparisons,
        _far_demands(unknowns, found),
        found.has_settled,
        failure,
    )


def _tested(
    unknowns: Unknowns, found: Fit, revision: Revision, held: SampledRecord
) -> list[SignalComparison]:
    """Compare the old and the revised model on held-out days, each with its own best demand."""
    held = held.without(found.suspects, list(unknowns.network.tanks))
    new = Unknowns(revised(unknowns.network, revision), unknowns.meters)
    values, sensors = np.zeros(new.count), np.zeros(unknowns.count)
    for kind in OF_DEMAND:
        values[new[kind]] = found.estimate.values[unknowns[kind]]
    for kind in ("level", "offset", "gain"):
        values[new[kind]] = sensors[unknowns[kind]] = found.found[unknowns[kind]]
    before = after = predicted(new, held, values, found.noise)
    if revision != Revision():
        own, noise = fit_demand(unknowns, found.record, sensors)
        borrowed = own.copy()
        for kind in OF_DEMAND:
            borrowed[unknowns[kind]] = values[new[kind]]
        # A wrong model bends its usual day to suit some signals, at the cost of others.
        before = nearer(held, *(predicted(unknowns, held, each, noise) for each in (own, borrowed)))
    return list(compared(unknowns, held, before, after))


def _far_demands(unknowns: Unknowns, found: Fit) -> dict[str, float]:
    """Return each zone's demand over the file's where they differ much, by largest consumer."""
    consumers = (
        unknowns.network.node_ids[column.argmax()] for column in unknowns.demand.mean_m3s.T
    )
    factors = zip(
        consumers, np.exp(found.estimate.values[unknowns["demand"]]).tolist(), strict=True
    )
    return {name: factor for name, factor in factors if not 1 / FAR_DEMAND < factor < FAR_DEMAND}


def _outcome(revision: Revision, comparisons: Sequence[SignalComparison]) -> CalibrationOutcome:
    """Judge the revision. One signal that is mended counts, however many were right already."""
    if revision == Revision():
        return "unchanged"
    gain = sum(each.gain for each in comparisons) / np.sqrt(len(comparisons) or 1)
    return "better" if gain > NOTICEABLE else "worse" if gain < -2 * NOTICEABLE else "no better"
