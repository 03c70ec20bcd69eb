"""A pump, a tank and a moment, as the guard sees them."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

from daemon.control.guard.situation import AssetState
from daemon.control.records.usage import Usage
from daemon.site.derived.limits import Asset, TankLimits

NOW = datetime(2026, 1, 1, tzinfo=UTC)
PUMP = Asset(
    "P",
    "switch",
    is_pump=True,
    max_starts_per_day=4,
    max_starts_per_hour=2,
    min_run_s=600,
    min_rest_s=900,
    fills=("T",),
    touches=("T",),
)
TANK = TankLimits(0.7, 1.0, 4.0, 4.3, hysteresis_m=0.1)


def state(on, held_s=7200, setting=0.0, **changes):
    usage = Usage(on, NOW - timedelta(seconds=held_s))
    return replace(AssetState(usage, command=on, setpoint=setting, setting=setting), **changes)
