"""What a span shows of the twin that the derived demand cannot absorb."""

from __future__ import annotations

from daemon.site.derived.rates import contracts_of
from daemon.site.derived.signals import zones_of
from daemon.studies.replay.reconstruction import Reconstruction
from daemon.studies.replay.results import Demand, Evidence
from daemon.studies.replay.spans import Span
from twin.estimation.departure import Departure
from twin.estimation.response import responses
from twin.estimation.sizing import unsized_pumps
from twin.hydraulics.run import joined
from twin.savings.ledger import Ledger


def evidence_of(span: Span, past: Reconstruction, departure: Departure, record: Ledger) -> Evidence:
    site, measured, factors = span.site, span.measured, departure.power_factors
    whole = joined([hour.run for hour in past.hours])
    # Cut at no meter, so that a zone keeps both its tanks and the pumps that fill them.
    zones = [zone for zone in zones_of(site, ()) if zone.tanks]
    absorbed = {tank for zone in past.zones for tank in zone.tanks}
    units = {
        unit: factors[pumps[0]]
        for unit, (_, pumps) in contracts_of(site).items()
        if unit in measured.ids("power") and pumps and pumps[0] in factors
    }
    powers = {*factors, *measured.ids("power")}
    return Evidence(
        responses=tuple(each for zone in zones for each in responses(whole, zone, measured)),
        demands={zone.name: _demand(past, zone.name) for zone in past.zones},
        unit_factors=units,
        energy_kwh=dict(zip(site.network.pumps, record.energy_kwh.tolist(), strict=True)),
        unsized_pumps=(
            *unsized_pumps(site.network, {*measured.ids("flow")}, powers, measured.ids("pressure")),
        ),
        hidden_tanks={zone.name: (*filter(absorbed.__contains__, zone.tanks),) for zone in zones},
    )


def _demand(past: Reconstruction, zone: str) -> Demand:
    derived_m3 = modelled_m3 = impossible_m3 = 0.0
    for hour in (hour for hour in past.hours if zone in hour.demand_m3s):
        derived, modelled = hour.demand_m3s[zone], hour.modelled_m3s[zone]
        applied = hour.run.conditions.demand_factors[zone].at(0) * modelled
        derived_m3 += derived * hour.duration_s
        modelled_m3 += modelled * hour.duration_s
        impossible_m3 += abs(derived - applied) * hour.duration_s
    return Demand(derived_m3, modelled_m3, impossible_m3)
