"""A calibration in words and tables, for the terminal and for the report."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from daemon.reports.blocks import Block, Heading, Notice, Table
from daemon.reports.text import blocks_text
from daemon.reports.units import Unit, Units
from daemon.site.model import Site
from daemon.studies.calibration.answer import CalibrationAnswer, Period
from daemon.studies.calibration.figures import Figures
from twin.calibration.findings import ParameterEstimate, SensorFault
from twin.errors import some

PERCENT = Unit("%", 100)
_VERDICTS = {
    "better": "The calibrated model follows the days held out better than the file did.",
    "unchanged": "The record calls for no change to the model.",
    "no better": "The calibrated model follows the days held out no better than the file did. "
    "Keep the file, unless the changes below agree with what you know.",
    "worse": "The fit is worse than the file on the days held out, so no model was written. The "
    "network may have changed during these days, or be wrong in a way that is not fitted.",
}


def calibration_text(site: Site, answer: CalibrationAnswer) -> str:
    blocks = [f"{site.name}: {periods(site, answer)}", *summary(answer), *details(site, answer)]
    if answer.written:
        blocks.append(f"The model is {answer.written}.")
    return blocks_text(blocks)


def periods(site: Site, answer: CalibrationAnswer) -> str:
    def words(period: Period) -> str:
        first, last = (at.astimezone(site.tzinfo) for at in (period.first, period.last))
        return f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} ({period.instants:,} instants)"

    return f"fitted to {words(answer.fitted)}, tested on {words(answer.held_out)}"


def summary(answer: CalibrationAnswer) -> Iterator[Block]:
    if answer.failure:
        yield Notice(f"The calibration failed, and no model was written: {answer.failure}.")
    elif answer.outcome in ("better", "unchanged"):
        yield _VERDICTS[answer.outcome]
    else:
        yield Notice(_VERDICTS[answer.outcome])
    if answer.outcome == "unchanged" and not answer.confirmed:
        yield Notice("Nor does it confirm any of its values: see below for the meters that would.")
    if not answer.has_settled:
        yield Notice("The fit did not settle, so its values and ranges are uncertain.")
    if far := [each.signal for each in answer.errors if each.is_far]:
        yield Notice(
            f"Still far from the record: {some(far)}. Look for a closed valve, another valve "
            "setting, a wrong elevation, a missing main or a large consumer near there."
        )
    if any(each.doubt for each in answer.changes if each.kind != "roughness"):
        yield Notice(
            "Some changes are uncertain: the record needs a change there, but cannot say how much "
            "of it is the pump's, the tank's or the pipes'."
        )
    if factors := [f"{f:.2f} around {name}" for name, f in answer.demand_factors.items()]:
        yield Notice(
            f"The fit takes demand to be the file's times {some(factors)}. The file's demands are "
            "kept. If they are right and no flow is metered there, it is the pumps and tanks that "
            "are out, by as much."
        )
    if answer.assumed:
        yield f"Not recorded, and so taken from the file's rules: {some(answer.assumed)}."


def details(site: Site, answer: CalibrationAnswer) -> Iterator[Block]:
    figures = Figures(site)
    if answer.errors:
        yield from (Heading("Errors on the days held out"), error_table(site, answer))
    if answer.changes:
        yield Heading(
            "Changes" + " that were not written" * (answer.outcome in ("worse", "failed"))
        )
        rows = [[figures.name(f), *figures.change(f), _remark(f)] for f in answer.changes]
        yield Table(["Value", "Before", "After", "95% range", "Note"], rows)
    if answer.sensors:
        yield Heading("Sensors to check")
        rows = [[each.signal, _fault(site, each)] for each in answer.sensors]
        yield Table(["Signal", "Finding"], rows, left=2)
    if answer.undetermined:
        yield Heading("Left alone, as the record cannot determine them")
        yield Table(["Value", "What would"], list(_undetermined(figures, answer.undetermined)), 2)


def error_table(site: Site, answer: CalibrationAnswer) -> Table:
    """A row for each kind of signal."""
    rows = []
    for quantity in ("level", "flow", "pressure", "power"):
        if each := [error for error in answer.errors if error.quantity == quantity]:
            unit, worst = error_unit(site, quantity), max(each, key=lambda error: error.after)
            both = np.sqrt(np.mean([(e.before**2, e.after**2) for e in each], axis=0))
            cells = [*map(unit.text, both), f"{worst.signal} {unit.text(worst.after)}"]
            rows.append([f"{quantity.capitalize()} ({len(each)})", *cells])
    return Table(["RMS of", "Before", "After", "Worst after"], rows)


def error_unit(site: Site, quantity: str) -> Unit:
    units = Units.of(site)
    unit = {"level": units.level, "pressure": units.pressure}.get(quantity)
    return Unit(unit.symbol, unit.per_si, 2) if unit else PERCENT


def _remark(finding: ParameterEstimate) -> str:
    factors = {"heads": finding.head_factor, "flows": finding.flow_factor}
    parts = [f"{what} x {f:.3f}" for what, f in factors.items() if f not in (None, 1)]
    if finding.doubt == "bound":
        parts.append("at the fit's bound: suspect another fault")
    elif finding.doubt:
        parts.append("uncertain" + f"; record {finding.meter}" * bool(finding.meter))
    return ", ".join(parts)


def _fault(site: Site, each: SensorFault) -> str:
    if each.value is None or each.low is None or each.high is None:
        return {
            "disagrees": "Disagrees with all the others, or the model is wrong there. Left out.",
            "dead": "Does not follow its pump's starts and stops. Left out.",
            "frozen": "Stands still or out of range for long spells, which were left out.",
        }[each.fault]
    unit, three = PERCENT, [each.value - 1, each.low - 1, each.high - 1]
    quantity = each.signal.rpartition(".")[2]
    if each.fault == "offset":
        others = {"flow": Units.of(site).flow, "power": Unit("kW")}
        unit, three = (
            others.get(quantity, error_unit(site, quantity)),
            [each.value, each.low, each.high],
        )
    way, sign = ("high", 1) if three[0] > 0 else ("low", -1)
    low, high = sorted(sign * end for end in three[1:])
    words = f"Reads {unit.text(abs(three[0]))} {way} ({unit.text(low)} to {unit.text(high)})"
    return words + (", or its elevation is wrong." if quantity in ("level", "pressure") else ".")


def _undetermined(figures: Figures, findings: Sequence[ParameterEstimate]) -> Iterator[list[str]]:
    """Those that lack the same kind of thing share a row."""
    shared: dict[tuple[str, str], list[str]] = defaultdict(list)
    slight = [each for each in findings if each.doubt == "slight"]
    for each in findings:
        if each.doubt == "idle":
            shared["Curve and efficiency of", "Days on which it runs"].append(each.name)
        elif each.doubt == "impossible":
            yield [figures.name(each), f"A check of {each.meter}, which no real pump could give"]
        elif each.meter == f"{each.name}.power":
            shared["Efficiency of", "A power meter on it"].append(each.name)
        elif each.doubt != "slight":
            yield [figures.name(each), f"Recording {each.meter}" if each.meter else "More days"]
    for (what, remedy), names in shared.items():
        yield [f"{what} {some(names)}", remedy]
    if count := sum(len(each.pipes or ()) for each in slight):
        yield [f"Roughness of {count:,} pipe{'s' * (count > 1)} with little loss", "A hydrant test"]
