"""Find what would spoil a plan: in the network file, the prices, or a day under its rules."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from daemon.commissioning.onboarding.finding import Finding
from daemon.problems.breaches import clock_text
from daemon.problems.schedule.diagnosis import bar_text, cause_text, lacks_capacity
from daemon.problems.schedule.problem import offline_problem
from daemon.site.derived.carbon import carbon_faults
from daemon.site.derived.floors import least_reserve_m
from daemon.site.derived.required import missing_for_a_plan, missing_for_the_daemon, missing_units
from daemon.site.derived.signals import signals_of
from daemon.site.derived.tags import listed_signals
from daemon.site.model import Site
from daemon.site.sections.water import Tank
from twin.decoding import read_bytes
from twin.errors import some
from twin.formulation.evaluate import Outcome, evaluate
from twin.formulation.problem import Problem
from twin.hydraulics.inp_file import LIMIT_MB, MOST_WORDS, decode_inp, overlong_patterns
from twin.hydraulics.lowest import CUT_OFF_M
from twin.hydraulics.model import MORE_TRIALS
from twin.hydraulics.run import Run
from twin.hydraulics.trouble import trouble_in
from twin.schedule.diagnosis.proofs import prove


def file_findings(site: Site) -> Iterator[Finding]:
    """Yield what the network file lacks for planning, such as demand, tanks or controls."""
    network, times = site.network, site.network.times
    if code_page := decode_inp(read_bytes(site.network_file, LIMIT_MB), network.name)[1]:
        ids = [name for name in (*network.node_ids, *network.links) if not name.isascii()]
        yield Finding(
            "code-page",
            f"The network file is not Unicode, and was read as {code_page}."
            + f" If these ids look wrong, save it as UTF-8: {some(ids)}." * bool(ids),
        )
    if long := [str(index + 1) for index in overlong_patterns(network.text)]:
        yield Finding(
            "long-line",
            f"Line {some(long)} of the network file is too long for EPANET, which drops its end. "
            "Hydrohelm reads the whole pattern. For EPANET itself to agree, put at most "
            f"{MOST_WORDS - 1} factors on a line.",
        )
    if not times.duration_s:
        yield Finding(
            "zero-duration",
            "The network file describes one moment. It is run for a day all the same, so make "
            "sure that it has demand patterns, and controls for its pumps.",
        )
    if not network.consumers:
        yield Finding("no-demand", "No junction has any demand.")
    if not (site.pumps or site.valves or site.allocation or site.rationing):
        yield Finding("nothing-to-plan", "There is no pump or valve to schedule.")
    elif site.pumps and not network.tanks:
        yield Finding("no-storage", "There is no tank, so pumping cannot move to cheaper hours.")
    if loose := [name for name in site.pumps if name not in network.ruled_links]:
        yield Finding(
            "no-local-rules",
            f"Nothing in the network file starts or stops {some(loose)}. Savings are measured "
            "against the file's rules, so add those that the PLC follows.",
        )


def missing_key_findings(site: Site) -> Iterator[Finding]:
    """Yield each missing key that `plan` needs, or that `run` needs if the site has servers."""
    faults = [*missing_for_a_plan(site, None)] if site.pumps or site.valves else []
    if site.connections:
        signals = dict.fromkeys([*signals_of(site)[0], *listed_signals(site)])
        faults = [*missing_for_the_daemon(site), *missing_units(site, signals)]
        faults += carbon_faults(site)
    for key, cause in faults:
        yield Finding("missing-key", f"{key}: {cause}.", "error")


def price_findings(site: Site, problem: Problem, has_site_file: bool) -> Iterator[Finding]:
    """Yield warnings on prices that are missing, flat, or still those of the example."""
    if not site.network.pumps:
        return
    if not has_site_file or not site.tariffs:
        yield from _energy_section(site)
    elif any(keys.is_the_example for keys in site.tariffs.values()):
        yield Finding("no-prices", "The prices are still the example's. Put in your own.")
    for meter in problem.rates.meters:
        if meter.load.guessed_from_s is not None:
            when = clock_text(problem.conditions, meter.load.guessed_from_s)
            yield Finding(
                "load-ends",
                f"The load or solar of {meter.name} is missing from {when}; another day stands in.",
            )
    if any(_has_price_tag(site, name) for name in site.tariffs):
        return  # the rest of the price arrives only when the daemon runs
    meters = problem.rates.meters
    free = [meter for meter in meters if not any(meter.price_per_kwh.values) and not meter.charges]
    if site.tariffs and free:
        pumps = [pump for meter in free for pump in meter.pumps]
        yield Finding("free-pumps", f"These pumps run at no cost: {some(pumps)}.")
    is_flat = all(len(set(m.price_for(0).values)) == 1 and not m.charges for m in meters)
    if is_flat and len(free) < len(meters):
        yield Finding("flat-prices", "Power costs the same all day, so timing saves little.")
    for meter in meters:
        if meter.guessed_from_s is not None:
            when = clock_text(problem.conditions, meter.guessed_from_s)
            yield Finding(
                "prices-end",
                f"The prices of {meter.name} are missing from {when}; estimates are used instead.",
            )


def _has_price_tag(site: Site, tariff: str) -> bool:
    return tariff in site.tags and site.tags[tariff].price is not None


def _energy_section(site: Site) -> Iterator[Finding]:
    priced = {name: pump for name, pump in site.network.pumps.items() if pump.price_per_kwh}
    flat = [name for name, pump in priced.items() if not pump.price_pattern]
    if not priced and site.assumptions:
        yield Finding(
            "no-prices",
            "The file has no prices, so the cost is that of an example tariff. `hydrohelm init` "
            "writes a site file, where yours go under [tariffs].",
        )
    if 0 < len(flat) < len(priced):
        yield Finding(
            "no-tariff-pattern",
            f"These pumps have no tariff pattern, though others do: {some(flat)}.",
        )


def water_findings(site: Site, own: Outcome, has_site_file: bool) -> Iterator[Finding]:
    """Yield what goes wrong in `own`, the day under the network file's own rules."""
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
        lacking = site.units.volume.text(run.shortfall_m3)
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
        worst, unit = low[0], own.problem.network.units.pressure
        at_s = int(own.run.times_s[own.run.pressure_m(worst).argmin()])
        yield Finding(
            "low-pressure",
            f"Under the file's own rules, pressure is already too low at {some(low)}. {worst} has "
            f"{unit.text(lowest[worst])} at {clock_text(own.problem.conditions, at_s)}, against a "
            f"minimum of {unit.brief(floors_m[worst])}.",
        )


