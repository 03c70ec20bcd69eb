"""What `hydrohelm test-plc` found, by PLC, and which assets may be commanded on that evidence."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from adapters.signals import LEVELS
from daemon.site.derived.assets import asset_ids
from daemon.site.derived.managed import managed_assets
from daemon.site.derived.tags import listed_signals, locate
from daemon.site.model import Site

_ORDERS = "claim", "command", "order"
UPGRADE = (
    "load the blocks of docs/plc-contract.md into it, give each asset an `order` tag, remove "
    "live.contract and live.pulsed from the site file, and run `hydrohelm test-plc`"
)


@dataclass(frozen=True)
class PlcTest:
    """The result of testing that one PLC takes its assets back when the heartbeat stops."""

    at: datetime
    let_go_s: float | None
    """How long after the last heartbeat the PLC let go. None if it did not."""
    failure: str = ""
    wiring: Mapping[str, str] = field(default_factory=dict)
    """The tags of each asset that was tested. The test proves nothing for other tags or servers."""


PlcTests = dict[str, PlcTest]


def name_of_test(site: Site, asset: str) -> str:
    """Return the name of the test that covers an asset: its PLC's, or that of its own levels."""
    return f"{asset} levels" if asset in site.live.restores_levels else site.live.plc_of(asset)


def wiring_of(site: Site, asset: str) -> str:
    """Return the server and address of each signal by which the asset is claimed and commanded."""
    plc = site.live.plc_of(asset)
    signals = [f"{plc}.owner", f"{plc}.heartbeat", *(f"{asset}.{q}" for q in _ORDERS)]
    if asset in site.live.restores_levels:
        signals = [f"{asset}.{quantity}" for quantity in ("heartbeat", *LEVELS)]
    tags, servers = (locate(site, signal) for signal in signals), site.plc_connections
    # Its test also shows that the PLC takes its own setting back, which no earlier one did.
    return "own setting " * (asset in managed_assets(site)) + " ".join(
        f"{servers[tag.server].url} {tag}" for tag in tags if tag and tag.server in servers
    )


def has_passed(site: Site, tests: PlcTests, asset: str) -> bool:
    """Return whether the asset's PLC passed its test with the tags that the asset has now."""
    test = tests.get(name_of_test(site, asset))
    return bool(test and not test.failure and test.wiring.get(asset) == wiring_of(site, asset))


def uncommissioned(site: Site, tests: PlcTests) -> dict[str, str]:
    """Return the assets that rely on a watchdog and must not be commanded yet, with reasons.

    The simulated PLC is known to take its assets back, so it needs no test.
    """
    found = {}
    for asset in filter(site.live.has_watchdog, asset_ids(site)):
        test, plc = tests.get(name_of_test(site, asset)), site.live.plc_of(asset)
        if test and test.failure:
            found[asset] = f"{plc} failed its last test: {test.failure}"
        elif site.is_simulated:
            continue
        elif asset in site.live.restores_levels:
            if not has_passed(site, tests, asset):
                found[asset] = (
                    f"`hydrohelm test-plc` has not seen {plc} restore its own levels with these "
                    "tags on this server; stop the daemon and run it"
                )
        elif site.live.contract == 1:
            found[asset] = f"{plc} follows contract 1, which has no fence; {UPGRADE}"
        elif not has_passed(site, tests, asset):
            found[asset] = (
                f"{plc} has not passed `hydrohelm test-plc` with these tags on this server; stop "
                "the daemon and run it"
            )
            if locate(site, f"{asset}.claim") and f"{asset}.order" not in listed_signals(site):
                found[asset] += (
                    ". A PLC of contract 1, which has no `order` tags, must first be upgraded as "
                    "CHANGELOG.md says"
                )
    return found
