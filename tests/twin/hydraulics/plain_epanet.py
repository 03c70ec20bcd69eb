"""A day of a network file by plain toolkit calls, with none of our code."""

import ctypes
import os
import re
from dataclasses import dataclass

import epanet
import numpy as np

DAY_S = 86_400
NODES, LINKS = 0, 2
DURATION, HYDRAULIC_STEP, EMITTER_BACKFLOW = 0, 1, 24
HEAD, FLOW, ENERGY, LINK_PATTERN = 10, 8, 13, 15
PUMP, TIMER, OPEN, CLOSED = 2, 2, 1e10, -1e10
FIRST_ERROR, FIRST_METRIC = 100, 5
HEAD_CURVE, RATED_POWER, TRIALS, KW_PER_HP = 19, 18, 0, 0.7457
UNITS_PER_CFS = 1, 448.831, 0.64632, 0.5382, 1.9837, 28.317, 1699, 2.4466, 101.94, 2446.6, 0.028317


@dataclass
class Day:
    """A row for each solve, up to the first that runs out of trials."""

    times_s: np.ndarray
    heads_m: np.ndarray
    flows_m3s: np.ndarray
    powers_kw: np.ndarray


def without_orders_for(text, links):
    """The text with no control or rule action on `links`. It knows only a `Town`'s spelling."""

    def rule(found):
        head, thens, elses, tail = found.groups("")
        thens, elses = (
            [each for each in re.findall("LINK .*", part) if each.split()[1] not in links]
            for part in (thens, elses)
        )
        if not thens and not elses:
            return ""
        thens = thens or ["LINK J1J2 STATUS IS OPEN"]  # which it always is
        branches = {"THEN": thens, "ELSE": elses}.items()
        return head + "".join(f"{k} " + "\nAND ".join(v) + "\n" for k, v in branches if v) + tail

    actions = r"(THEN .*\n(?:AND .*\n)*)(ELSE .*\n(?:AND .*\n)*)?"
    pattern = rf"^(RULE .*\nIF .*\n(?:(?:AND|OR) .*\n)*){actions}((?:(?:PRIO|DISA).*\n)*)"
    lines = re.sub(pattern, rule, text, flags=re.MULTILINE).split("\n")
    return "\n".join(x for x in lines if not (x.startswith("LINK ") and x.split()[1] in links))


def give_pumps_their_stated_power(project):
    """EPANET 2.3 reads the kW of a metric pump of constant power as 1.34 times as many."""
    if epanet.EN_getflowunits(project)[1] >= FIRST_METRIC:
        for link in range(1, epanet.EN_getcount(project, LINKS)[1] + 1):
            power, curve = (
                epanet.EN_getlinkvalue(project, link, what)[1] for what in (RATED_POWER, HEAD_CURVE)
            )
            if power and not curve:
                epanet.EN_setlinkvalue(project, link, RATED_POWER, power * KW_PER_HP)


def ran_out_of_trials(project):
    """The last solve is unbalanced or unstable. Another warning may hide the code for that."""
    used = ctypes.c_double()
    ctypes.PyDLL(epanet.__file__).EN_getstatistic(ctypes.c_void_p(project), 0, ctypes.byref(used))
    return used.value > epanet.EN_getoption(project, TRIALS)[1]


def plain_day(path, step_s=None, schedule=None, most_steps=5000):
    project = epanet.EN_createproject()[1]

    def call(name, *arguments):
        code, *results = getattr(epanet, f"EN_{name}")(project, *arguments)
        assert code < FIRST_ERROR, f"EPANET error {code} in {name}"
        return results[0] if results else None

    call("open", str(path), os.devnull, "")
    give_pumps_their_stated_power(project)
    call("setoption", EMITTER_BACKFLOW, 0)
    call("settimeparam", DURATION, DAY_S)
    if step_s:
        call("settimeparam", HYDRAULIC_STEP, step_s)
    for name, events in (schedule or {}).items():
        link = call("getlinkindex", name)
        is_pump = call("getlinktype", link) == PUMP
        call("setlinkvalue", link, LINK_PATTERN, 0)
        for second, value in events:
            setting = value if is_pump else OPEN if value else CLOSED
            call("addcontrol", TIMER, link, setting, 0, second)
    nodes, links = (range(1, call("getcount", each) + 1) for each in (NODES, LINKS))
    pumps = [link for link in links if call("getlinktype", link) == PUMP]
    times_s, heads, flows, powers = [], [], [], []
    call("openH")
    call("initH", 0)
    while len(times_s) < most_steps:
        code, second = epanet.EN_runH(project)
        if ran_out_of_trials(project) or code > FIRST_ERROR or second > DAY_S:
            break
        times_s.append(second)
        heads.append([epanet.EN_getnodevalue(project, node, HEAD)[1] for node in nodes])
        flows.append([epanet.EN_getlinkvalue(project, link, FLOW)[1] for link in links])
        powers.append([epanet.EN_getlinkvalue(project, link, ENERGY)[1] for link in pumps])
        if call("nextH") <= 0:
            break
    units = call("getflowunits")
    for name in ("closeH", "close", "deleteproject"):
        call(name)
    return Day(
        np.array(times_s),
        np.array(heads) * (0.3048 if units < FIRST_METRIC else 1),
        np.array(flows) * 0.028317 / UNITS_PER_CFS[units],
        np.array(powers),
    )
