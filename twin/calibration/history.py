"""The input of a calibration: a network, and what was recorded on it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from twin.estimation.measurements import Cause, Measurements, Samples
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.network import Network


@dataclass(frozen=True, eq=False)
class History:
    """A network, its measurements, and the period to calibrate it on."""

    network: Network
    measured: Measurements  # screened, with the meters' readings at rest kept
    period: Conditions  # the time to learn from; it also sets the clock of the file's patterns
    speeds: Mapping[str, float] = field(default_factory=dict)  # in place of the file's
    variable: Collection[str] = ()  # pumps whose speed is someone's choice

    def samples(self, signal: str) -> Samples:
        """Return a signal's samples within the period."""
        from_s = self.period.start.timestamp()
        return self.measured[signal].between(from_s, from_s + self.period.duration_s)

    def is_much_set_aside(self, signal: str, cause: Cause) -> bool:
        """Tell whether screening set a fifth or more of a signal's period aside for this cause."""
        from_s = self.period.start.timestamp()
        times_s = self.measured.set_aside.get(signal, {}).get(cause, np.empty(0))
        count = np.sum((from_s <= times_s) & (times_s <= from_s + self.period.duration_s))
        return bool(4 * count > len(self.samples(signal).values))

    def links_with(self, quantity: str) -> list[str]:
        """Return the links at which a quantity was recorded by the end of the period."""
        until_s = self.period.start.timestamp() + self.period.duration_s
        return [
            link
            for link in self.measured.ids(quantity)
            if link in self.network.links
            and self.measured[f"{link}.{quantity}"].times_s[0] < until_s
        ]

    def usual_setting(self, link: str) -> float | None:
        """Return the speed or setting to assume for an open link, where none was recorded."""
        network = self.network
        if link in network.pumps:
            return self.speeds.get(link, network.pumps[link].speeds[-1])
        ruled = (state for state in network.ruled_states.get(link, ()) if state.open)
        return next(ruled, network.links[link].initial).setting

    def has_ruled_settings(self, link: str) -> bool:
        """Return whether the file runs a link at several settings, and none is recorded."""
        network = self.network
        if len(self.measured[f"{link}.setting"].values):
            return False
        if link in network.pumps:
            return len(network.pumps[link].speeds) > 1
        return len({state for state in network.ruled_states.get(link, ()) if state.open}) > 1

    @property
    def without_state(self) -> list[str]:
        """The links that the file's rules control, and of which nothing was recorded."""
        recorded = {*self.links_with("running"), *self.links_with("setting")}
        return [link for link in self.network.ruled_states if link not in recorded]

    @property
    def without_setting(self) -> list[str]:
        """The links whose state was recorded, but not which of several settings they had."""
        return list(filter(self.has_ruled_settings, self.links_with("running")))

    @property
    def at_unknown_speed(self) -> list[str]:
        """The variable-speed pumps whose speed is neither recorded nor set by the file's rules."""
        known = {*self.links_with("setting"), *filter(self.has_ruled_settings, self.variable)}
        return [pump for pump in self.variable if pump not in known]
