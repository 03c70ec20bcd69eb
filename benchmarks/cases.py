"""Turn a benchmark case into an ordinary site."""

import json
from pathlib import Path
from typing import Any

from daemon.site.loading import site_from_document
from daemon.site.model import Site
from twin.hydraulics.network import Network
from twin.hydraulics.reading import load_network
from twin.steps import DAY_S

ABOVE_RESERVE_M = 0.002  # cases count a tank within 1 mm of its reserve as below it


def site_of_case(path: Path, folder: Path) -> Site:
    """The site's network file is written to `folder`."""
    case = json.loads(path.read_text(encoding="utf-8"))
    network = load_network(path.parent / case["network"])
    (folder / "network.inp").write_text(network.text, encoding="utf-8")
    limits = {
        "max_starts": case["max_starts"],
        "min_run_minutes": case.get("min_run_s", case["min_dwell_s"]) / 60,
        "min_rest_minutes": case["min_dwell_s"] / 60,
    }
    floors = {name: {"min_m": floor} for name, floor in case["min_pressure_m"].items()}
    planner = {
        "repeating_day": case.get("repeating", True),
        "switch_grid_minutes": _minutes(case["switch_grid_s"]),
        # The published figures are at the file's own step.
        "hydraulic_step_minutes": case.get("hydraulic_step_s", network.times.hydraulic_step_s)
        // 60,
    }
    document = {
        "name": path.stem,
        "network": "network.inp",
        "pumps": {name: limits for name in case["links"] if name in network.pumps},
        "valves": {name: limits for name in case["links"] if name not in network.pumps},
        "tanks": {name: _tank(case, network, name) for name in network.tanks},
        "pressure": {**floors.pop("*"), "nodes": floors, "allow_vacuum": True},
        "planner": planner,
        **_contracts(case, network),
    }
    return site_from_document(document, folder / "site.toml")


def _minutes(grid_s: int) -> int:
    return next(minutes for minutes in range(1, grid_s + 1) if minutes * 60 % grid_s == 0)


def _tank(case: dict[str, Any], network: Network, name: str) -> dict[str, Any]:
    tank = network.tanks[name]
    first_m = case.get("initial_level_m", {}).get(name, tank.initial_level_m)
    reserve_m = tank.min_level_m + case.get("reserve_fraction", 0) * tank.range_m + ABOVE_RESERVE_M
    return {
        "min_level_m": min(reserve_m, first_m),
        "initial_level_m": first_m,
        "end_level_m": case.get("end_level_m", {}).get(name, first_m),
        "may_fill": case.get("tanks_may_fill", False),
    }


def _contracts(case: dict[str, Any], network: Network) -> dict[str, Any]:
    sharing: dict[tuple[float, ...], list[str]] = {}
    for name, pump in network.pumps.items():
        scale = pump.price_per_kwh * case.get("price_scale", 1)
        of_file = [scale * factor for factor in network.patterns[pump.price_pattern]]
        given = case.get("pump_price_per_kwh", {}).get(name) or case.get("price_per_kwh")
        sharing.setdefault(tuple(given or of_file), []).append(name)
    return {
        "tariffs": {pumps[0]: {"bands": _bands(p, network)} for p, pumps in sharing.items()},
        "meters": {pumps[0]: {"pumps": pumps, "tariff": pumps[0]} for pumps in sharing.values()},
    }


def _bands(prices: tuple[float, ...], network: Network) -> list[dict[str, Any]]:
    """Prices by pattern period, as bands of the clock."""
    times = network.times
    phase_s = times.pattern_start_s % times.pattern_step_s
    begins = sorted({0, *range(-phase_s % times.pattern_step_s, DAY_S, times.pattern_step_s)})

    def clock(second: int) -> str:
        minute = (times.start_clock_s + second) % DAY_S // 60
        return f"{minute // 60:02}:{minute % 60:02}"

    def price(second: int) -> float:
        return prices[(second + times.pattern_start_s) // times.pattern_step_s % len(prices)]

    if len(begins) == 1:
        return [{"price_per_kwh": price(0)}]
    return [
        {"from": clock(from_s), "until": clock(until_s), "price_per_kwh": price(from_s)}
        for from_s, until_s in zip(begins, [*begins[1:], DAY_S], strict=True)
    ]
