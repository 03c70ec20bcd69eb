"""Solve a candidate model at every instant of a record, for its readings and their slopes."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from twin.calibration.record import SampledRecord
from twin.calibration.sampling import typical_size
from twin.calibration.unknowns import ROUGHNESS_POWER, Estimate, Unknowns, usual_shares
from twin.hydraulics.codes import LinkStatus
from twin.hydraulics.laws import Laws
from twin.hydraulics.moments import Flags, Moments, MomentSolver, SolvedMoments
from twin.hydraulics.revision import revised
from twin.hydraulics.sensitivity import Meters
from twin.steps import HOUR_S, Floats

BATCH_CELLS = 400_000  # instants times links times meters
INSIDE_M = 0.002  # EPANET shuts off a tank that is at its limit
LEAST_SHARE = 0.01

MOST_PATTERNS = 60
INSTANTS = 100
# The least change that counts: in a pressure, in a share of flow or power, and in an hour's level.
SEEN_M, SEEN_SHARE, SEEN_LEVEL_M = 0.1, 0.004, 0.01
WEAKEST = 10.0  # such changes, over the whole record, for each unit of a pattern


@dataclass(frozen=True, eq=False)
class DutyPoints:
    """The flow and the lift of each pump at each instant."""

    flows_m3s: Floats  # as at full speed; NaN where it gives nothing
    lifts_m: Floats
    is_stalled: Flags  # it is told to run, and cannot lift


@dataclass(frozen=True, eq=False)
class NetworkResponse:
    """A model's readings by instant and meter, with their slopes in each unknown.

    The inflow of each tank follows the meters. Slopes are taken at the usual demand. At the fitted
    demand they would share its errors, and favour any network that needs less of it to explain the
    noise.
    """

    fitted: Floats
    usual: Floats
    by_level: Floats  # or, of a tank at its limit, by how far it is shut off
    by_share: Floats
    by_lasting: Floats
    throttle_uncertainty: (
        Floats  # what a slope cannot tell, as it is unknown which tanks are shut off
    )
    duties: DutyPoints
    drops_m: Floats  # by link, the mean

    @property
    def by_own(self) -> Floats:
        """The slopes in an instant's own unknowns: its levels, and then its shares of demand."""
        return np.concatenate([self.by_level, self.by_share], axis=2)


class CandidateModel:
    """An open EPANET model of the network, with `values` written into it.

    Efficiencies and tank areas are left out, since they do not affect a steady solve.
    """

    def __init__(self, unknowns: Unknowns, values: Floats) -> None:
        self._unknowns = unknowns
        revision = replace(unknowns.revision(values), efficiencies={}, areas={})
        self._network = network = revised(unknowns.network, revision)
        self._solver = MomentSolver(network, unknowns.demand.groups)
        self._wanted = [*unknowns.meters, *((tank, "inflow") for tank in network.tanks)]
        self._meters = Meters(network, Laws.of(self._solver.project, network), self._wanted)
        self._low_m = np.array([tank.min_level_m for tank in network.tanks.values()])
        self._high_m = np.array([tank.max_level_m for tank in network.tanks.values()])

    def close(self) -> None:
        """Release the EPANET model."""
        self._solver.close()

    def read(self, record: SampledRecord, levels_m: Floats, shares: Floats) -> Floats:
        """Return the meters' readings and the tanks' inflows, by instant."""
        return np.vstack([self._meters.read(s) for _, s in self._solve(record, levels_m, shares)])

    def pipe_slopes(self, record: SampledRecord) -> Iterator[tuple[slice, Floats]]:
        """Yield each batch of instants with its slopes by meter and pipe, at the file's demand."""
        power, demand = ROUGHNESS_POWER[self._unknowns.laws.formula], self._unknowns.demand
        for rows, solved in self._solve(record, record.levels_m, demand.modelled(record)):
            is_read = np.isfinite(self._meters.read(solved))
            yield rows, self._meters.slopes(solved).roughness * power * is_read[..., None]

    def respond(
        self, record: SampledRecord, at: Estimate, stalled: Collection[str]
    ) -> NetworkResponse:
        """Return the readings at the estimate and at the usual demand, with their slopes."""
        unknowns, network, is_free = self._unknowns, self._network, record.limit == 0
        shares, size = usual_shares(unknowns, record, at.values), (len(is_free), len(self._wanted))
        usual, by_level = np.zeros(size), np.zeros((*size, len(network.tanks)))
        by_share = np.zeros((*size, unknowns.demand.zones))
        by_lasting = np.zeros((*size, unknowns["lead"].stop))
        duties, drops_m = [], np.zeros(len(network.links))
        for rows, solved in self._solve(record, at.levels_m, shares):
            slopes, drops = self._meters.slopes(solved, stalled), self._meters.drops_m(solved)
            usual[rows] = self._meters.read(solved)
            by_level[rows] = np.where(is_free[rows, None], slopes.level, slopes.throttle)
            by_share[rows] = slopes.demand @ unknowns.demand.mean_m3s
            by_lasting[rows, :, unknowns["head"]] = slopes.head
            by_lasting[rows, :, unknowns["flow"]] = slopes.flow
            by_lasting[rows, :, unknowns.pipes] = slopes.roughness @ unknowns.roughening
            is_open = (solved.state_codes > LinkStatus.CLOSED) & solved.balanced[:, None]
            drops_m += np.where(is_open, drops, 0).sum(axis=0) / len(usual)
            duties.append(self._duties(solved, np.where(is_open, solved.settings, np.nan)))
        outside_m = np.where(is_free, at.levels_m - self._inside_m(record, at.levels_m), 0)

        def carried_on(read: Floats, shares: Floats) -> Floats:
            """By the slopes, beyond what EPANET can be given."""
            below = np.minimum(shares - LEAST_SHARE, 0)
            return np.asarray(
                read + (by_level @ outside_m[..., None] + by_share @ below[..., None])[..., 0]
            )

        flows_m3s, lifts_m, codes = np.concatenate(duties, axis=1)
        return NetworkResponse(
            carried_on(self.read(record, at.levels_m, at.shares), at.shares),
            carried_on(usual, shares),
            by_level,
            by_share,
            by_lasting,
            _throttle_uncertainty(by_level * ~is_free[:, None], usual[:, len(record.meters) :]),
            DutyPoints(flows_m3s, lifts_m, codes == LinkStatus.CANNOT_LIFT),
            drops_m,
        )

    def _duties(self, solved: SolvedMoments, speeds: Floats) -> Floats:
        pumps = [self._network.link_index[name] for name in self._network.pumps]
        flows_m3s = solved.flows_m3s[:, pumps] / speeds[:, pumps]
        lifts_m = -self._meters.drops_m(solved)[:, pumps] / speeds[:, pumps] ** 2
        return np.array([flows_m3s, lifts_m, solved.state_codes[:, pumps]])

    def _inside_m(self, record: SampledRecord, levels_m: Floats) -> Floats:
        inside_m = np.clip(levels_m, self._low_m + INSIDE_M, self._high_m - INSIDE_M)
        return np.where(record.is_shut, self._high_m, inside_m)

    def _solve(
        self, record: SampledRecord, levels_m: Floats, shares: Floats
    ) -> Iterator[tuple[slice, SolvedMoments]]:
        multipliers = self._unknowns.demand.multipliers(record, np.maximum(shares, LEAST_SHARE))
        levels_m = self._inside_m(record, levels_m)
        size = 1 + BATCH_CELLS // (len(self._network.links) * len(self._wanted))
        for start in range(0, len(shares), size):
            rows = slice(start, start + size)
            some = record.part(rows)
            moments = Moments(
                some.periods, levels_m[rows], some.states, some.heads_m, multipliers[rows]
            )
            yield rows, self._solver.solve_each(moments)


