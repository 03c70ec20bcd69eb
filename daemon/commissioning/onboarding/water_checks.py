"""What a day under the file's own rules shows to be wrong with the network."""

from collections.abc import Iterator, Mapping

from daemon.commissioning.onboarding.finding import Finding
from daemon.problems.breaches import clock_text
from daemon.site.model import Site
from twin.errors import some
from twin.formulation.evaluate import CUT_OFF_M, Outcome
from twin.hydraulics.model import MORE_TRIALS
from twin.hydraulics.run import Run
from twin.hydraulics.trouble import trouble_in


def water_findings(site: Site, own: Outcome, has_site_file: bool) -> Iterator[Finding]:
    """`own` is the day under the network file's own rules."""
    run, conditions = own.run, own.problem.conditions
    if run.unbalanced_at_s is not None or not run.complete:
        yield _unsolved(run)
        return  # its pressures and levels mean nothing
    if run.more_trials_at_s is not None:
        yield Finding(
            "more-trials",
            f"At {clock_text(conditions, run.more_trials_at_s)} the network does not balance in the"
            f" trials that the file allows, so it was given up to {MORE_TRIALS}. For EPANET itself"
            f" to agree, set TRIALS {MORE_TRIALS} under [OPTIONS].",
        )
    if run.shortfall_m3 > 1:
        lacking = f"{run.shortfall_m3:,.0f} m3"
        yield Finding("undelivered", f"Under the file's own rules, consumers lack {lacking} a day.")
    # Without a site file the limits were relaxed so as to be met, so the usual ones are tried.
    usual_m = dict.fromkeys(site.network.consumers, site.pressure.min_m)
    yield from _pressures(own, own.problem.min_pressure_m if has_site_file else usual_m)


def _unsolved(run: Run) -> Finding:
    if run.complete and run.unbalanced_at_s is not None:
        when = clock_text(run.conditions, run.unbalanced_at_s)
        words = f"EPANET cannot balance the network at {when}, even with more trials."
        return Finding("unbalanced", f"{words} {trouble_in(run)}")
    when = clock_text(run.conditions, int(run.times_s[-1]))
    words = f"The simulation of a day breaks off at {when}."
    return Finding("unsolved", f"{words} {trouble_in(run)}", "error")


def _pressures(own: Outcome, floors_m: Mapping[str, float]) -> Iterator[Finding]:
    lowest = {node: float(own.run.pressure_m(node).min()) for node in floors_m}
    short = sorted(
        (n for n in lowest if lowest[n] < floors_m[n]), key=lambda n: lowest[n] - floors_m[n]
    )
    if cut_off := [node for node in short if lowest[node] < CUT_OFF_M]:
        yield Finding(
            "cut-off", f"Under the file's own rules, these get no water: {some(cut_off)}."
        )
    if low := [node for node in short if lowest[node] >= CUT_OFF_M]:
        worst = low[0]
        at_s = int(own.run.times_s[own.run.pressure_m(worst).argmin()])
        yield Finding(
            "low-pressure",
            f"Under the file's own rules, pressure is already too low at {some(low)}. {worst} has "
            f"{lowest[worst]:.1f} m at {clock_text(own.problem.conditions, at_s)}, against a "
            f"minimum of {floors_m[worst]:g} m.",
        )
