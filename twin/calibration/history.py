"""What a calibration is given."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from twin.estimation.measurements import Measurements, Samples
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.network import Network


@dataclass(frozen=True, eq=False)
class History:
    network: Network
    measured: Measurements
    period: Conditions  # the time to learn from; it also sets the clock of the file's patterns
    speeds: Mapping[str, float] = field(default_factory=dict)  # in place of the file's
    variable: Collection[str] = ()  # pumps whose speed is someone's choice

    def samples(self, signal: str) -> Samples:
        """Those of the period."""
        from_s = self.period.start.timestamp()
        samples = self.measured[signal].between(from_s, from_s + self.period.duration_s)
        is_finite = np.isfinite(samples.values)
        return Samples(samples.times_s[is_finite], samples.values[is_finite])

    def links_with(self, quantity: str) -> list[str]:
        """Those of which it was recorded by the end of the period."""
        until_s = self.period.start.timestamp() + self.period.duration_s
        return [
            link
            for link in self.measured.ids(quantity)
            if link in self.network.links
            and self.measured[f"{link}.{quantity}"].times_s[0] < until_s
        ]

    def usual_setting(self, link: str) -> float | None:
        """While it is open, if its own was not recorded."""
        network = self.network
        if link in network.pumps:
            return self.speeds.get(link, network.pumps[link].speeds[-1])
        ruled = (state for state in network.ruled_states.get(link, ()) if state.open)
        return next(ruled, network.links[link].initial).setting

    def has_ruled_settings(self, link: str) -> bool:
        """Whether the file works it at more than one speed or setting, none being recorded."""
        network = self.network
        if len(self.measured[f"{link}.setting"].values):
            return False
        if link in network.pumps:
            return len(network.pumps[link].speeds) > 1
        return len({state for state in network.ruled_states.get(link, ()) if state.open}) > 1

    @property
    def without_state(self) -> list[str]:
        """Links that the file's rules work, and of which nothing was recorded."""
        recorded = {*self.links_with("running"), *self.links_with("setting")}
        return [link for link in self.network.ruled_states if link not in recorded]

    @property
    def without_setting(self) -> list[str]:
        return list(filter(self.has_ruled_settings, self.links_with("running")))

    @property
    def at_unknown_speed(self) -> list[str]:
        known = {*self.links_with("setting"), *filter(self.has_ruled_settings, self.variable)}
        return [pump for pump in self.variable if pump not in known]