def _throttle_uncertainty(by_throttle: Floats, inflows_m3s: Floats) -> Floats:
    """Return what each reading would change by, if a tank's usual flow were shut off."""
    tanks = inflows_m3s.shape[1]
    own = np.abs(np.diagonal(by_throttle[:, by_throttle.shape[1] - tanks :], axis1=1, axis2=2))
    usual_m3s = [typical_size(column) for column in inflows_m3s.T]
    return np.asarray(np.linalg.norm(by_throttle * (usual_m3s / (own + 1e-9))[:, None], axis=2))


def scatter_patterns(unknowns: Unknowns, record: SampledRecord) -> Floats:
    """Find the patterns of roughness within groups of pipes that the meters can see.

    They are fitted too, or else other causes would be bent to make up for them. The result is by
    link and pattern, and each pattern has a length of 1.
    """
    network, stride = unknowns.network, 1 + len(record.times_s) // INSTANTS
    pipes = [network.link_index[p] for g in unknowns.groups if len(g.pipes) > 1 for p in g.pipes]
    if not pipes:
        return np.zeros((len(network.links), 0))
    seen = [
        SEEN_M if quantity == "pressure" else SEEN_SHARE * typical_size(readings)
        for (_, quantity), readings in zip(record.meters, record.readings.T, strict=True)
    ]
    seen += [
        SEEN_LEVEL_M * (t.capacity_m3 + 1) / (t.range_m + 0.01) / HOUR_S
        for t in network.tanks.values()
    ]
    some = record.part(slice(None, None, stride))
    weights = np.hstack([np.isfinite(some.readings), some.is_known & (some.limit == 0)]) / seen
    # A random sketch has nearly the strong directions of the whole, at a fixed size.
    random, sketch = np.random.default_rng(0), np.zeros((4 * MOST_PATTERNS, len(pipes)))
    with closing(CandidateModel(unknowns, np.zeros(unknowns.count))) as twin:
        for batch, slopes in twin.pipe_slopes(some):
            rows = (slopes[:, :, pipes] * weights[batch, :, None]).reshape(-1, len(pipes))
            sketch += random.normal(size=(len(sketch), len(rows))) @ rows
    _, strengths, directions = np.linalg.svd(sketch, full_matrices=False)
    count = min(MOST_PATTERNS, np.sum(strengths * np.sqrt(stride / len(sketch)) > WEAKEST))
    patterns = np.zeros((len(network.links), count))
    patterns[pipes] = directions[:count].T
    return patterns
