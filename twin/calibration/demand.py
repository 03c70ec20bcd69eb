"""The fit's model of demand: an unknown share of each zone's mean, which stays near a usual day."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twin.calibration.record import SampledRecord
from twin.hydraulics.moments import DemandCategory, read_draws
from twin.hydraulics.network import Network
from twin.hydraulics.sensitivity import Meter
from twin.hydraulics.topology import Zones
from twin.steps import DAY_S, Floats

OWN_PATTERN = 0.08  # of a district's demand, for a pattern to vary apart from the others
OWN_DISTRICT = 0.01  # of all demand, for a district with no tank or meter to vary apart
HOURS = 24
SHAPES = HOURS + 1  # the hours of the usual day, and how far the file's days differ as it says


@dataclass(frozen=True, eq=False)
class DemandModel:
    """The file's demands, grouped into zones whose demand can vary apart from the others."""

    groups: Sequence[Sequence[DemandCategory]]  # each of one zone and one pattern
    zone_of_group: list[int]
    patterns: Sequence[Floats]  # by group
    mean_m3s: Floats  # by node and zone
    daily: Floats  # by hour and zone: the file's mean day

    @property
    def zones(self) -> int:
        """The number of zones."""
        return int(self.mean_m3s.shape[1])

    def modelled(self, record: SampledRecord) -> Floats:
        """Return the file's demand by instant and zone, as a share of the zone's mean."""
        flows_m3s = np.zeros((len(record.times_s), self.zones))
        for draws, zone, own in zip(self.groups, self.zone_of_group, self.patterns, strict=True):
            base_m3s = sum(draw.base_m3s for draw in draws)
            flows_m3s[:, zone] += base_m3s * np.take(own, record.periods, mode="wrap")
        return np.asarray(flows_m3s / self.mean_m3s.sum(axis=0))

    def multipliers(self, record: SampledRecord, shares: Floats) -> Floats:
        """Convert shares by zone into pattern multipliers, by instant and group.

        Demand beyond the file's patterns is spread in proportion to mean demand.
        """
        more = (shares - self.modelled(record))[:, self.zone_of_group]
        own = [np.take(each, record.periods, mode="wrap") for each in self.patterns]
        means = [each.mean() for each in self.patterns]
        return np.asarray(np.reshape(own, (-1, len(shares))).T + more * means)

    def shapes(self, record: SampledRecord) -> Floats:
        """Return how the usual day may differ from the file's, by instant, zone and shape."""
        hours = np.eye(HOURS)[record.hours] - 1 / HOURS
        particular = self.modelled(record) - self.daily[record.hours]
        return np.dstack([np.repeat(hours[:, None], self.zones, axis=1), particular])

    def shape_covariance(self, zone: int) -> Floats:
        """Return the prior of a zone's shapes: mostly smooth, and above all flatter or peakier."""
        apart = np.abs(np.subtract.outer(np.arange(HOURS), np.arange(HOURS)))
        smooth = 0.2**2 * np.exp(-np.minimum(apart, HOURS - apart) / 3)
        peaks = 0.3 * (self.daily[:, zone] - 1)
        covariance = np.diag([0.05**2] * HOURS + [0.7**2])
        covariance[:HOURS, :HOURS] += smooth + np.outer(peaks, peaks)
        return covariance


def demand_of(network: Network, meters: Sequence[Meter]) -> DemandModel:
    """Group a network's demands into zones, by district and by pattern.

    Districts lie between pumps, regulating valves, controlled links and flow meters.
    """
    metered = {name for name, quantity in meters if quantity == "flow"} & network.links.keys()
    closed = {name for name, link in network.links.items() if not link.initial.open}
    district = Zones.between_head_changes(network, closed | metered | network.ruled_links)
    ends = [
        node for name in metered for node in (network.links[name].start, network.links[name].end)
    ]
    watched = district.of([*network.tanks, *ends])
    patterns = [np.array(each) for each in network.patterns]
    means = [float(each.mean()) for each in patterns]
    draws = [draw for draw in read_draws(network) if means[draw.pattern] > 0]
    sizes: dict[tuple[int, int], float] = defaultdict(float)  # -1 stands for all
    for draw in draws:
        for key in ((district[draw.node], draw.pattern), (district[draw.node], -1), (-1, -1)):
            sizes[key] += draw.base_m3s * means[draw.pattern]

    def zone_key(draw: DemandCategory) -> tuple[int, int]:
        place = district[draw.node]
        if sizes[place, -1] < OWN_DISTRICT * sizes[-1, -1]:
            return place if place in watched else -1, -1
        is_large = sizes[place, draw.pattern] >= OWN_PATTERN * sizes[place, -1]
        return place, draw.pattern if is_large else -1

    number = {key: k for k, key in enumerate(dict.fromkeys(map(zone_key, draws)))}
    groups: dict[tuple[int, int], list[DemandCategory]] = defaultdict(list)
    mean_m3s, daily = np.zeros((len(network.node_ids), len(number))), np.zeros((HOURS, len(number)))
    days = [_mean_day(network, each) for each in patterns]
    for draw in draws:
        zone = number[zone_key(draw)]
        groups[zone, draw.pattern].append(draw)
        mean_m3s[network.node_index[draw.node], zone] += draw.base_m3s * means[draw.pattern]
        daily[:, zone] += draw.base_m3s * days[draw.pattern]
    return DemandModel(
        list(groups.values()),
        [zone for zone, _ in groups],
        [patterns[pattern] for _, pattern in groups],
        mean_m3s,
        daily / mean_m3s.sum(axis=0),
    )


def _mean_day(network: Network, pattern: Floats) -> Floats:
    times = network.times
    days = -(-len(pattern) * times.pattern_step_s // DAY_S)
    model_s = np.arange(0, days * DAY_S, 300) - times.start_clock_s + times.pattern_start_s
    factors = np.take(pattern, model_s // times.pattern_step_s, mode="wrap")
    return np.asarray(factors.reshape(days, HOURS, -1).mean(axis=(0, 2)))
