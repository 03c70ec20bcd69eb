"""Find the moments at which a plan starts, stops or adjusts an asset."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

from daemon.control.records.cycle import LivePlan, Snapshot
from daemon.site.derived.limits import Asset

_RAMP_STEP_S = 120
_SAME_SETTING = 0.01


@dataclass(frozen=True)
class Switch:
    """One change of an asset's value, at `second` of a plan."""

    asset: str
    second: float
    until_s: float  # when the asset next changes
    before: float
    value: float


def switches_of(plan: LivePlan, start: Snapshot, assets: Mapping[str, Asset]) -> list[Switch]:
    """List a plan's switches in order of time, starting from the state in `start`."""
    found = (s for name in plan.schedule if name in assets for s in _of(plan, start, assets[name]))
    return sorted(found, key=lambda switch: (switch.second, switch.value, switch.asset))


def _of(plan: LivePlan, start: Snapshot, asset: Asset) -> Iterator[Switch]:
    line = _without_ramps(asset, [e for e in plan.schedule[asset.id] if e[0] < plan.horizon_s])
    before = present_value(asset, start)
    ends_s = [*(second for second, _ in line[1:]), plan.horizon_s]
    for (second, value), until_s in zip(line, ends_s, strict=True):
        if before is not None and differ(asset, before, value):
            yield Switch(asset.id, second, until_s, before, value)
        before = value


def _without_ramps(asset: Asset, line: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Merge the many quick steps of a moving setting into one, at the time of the first."""
    merged = line[:1]
    for (last_s, last), (second, value) in pairwise(line):
        is_a_step = second - last_s <= _RAMP_STEP_S and asset.is_on(last) and asset.is_on(value)
        merged.append((merged.pop()[0] if is_a_step else second, value))
    return merged


def present_value(asset: Asset, snapshot: Snapshot) -> float | None:
    """Return an asset's measured state in the form of a plan's values, or None if it is unknown."""
    running = snapshot.values.get(f"{asset.id}.running")
    if running is None:
        return None
    if not running:
        return asset.off_value
    return 1.0 if asset.kind == "switch" else snapshot.values.get(f"{asset.id}.setting")


def differ(asset: Asset, one: float, other: float) -> bool:
    """Return whether two values of an asset are far enough apart to count as a switch."""
    # A throttle valve's range is so wide that a share of it would hide real moves.
    scale = min(asset.span, max(2 * abs(one), 2 * abs(other), 0.01 * asset.span))
    return asset.is_on(one) != asset.is_on(other) or abs(one - other) > _SAME_SETTING * scale