def plan_findings(site: Site, own: Outcome) -> Iterator[Finding]:
    """Yield what can be proved, without a search, to rule out every plan.

    `own` is the day under the network file's own rules.
    """
    if not own.problem.assets:
        return
    diagnosis = prove(own)
    for bar in diagnosis.bars:
        yield Finding("pump-cannot-run", bar_text(bar, own))
    proved = [cause for cause in diagnosis.causes if cause.is_proof]
    for cause in proved:
        text = cause_text(cause, diagnosis, own)
        code = "tank-not-kept" if lacks_capacity(cause) else "no-feasible-plan"
        yield Finding(code, f"No plan can keep every limit. {text}")
    if site.assumptions and not proved:
        yield from _usual_tanks(site, own)


def _usual_tanks(site: Site, own: Outcome) -> Iterator[Finding]:
    """Try the usual tank limits, since without a site file they were relaxed so as to be met."""
    shapes = site.network.tanks
    usual = {n: Tank(may_fill=True, min_level_m=least_reserve_m(shapes[n])) for n in site.tanks}
    tanks = offline_problem(site.model_copy(update={"tanks": usual})).tanks
    own = evaluate(replace(own.problem, tanks=tanks), own.schedule, own.run)
    diagnosis = prove(own)
    for cause in filter(lacks_capacity, diagnosis.causes):
        yield Finding("tank-not-kept", cause_text(cause, diagnosis, own))
