"""What must hold of every start and stop level that is written, and of the pair that it leaves."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np

from adapters.signals import split
from adapters.simulated_plc.record import Write
from daemon.commissioning.drills.judge.reading import band_m, switched, when
from daemon.site.model import Site
from twin.hydraulics.run import Run

_SLACK_M = 0.005
_DAY = timedelta(hours=24)


def level_faults(site: Site, writes: list[Write], run: Run) -> Iterator[str]:
    for write in writes:
        if (levels := write.levels) is None:
            continue
        name, (start_m, stop_m) = split(write.signal)[0], levels.pair
        said = f"{name} was left on {start_m:.2f} and {stop_m:.2f} m on {when(site, write.at)}"
        low_m, high_m = band_m(site, levels.tank)
        # The textbook's shortest cycle, at the asset's usual flow.
        cycles, flows_m3s = max(switched(site)[name].max_starts, 1), abs(run.flow_m3s(name))
        usual_m3s = np.median(flows_m3s[flows_m3s >= flows_m3s.max() / 10])
        volume_m3 = usual_m3s * _DAY.total_seconds() / cycles / 4
        shape = site.network.tanks[levels.tank]
        least_m = volume_m3 / (shape.capacity_m3 / shape.range_m)
        if not low_m - _SLACK_M <= start_m < stop_m <= high_m + _SLACK_M:
            yield f"{said}, which are out of order or outside the band"
        elif stop_m - start_m < min(least_m, levels.own.stop_m - levels.own.start_m) - _SLACK_M:
            yield f"{said}, which are too close for its starts"
        count = sum(w.signal == write.signal and write.at - _DAY < w.at <= write.at for w in writes)
        if count > site.live.max_level_writes:
            yield f"{write.signal} was written {count} times in 24 h on {when(site, write.at)}"
