"""The `[simulation]` table: how the simulated plant differs from the twin."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from daemon.site.sections.section import NonNegative, Positive, Section

Spread = Annotated[float, Field(ge=0, le=0.5)]


class Simulation(Section):
    """The simulated PLC of `plc`, `demo` and `drill`. Each error is drawn from the seed."""

    seed: Annotated[int, Field(ge=0)] = 0
    """Another seed is another plant."""
    demand_bias: Spread = 0.06
    """Each zone's demand is off by up to this share, for good."""
    demand_noise: Spread = 0.05
    """On top of that it wanders, over about an hour, with this standard deviation."""
    roughness: Spread = 0.08
    """The pipes' roughness is off by up to this share."""
    pump_wear: Spread = 0.04
    """Each pump has lost up to this share of its head."""
    level_noise_m: NonNegative = 0.005
    """The standard deviation of a level reading."""
    meter_noise: Spread = 0.005
    """The standard deviation of a flow, pressure or power reading, as a share of it."""
    watchdog_s: Positive | None = None
    """The PLC takes over after this long with no heartbeat. Default: `live.watchdog_s`, or else
    the longer of 60 s and that key's default."""
    start_s: Annotated[float, Field(ge=0, le=600)] = 0
    """How long a pump takes to report that it has started, or stopped."""
