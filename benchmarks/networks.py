"""Do we read network files as EPANET does? The largest difference in head over a day.

    python benchmarks/networks.py FILE.inp...

The baseline is EPANET itself on the file's own bytes. WNTR on its own is shown beside us.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import epanet
import numpy as np

from daemon.reports.text import text_table
from tests.twin.hydraulics.plain_epanet import give_pumps_their_stated_power, ran_out_of_trials
from twin.errors import InputError
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.reading import load_network
from twin.hydraulics.simulator import Simulator
from twin.hydraulics.wntr_model import from_wntr, to_wntr

DAY_S = 86400
DURATION, NODE_COUNT, HEAD, FIRST_METRIC_UNIT, FIRST_ERROR = 0, 0, 10, 5, 100


def epanet_heads_m(path):
    """By second, with none of our code involved. Empty if EPANET refuses the file."""
    project, heads = epanet.EN_createproject()[1], {}
    if epanet.EN_open(project, str(path), os.devnull, "")[0] < FIRST_ERROR:
        give_pumps_their_stated_power(project)
        metre = 0.3048 if epanet.EN_getflowunits(project)[1] < FIRST_METRIC_UNIT else 1.0
        nodes = range(1, epanet.EN_getcount(project, NODE_COUNT)[1] + 1)
        epanet.EN_settimeparam(project, DURATION, DAY_S)
        going = epanet.EN_openH(project)[0] < FIRST_ERROR and not epanet.EN_initH(project, 0)[0]
        while going:
            second = epanet.EN_runH(project)[1]
            if ran_out_of_trials(project):  # we give it more, so from here there is no comparing
                break
            row = [epanet.EN_getnodevalue(project, node, HEAD)[1] for node in nodes]
            heads[second] = metre * np.array(row)
            going = epanet.EN_nextH(project)[1] > 0
        epanet.EN_closeH(project)
    epanet.EN_close(project)
    epanet.EN_deleteproject(project)
    return heads


def largest_error_m(network, expected, node_ids=None):
    """At each of EPANET's own steps. Nodes that are cut off have no head to compare."""
    with Simulator(network) as simulator:
        run = simulator.run(Conditions.of_model(network), max_steps=10**6)
    columns = [network.node_index[node] for node in node_ids or network.node_ids]
    seconds = [second for second in expected if second <= DAY_S]
    if node_ids:  # a model that differs a little also switches at other seconds
        seconds = [second for second in seconds if second in run.times_s]
    ours = run.heads_m[[run.row_at(second) for second in seconds]][:, columns]
    theirs = np.array([expected[second] for second in seconds])
    return float(np.abs(ours - theirs)[np.abs(theirs) < 1e4].max())


def wntr_alone_reads(path):
    import wntr

    try:
        with warnings.catch_warnings(action="ignore"):
            wntr.network.WaterNetworkModel(str(path))
    except Exception:
        return False
    return True


def measure(path):
    expected, alone = epanet_heads_m(path), "reads" if wntr_alone_reads(path) else "refuses"
    started = time.perf_counter()
    try:
        network = load_network(path)
    except InputError:
        return [path.name, "", "", "refused" + ", as by EPANET" * (not expected), "", alone]
    facts = [path.name, str(len(network.node_ids)), f"{time.perf_counter() - started:.2f}"]
    if not expected:
        return [*facts, "EPANET refuses it", "", alone]
    direct_m = largest_error_m(network, expected)
    round_trip_m = largest_error_m(from_wntr(to_wntr(network)), expected, network.node_ids)
    return [*facts, f"{1000 * direct_m:.4f}", f"{1000 * round_trip_m:.1f}", alone]


if __name__ == "__main__":
    header = ["file", "nodes", "read, s", "ours, mm", "to WNTR and back, mm", "WNTR alone"]
    print(text_table(header, [measure(Path(name)) for name in sys.argv[1:]]))
