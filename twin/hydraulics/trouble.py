"""Explain in words why EPANET cannot solve a network, and what to do about it."""

from __future__ import annotations

from collections.abc import Container, Iterable

import epanet
import numpy as np

from twin.errors import some
from twin.hydraulics.codes import CONTINUE_IF_UNBALANCED, LinkValue, Option
from twin.hydraulics.model import OpenModel
from twin.hydraulics.network import Network
from twin.hydraulics.run import Run
from twin.hydraulics.simulator import Simulator
from twin.hydraulics.toolkit import FIRST_ERROR_CODE
from twin.hydraulics.topology import Zones
from twin.steps import Floats, Schedule

PROBES = 16
LAST_ROWS = 50
AT_LIMIT_M = 0.01


def trouble_in(run: Run, schedule: Schedule | None = None) -> str | None:
    """Give the cause and remedy if a run of `schedule` did not balance or broke off, else None."""
    if run.complete and run.unbalanced_at_s is None:
        return None
    at_s = run.times_s[-1] if run.unbalanced_at_s is None else run.unbalanced_at_s
    with Simulator(run.network) as simulator:
        simulator.begin(run.conditions, schedule or {})
        for second in simulator.solutions(run.conditions):
            if second >= at_s:
                break
        if run.unbalanced_at_s is None and not _fails(simulator):
            return _why_it_crawls(run)
        return why_unbalanced(simulator, run.network.links)


def why_unbalanced(model: OpenModel, known: Container[str]) -> str:
    """Explain why the model's last solve did not balance, naming only `known` links.

    It solves again to find out, so the last solve's results are lost.
    """
    if islands := _islands(model.network):
        return f"No link joins {some(islands)} to a tank or reservoir. Connect or remove them."
    if _fails(model):
        return (
            "Its equations have no solution. Look for valves that fix the same pressure or flow"
            " twice, and for pipes of extreme length, diameter or roughness."
        )
    states, flows = _probe(model)
    links = model.network.links
    if flipping := _ranked(links, np.count_nonzero(np.diff(states, axis=0), axis=0), known):
        return (
            f"From trial to trial it keeps changing the status of {some(flipping)}. Look for"
            " settings or pressure controls there that work against each other, or try"
            " CHECKFREQ 10, MAXCHECK 100 and DAMPLIMIT 0.01 under [OPTIONS]."
        )
    swinging = _ranked(links, np.ptp(flows, axis=0), known)
    return (
        f"The flows do not settle{f', least of all in {some(swinging)}' * bool(swinging)}. Check"
        " the curves and sizes there, or try DAMPLIMIT 0.1 or a larger ACCURACY under [OPTIONS]."
    )


def _fails(model: OpenModel) -> bool:
    return bool(epanet.EN_runH(model.project.handle)[0] > FIRST_ERROR_CODE)


def _probe(model: OpenModel) -> tuple[Floats, Floats]:
    """The links' states and flows after solves of ever more trials, so that no cycle hides."""
    project, states, flows = model.project, [], []
    for trials in range(1, PROBES + 1):
        with project.options({Option.TRIALS: trials, Option.UNBALANCED: CONTINUE_IF_UNBALANCED}):
            epanet.EN_runH(project.handle)
        states.append(project.links(LinkValue.STATUS))
        flows.append(project.links(LinkValue.FLOW))
    return np.array(states), np.nan_to_num(flows)


def _why_it_crawls(run: Run) -> str:
    switches = np.count_nonzero(np.diff(run.state_codes[-LAST_ROWS:], axis=0), axis=0)
    if links := _ranked(run.worked, switches, run.worked):
        return (
            f"Its steps shrink to seconds, as it keeps switching {some(links)}. Widen the gap"
            " between the levels that open and close them, and keep those inside the tank."
        )
    tanks = [
        name
        for name, tank in run.network.tanks.items()
        for limit_m in (tank.min_level_m, tank.max_level_m)
        if np.abs(run.level_m(name)[-LAST_ROWS:] - limit_m).min() < AT_LIMIT_M
    ]
    return (
        f"Its steps shrink to seconds, as {some(tanks) or 'a tank'} keeps running full or empty."
        " Add a control that stops the flow before that, or let the tank overflow."
    )


def _islands(network: Network) -> list[str]:
    zones = Zones.cut_at(network, ())
    return [name for name in network.junctions if zones[name] not in zones.with_storage]


def _ranked(names: Iterable[str], sizes: Floats, known: Container[str]) -> list[str]:
    pairs = sorted(zip(names, sizes, strict=True), key=lambda pair: -pair[1])
    return [name for name, size in pairs if size > 0 and name in known]
