"""What in a network file, or in the prices, would spoil a plan."""

from collections.abc import Iterator

from daemon.commissioning.onboarding.finding import Finding
from daemon.problems.breaches import clock_text
from daemon.site.derived.required import missing_for_a_plan, missing_for_the_daemon, missing_units
from daemon.site.derived.signals import signals_of
from daemon.site.derived.tags import listed_signals
from daemon.site.model import Site
from twin.decoding import read_bytes
from twin.errors import some
from twin.formulation.problem import Problem
from twin.hydraulics.inp_file import LIMIT_MB, decode_inp


def file_findings(site: Site) -> Iterator[Finding]:
    network, times = site.network, site.network.times
    if code_page := decode_inp(read_bytes(site.network_file, LIMIT_MB), network.name)[1]:
        ids = [name for name in (*network.node_ids, *network.links) if not name.isascii()]
        yield Finding(
            "code-page",
            f"The network file is not Unicode, and was read as {code_page}."
            + f" If these ids look wrong, save it as UTF-8: {some(ids)}." * bool(ids),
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
    """What `plan` would refuse, or `run` if the site has servers."""
    faults = [*missing_for_a_plan(site, None)] if site.pumps or site.valves else []
    if site.opcua or site.influx:
        signals = dict.fromkeys([*signals_of(site)[0], *listed_signals(site)])
        faults = [*missing_for_the_daemon(site), *missing_units(site, signals)]
    for key, cause in faults:
        yield Finding("missing-key", f"{key}: {cause}.", "error")


def price_findings(site: Site, problem: Problem, has_site_file: bool) -> Iterator[Finding]:
    if not site.network.pumps:
        return
    if not has_site_file or not site.tariffs:
        yield from _energy_section(site)
    elif any(keys.is_the_example for keys in site.tariffs.values()):
        yield Finding("no-prices", "The prices are still the example's. Put in your own.")
    if any(_has_price_tag(site, name) for name in site.tariffs):
        return  # the rest of the price arrives only when the daemon runs
    meters = problem.rates.meters
    free = [meter for meter in meters if not any(meter.price_per_kwh.values) and not meter.charges]
    if site.tariffs and free:
        pumps = [pump for meter in free for pump in meter.pumps]
        yield Finding("free-pumps", f"These pumps run at no cost: {some(pumps)}.")
    is_flat = all(len(set(m.price_per_kwh.values)) == 1 and not m.charges for m in meters)
    if is_flat and len(free) < len(meters):
        yield Finding("flat-prices", "Power costs the same all day, so timing saves little.")
    for meter in meters:
        if meter.guessed_from_s is not None:
            when = clock_text(problem.conditions, meter.guessed_from_s)
            yield Finding(
                "prices-end",
                f"The prices of {meter.name} are missing from {when}; others stand in.",
            )


def _has_price_tag(site: Site, tariff: str) -> bool:
    return tariff in site.tags and site.tags[tariff].price is not None


def _energy_section(site: Site) -> Iterator[Finding]:
    priced = {name: pump for name, pump in site.network.pumps.items() if pump.price_per_kwh}
    flat = [name for name, pump in priced.items() if not pump.price_pattern]
    if not priced and site.assumptions:
        yield Finding("no-prices", "There are no prices, so costs mean nothing. Add [tariffs].")
    if 0 < len(flat) < len(priced):
        yield Finding(
            "no-tariff-pattern",
            f"These pumps have no tariff pattern, though others do: {some(flat)}.",
        )
