"""Invented cities of any size, in which each zone has two pumps, ten consumers and a tank.

In the layout "trunk" all zones draw on one main from a reservoir. In "clearwell" that main comes
from a tank, which the works' pumps fill. In "cascade" each zone feeds three higher ones.
"""

import math
import random
from collections import defaultdict

from daemon.site.loading import site_from_document

LAYOUTS = "trunk", "clearwell", "cascade"
DAY = ".5 .4 .4 .4 .5 .8 1.3 1.6 1.4 1.2 1.1 1.1 1.1 1 1 1 1.1 1.3 1.5 1.5 1.3 1 .8 .7"
LIFT_M, BRANCHES = 45, 3
TARIFF = {
    "price_per_kwh": 0.17,
    "bands": [
        {"from": "23:00", "until": "07:00", "price_per_kwh": 0.09},
        {"from": "17:00", "until": "20:00", "price_per_kwh": 0.28},
    ],
}


def city(folder, zones, layout="trunk", **tariff):
    """Write the network into `folder`, and return its site."""
    (folder / "city.inp").write_text(_network(zones, layout), encoding="utf-8")
    document = {
        "network": "city.inp",
        "timezone": "UTC",
        "pressure": {"min_m": 15},
        "tariffs": {"grid": TARIFF | tariff},
        "tanks": {f"T{k}": {"min_level_m": 1, "max_level_m": 4.8} for k in range(zones)},
        "pumps": {f"P{k}{side}": {"max_starts": 4} for k in range(zones) for side in "ab"},
    }
    return site_from_document(document, folder / "city.toml")


def _network(zones, layout):
    chance, lines = (
        random.Random(zones),
        defaultdict(list, JUNCTIONS=[], RESERVOIRS=["R 3"], TANKS=[]),
    )
    parents = {k: (k - 1) // BRANCHES if layout == "cascade" else 0 for k in range(1, zones)}
    parents = {} if layout == "trunk" else parents
    own_lps = [chance.uniform(12, 30) for _ in range(zones)]
    passed_lps, ground_m = list(own_lps), [0] * zones
    for k in sorted(parents, reverse=True):
        passed_lps[parents[k]] += passed_lps[k]
    for k in range(zones):
        ground_m[k] = ground_m[parents[k]] + LIFT_M if k in parents else 0
        source = f"T{parents[k]}" if k in parents else "R"
        main = f"S{k - 1}" if layout != "cascade" and k - 1 >= (layout == "clearwell") else source
        main_lps = passed_lps[k] if layout == "cascade" else sum(own_lps)
        lines["JUNCTIONS"].append(f"S{k} {ground_m[k] - 10} 0")
        lines["PIPES"].append(f"M{k} {main} S{k} 100 {_diameter_mm(main_lps) * 1.5} 130")
        _add_zone(lines, chance, k, ground_m[k], own_lps[k], passed_lps[k])
    lines["PATTERNS"].append(f"D {DAY}")
    lines["OPTIONS"].append("UNITS LPS")
    return "".join(f"[{name}]\n" + "\n".join(rows) + "\n" for name, rows in lines.items())


def _add_zone(lines, chance, k, ground_m, own_lps, passed_lps):
    stored_m3 = passed_lps * 3.6 * chance.uniform(9, 16)
    across_m = math.sqrt(4 * stored_m3 / 5 / math.pi)
    lines["TANKS"].append(f"T{k} {ground_m + LIFT_M} {chance.uniform(2.5, 3.5):.2f} 0 5 {across_m}")
    for j in range(10):
        lines["JUNCTIONS"].append(f"J{k}_{j} {ground_m + 15} {own_lps / 10:.3f} D")
        lines["PIPES"].append(f"L{k}_{j} J{k}_{j} J{k}_{(j + 1) % 10} 150 250 120")
    lines["PIPES"].append(f"F{k} J{k}_0 T{k} 300 {_diameter_mm(passed_lps)} 120")
    for side, start_m, stop_m in (("a", 2.5, 4.5), ("b", 1.5, 3.5)):
        pump = f"P{k}{side}"
        lines["PUMPS"].append(f"{pump} S{k} J{k}_0 HEAD {pump}")
        lines["CURVES"].append(f"{pump} {passed_lps * chance.uniform(1.2, 1.6):.1f} {LIFT_M + 2}")
        lines["CONTROLS"].append(f"LINK {pump} OPEN IF NODE T{k} BELOW {start_m}")
        lines["CONTROLS"].append(f"LINK {pump} CLOSED IF NODE T{k} ABOVE {stop_m}")


def _diameter_mm(flow_lps):
    return round(60 * math.sqrt(flow_lps))
