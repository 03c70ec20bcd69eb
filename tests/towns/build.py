"""From a network and some TOML to a site, a scheduling problem or a rig."""

import tomllib
from dataclasses import dataclass
from datetime import UTC, datetime

from daemon.problems.schedule.problem import offline_problem
from daemon.simulation.rig import Rig
from daemon.site.loading import site_from_document

START = datetime(2026, 3, 10, 20, 0, tzinfo=UTC)
WEDNESDAY = datetime.fromisoformat("2026-01-14T00:00")
SI_TAGS = {"level": "m", "head": "m", "pressure": "m", "flow": "m3/s", "power": "kW"}
SI_TAGS |= {"energy_price": "per kWh", "water_price": "per m3"}


@dataclass(frozen=True)
class Town:
    """A network with the site file that its tests start from. A bare network serves as one too."""

    network: str
    toml: str = ""

    def swapped(self, *swaps):
        return Town(swapped(self.network, *swaps), self.toml)


def swapped(network, *swaps):
    """Each swap is (old, new). One that finds nothing fails, or its test would check nothing."""
    for old, new in swaps:
        assert old in network, old
        network = network.replace(old, new)
    return network


def network_file(folder, network):
    path = folder / "network.inp"
    path.write_text(network, encoding="utf-8")
    return path


def site_file(folder, town, more=""):
    """For tests of what reads the file: `more` is appended as it is, valid or not."""
    town, path = _as_town(town), folder / "site.toml"
    network = network_file(folder, town.network)
    units = ", ".join(f'{kind} = "{unit}"' for kind, unit in SI_TAGS.items())
    stated = {"timezone": '"UTC"', "tag_units": f"{{ {units} }}"}
    text = town.toml + more
    top = "".join(f"{key} = {value}\n" for key, value in stated.items() if key not in text)
    path.write_text(f'network = "{network.name}"\n{top}{text}', encoding="utf-8")
    return path


def site_of(folder, town, *changes, without=()):
    """Drop the dotted keys in `without`, then merge in each change, given as TOML or as a dict."""
    town = _as_town(town)
    document = {"timezone": "UTC", "tag_units": dict(SI_TAGS)} | tomllib.loads(town.toml)
    for key in without:
        _drop(document, *key.split("."))
    for change in changes:
        document = _merged(document, tomllib.loads(change) if isinstance(change, str) else change)
    document["network"] = network_file(folder, town.network).name
    return site_from_document(document, folder / "site.toml")


def problem_of(folder, town, *changes, start=WEDNESDAY):
    return offline_problem(site_of(folder, town, *changes), start)


def rig_of(folder, town, *changes, without=(), start=START, **options):
    """`options` are the Rig's. Unless they say otherwise it plans briefly and tracks nothing."""
    site = site_of(folder, town, *changes, without=without)
    return Rig(site, start, **{"evaluations": 2000, "tracker": None, **options})


def _as_town(town):
    return Town(town) if isinstance(town, str) else town


def _drop(table, key, *deeper):
    if deeper:
        _drop(table[key], *deeper)
    else:
        del table[key]


def _merged(base, changes):
    both = {**base, **changes}
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            both[key] = _merged(base[key], value)
    return both
