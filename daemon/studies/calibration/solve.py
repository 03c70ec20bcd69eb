"""A whole calibration, from a site and two dates to a model and a report."""

from __future__ import annotations

from datetime import date
from pathlib import Path

from daemon.reports.files import write_output
from daemon.site.derived.own_files import check_outputs, network_bytes
from daemon.site.model import Site
from daemon.studies.calibration.answer import CalibrationAnswer, answer_of
from daemon.studies.calibration.problem import read_history
from daemon.studies.calibration.report import calibration_report
from daemon.studies.replay.sources import Source
from twin.calibration.calibrate import OnProgress, calibrate
from twin.hydraulics.inp_file import decode_inp
from twin.hydraulics.reading import network_from_text
from twin.hydraulics.revision import revised_file


def calibrate_site(
    site: Site,
    first: date,
    last: date,
    out: Path | None,
    report: Path | None = None,
    *,
    source: Source | None = None,
    on_progress: OnProgress = lambda _: None,
) -> CalibrationAnswer:
    """A fit that failed, or that does worse than the file, is reported and not written."""
    check_outputs(site, (out, "the calibrated model"), (report, "the report"))
    original = network_bytes(site)
    on_progress("Reading the history")
    history, columns = read_history(site, first, last, source)
    made = calibrate(history, on_progress)
    if made.outcome in ("worse", "failed"):
        out = None
    if out:
        model = revised_file(original, site.network, made.revision)
        network_from_text(decode_inp(model, str(out))[0], str(out))  # EPANET must open it
        write_output(out, model)
    answer = answer_of(history, made, out, columns)
    if report:
        write_output(report, calibration_report(site, answer, made))
    return answer
