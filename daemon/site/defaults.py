"""The site that a network file implies when there is no site file."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from daemon.site.loading import load_site, site_from_document
from daemon.site.model import Site
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.network import Network
from twin.hydraulics.reading import load_network
from twin.hydraulics.run import Run
from twin.hydraulics.simulator import Simulator

MIN_PRESSURE_M = 10.0
PRESSURE_ALLOWANCE_M = 5.0
EXAMPLE_TARIFF = {
    "price_per_kwh": 0.16,
    "bands": [{"name": "night", "from": "23:00", "until": "07:00", "price_per_kwh": 0.08}],
}


@dataclass(frozen=True)
class Defaults:
    document: dict[str, Any]  # as a site file would hold it
    assumptions: dict[str, str]  # by table


def open_site(path: Path) -> tuple[Site, list[str]]:
    """A site file; or a network on defaults, with what was assumed."""
    if path.suffix.lower() != ".inp":
        return load_site(path), []
    defaults = defaults_for(load_network(path), path.name)
    return site_from_document(defaults.document, path), list(defaults.assumptions.values())


def defaults_for(network: Network, file: str) -> Defaults:
    own = Simulator(network).run(Conditions.of_model(network))
    gates, filling, weak = _gates(network), _filling_tanks(own), _weak_consumers(own)
    document: dict[str, Any] = {
        "version": 1,
        "name": Path(file).stem,
        "network": file,
        "pumps": {name: {} for name in network.pumps},
        "valves": {name: {} for name in gates},
        "tanks": {name: {"may_fill": name in filling} for name in network.tanks},
        "pressure": {"min_m": MIN_PRESSURE_M, "nodes": {n: {"min_m": m} for n, m in weak.items()}},
    }
    assumptions = {
        "pumps": "Every pump is scheduled, with at most 4 starts a day and 30 min of run and rest.",
        "valves": f"So are the links that tank levels open and close: {', '.join(gates)}.",
        "tanks": "Tanks keep a tenth of their range and end no lower than they start."
        + f" These may fill, as under the file's own rules: {', '.join(filling)}." * bool(filling),
        "pressure": f"Consumers keep {MIN_PRESSURE_M:g} m."
        + f" The limit is lower at {len(weak)} of them, which the file's own rules leave near or"
        " below it." * bool(weak),
        "tariffs": "Prices are those of the file's [ENERGY] section.",
    }
    subjects = {
        "pumps": network.pumps,
        "tariffs": network.pumps,
        "valves": gates,
        "tanks": network.tanks,
    }
    assumptions = {key: text for key, text in assumptions.items() if subjects.get(key, True)}
    if network.pumps and not any(pump.price_per_kwh for pump in network.pumps.values()):
        document["tariffs"] = {"example": EXAMPLE_TARIFF}
        assumptions["tariffs"] = (
            "The file has no prices, so an example stands in: "
            "0.16 a kWh, and 0.08 from 23:00 to 07:00."
        )
    return Defaults(document, assumptions)


def _gates(network: Network) -> list[str]:
    rules = [rule for rule in network.level_rules if rule.link not in network.pumps]
    regulated = {rule.link for rule in rules if rule.state.setting is not None}
    return list(dict.fromkeys(rule.link for rule in rules if rule.link not in regulated))


def _filling_tanks(own: Run) -> list[str]:
    tanks = own.network.tanks.items()
    return [name for name, tank in tanks if own.level_m(name).max() > tank.max_level_m - 0.01]


def _weak_consumers(own: Run) -> dict[str, float]:
    """A minimum that the network can meet: what its own rules give, less an allowance."""
    weak = {}
    for name in own.network.consumers:
        lowest_m = float(own.pressure_m(name).min())
        is_cut_off = lowest_m < -50  # by the file's rules, which a plan may better
        if lowest_m < MIN_PRESSURE_M + PRESSURE_ALLOWANCE_M and not is_cut_off:
            floor_m = lowest_m - PRESSURE_ALLOWANCE_M
            weak[name] = float(math.floor(max(floor_m, 0) if lowest_m > 0 else floor_m))
    return weak
