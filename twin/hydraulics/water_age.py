"""Simulate how old the water gets when one day's schedule is repeated."""

from dataclasses import replace

import numpy as np

from twin.hydraulics.codes import WATER_AGE, NodeValue, Time
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.network import Network
from twin.hydraulics.simulator import Simulator
from twin.steps import Schedule, Steps

REPEATS = 10
QUALITY_STEP_S = 300


def water_age_h(network: Network, conditions: Conditions, schedule: Schedule) -> dict[str, float]:
    """The greatest age at each tank and consumer in the last of ten repeats, from an age of 0."""
    once_s = conditions.duration_s
    repeated = {
        link: Steps.of(
            (n * once_s + s, v) for n in range(REPEATS) for s, _, v in steps.spans(once_s)
        )
        for link, steps in schedule.items()
    }
    longer = replace(conditions, duration_s=REPEATS * once_s)
    oldest_h = np.zeros(len(network.node_ids))
    with Simulator(network) as simulator:
        project = simulator.project
        project.call("setqualtype", WATER_AGE, "", "", "")
        for node in range(1, len(oldest_h) + 1):
            project.call("setnodevalue", node, NodeValue.INITIAL_QUALITY, 0.0)
        simulator.begin(longer, repeated)
        project.call("openQ")
        project.call("initQ", 0)

        def carry_water() -> None:
            project.call("settimeparam", Time.QUALITY_STEP, QUALITY_STEP_S)
            project.call("nextQ")

        for second in simulator.solutions(longer, after_step=carry_water):
            project.call("runQ")
            if second >= longer.duration_s - once_s:
                oldest_h = np.maximum(oldest_h, project.nodes(NodeValue.QUALITY))
        project.call("closeQ")
    return {n: float(oldest_h[network.node_index[n]]) for n in (*network.tanks, *network.consumers)}
